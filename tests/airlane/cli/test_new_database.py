"""A mistyped --db must not pass for the database that was meant."""

import json

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.errors import AirlaneError
from tests.support.postgres import KINDS, execute, new_database
from tests.support.uss_load import map_file
from tests.support.uss_process import UssProcess, wait_for

NEW = "created a new database at "


def airlane(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("kind", KINDS)
def test_operator_add_and_restore_say_when_the_database_is_new(kind, tmp_path):
    url, other = new_database(kind, tmp_path), new_database(kind, tmp_path, "other.db")
    first, second = (airlane("operator", "add", name, "--db", url) for name in ("acme", "rival"))
    assert (first.stderr, second.stderr) == (f"airlane: {NEW}{url}\n", "")
    assert first.stdout.startswith("airlane_") and len(first.stdout.split()) == 1
    assert airlane("db", "backup", tmp_path / "copy.db", "--db", url).stderr == ""
    assert airlane("db", "restore", tmp_path / "copy.db", "--db", other).stderr == f"airlane: {NEW}{other}\n"


def test_serve_says_once_that_the_database_is_new(tmp_path):
    for expected in ([f"{NEW}{tmp_path / 'airlane.db'}"], []):
        with UssProcess(map_file(tmp_path), tmp_path / "airlane.db") as process:
            wait_for(lambda process=process: '"ready"' in process.log, "the log")
        messages = [json.loads(line)["message"] for line in process.log.splitlines()]
        assert [message for message in messages if NEW in message] == expected


@pytest.mark.parametrize("kind", KINDS)
def test_no_other_command_creates_a_database(kind, tmp_path):
    url = new_database(kind, tmp_path)
    changes = ("operator set acme --quota 1", "operator rotate acme", "operator revoke acme")
    for words in ("operator list", "audit", "audit verify", f"db backup {tmp_path / 'copy.db'}", *changes):
        with pytest.raises(AirlaneError, match=r"there is no database|holds no Airlane database"):
            airlane(*words.split(), "--db", url)
    assert list(tmp_path.iterdir()) == []
    if kind == "postgres":
        assert execute(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == []
