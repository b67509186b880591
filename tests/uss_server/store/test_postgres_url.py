"""Database URLs, and the passwords in them."""

import traceback

import pytest

from benchmarks.service_postgres import free_port
from core.errors import AirlaneError, InvalidInput
from tests.support.postgres import cluster, execute
from tests.support.uss import add_operators
from uss_server.store.migrate import open_database
from uss_server.store.postgres_url import parse_url


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://",
        "postgresql:///uss",
        "postgres://me:p%40ss@db.example:5433/uss?sslmode=verify-full",
        "postgresql://me@one:5432,two:5433/uss?target_session_attrs=primary",
        "postgresql://one,two:5433,three/uss",
        "postgresql://me:pw@[2001:db8::1]:5432,[::1],two:1/uss",
        "postgresql://[::1]/uss",
        "postgresql:///uss?host=one,two&port=5432,5433",
        "postgresql:///uss?host=::1,one&port=5432",
        "postgresql://one:1/uss?host=two&port=2&dbname=other",
        "postgresql://%2Fvar%2Frun%2Fpostgresql/uss",
        "postgresql:///my%20uss?host=/var/run/postgresql&options=-c%20search_path%3Duss",
        "postgresql://one:5432/uss?user=me@corp&password=p@ss",
        "postgresql://me@one:5432/uss?password=p@ss",
        "postgresql://me%40corp@one/my@uss?ssl=true",
    ],
)
def test_a_url_means_what_libpq_takes_it_to(url):
    """Nothing connects: both only parse."""
    conninfo = pytest.importorskip("psycopg.conninfo")
    assert parse_url(url).parameters == conninfo.conninfo_to_dict(url)


@pytest.mark.parametrize(
    ("url", "parameters"),
    [
        ("postgresql+psycopg://me:p/w?@one/uss", {"user": "me", "password": "p/w?", "host": "one"}),
        ("postgresql://me@corp:p@ss@one/uss", {"user": "me@corp", "password": "p@ss", "host": "one"}),
        ("postgresql:///uss?host=one:1&host=[::1]:2&host=three", {"host": "one,::1,three", "port": "1,2,"}),
        ("postgresql:///uss?options=-c+search_path=uss", {"options": "-c search_path=uss"}),
    ],
)
def test_the_spellings_of_sqlalchemy_and_bare_passwords_are_read_too(url, parameters):
    assert parse_url(url).parameters == parameters | {"dbname": "uss"}


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hidden@{dead}/uss",
        "postgresql://me:hidden@{dead},{dead}/uss",
        "postgresql://me:hid@hidden@{dead}/uss",
        "postgresql://me:hid/hidden?hidden#@{dead}/uss",
        "postgresql://me:hid@{dead}/hidden@{dead}/uss",
        "postgresql://me:hid@{dead}?hidden@{dead}/uss",
        "postgresql://{dead}/uss?password=hid@hidden&sslpassword=hidden",
        "postgresql://{dead}/uss?password=hid&hidden",
        "postgresql://me:hidden@127.0.0.1:port/uss",
        "postgresql://127.0.0.1:hidden/uss",
        "postgresql://me:hidden@{dead}/uss?no_such_option=1",
        "postgresql:/me:hidden@{dead}/uss",
        "jdbc:postgresql://{dead}/uss?password=hidden",
        "mysql://me:hidden@{dead}/uss",
        "host=127.0.0.1 password=hidden",
    ],
)
def test_no_failure_shows_the_password(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AirlaneError) as refused:
        open_database(url.format(dead=f"127.0.0.1:{free_port()}"), create=True)
    assert "hidden" not in "".join(traceback.format_exception(refused.value))
    assert list(tmp_path.iterdir()) == []


def test_a_bad_port_is_named():
    with pytest.raises(InvalidInput, match="--db: each host must be HOST or HOST:PORT"):
        parse_url("postgresql://one:5432,two:99999/uss")


def test_each_form_of_a_host_list_reaches_the_server():
    url, dead, port = cluster().new_database(), free_port(), cluster().port
    name = url.rpartition("/")[2]
    forms = (
        f"postgres://airlane@[::1]:{dead},localhost:{port}/{name}",
        f"postgresql:///{name}?user=airlane&host=127.0.0.1,127.0.0.1&port={dead},{port}",
        f"postgresql+psycopg://airlane@/{name}?host=127.0.0.1:{dead}&host=127.0.0.1:{port}",
    )
    for number, form in enumerate(forms):
        add_operators(form, f"operator-{number}")
    assert execute(url, "SELECT count(*) FROM operators") == [(3,)]
