import asyncio

import aiohttp
import jwt
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from core.errors import InvalidInput
from tests.support.dss import stand_in_dss
from uss_server.f3548.auth_client import SECRET_VARIABLE, TokenClient, TokenUnavailable, read_secret

URL = "http://127.0.0.1:1/uss/v1"


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
async def dss():
    async with stand_in_dss() as dss:
        yield dss


async def test_one_token_is_fetched_for_each_audience_and_scope(session, dss):
    dss.client_secret = "a:b +%é"
    tokens = TokenClient(session, dss.token_url, "uss:1", dss.client_secret)
    wanted = [(URL, "a"), (URL, "b", "a"), (URL, "a", "b"), ("http://localhost:2", "a")] * 3
    headers = await asyncio.gather(*(tokens.headers(*one) for one in wanted))
    assert await tokens.headers(URL, "a") == headers[0]
    assert sorted(dss.token_requests) == [
        ("uss:1", "127.0.0.1", "a"),
        ("uss:1", "127.0.0.1", "a b"),
        ("uss:1", "localhost", "a"),
    ]
    claims = jwt.decode(headers[3]["Authorization"].split()[1], dss.public_key, ["RS256"], audience="localhost")
    assert claims["sub"] == "uss:1"
    tokens.forget(URL)
    assert await tokens.headers(URL, "a") != headers[0]
    assert await tokens.headers("http://localhost:2", "a") == headers[3]


async def test_a_token_serves_through_an_outage_until_it_expires(session, dss):
    now_s = 0.0
    tokens = TokenClient(session, dss.token_url, "uss1", dss.client_secret, clock=lambda: now_s)
    first = await tokens.headers(URL, "a")
    dss.oauth_away, now_s = True, 3000.0
    assert await tokens.headers(URL, "a") == first
    now_s = 3600.0
    with pytest.raises(TokenUnavailable, match="503"):
        await tokens.headers(URL, "a")
    dss.oauth_away = False
    assert await tokens.headers(URL, "a") != first


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (401, '{"error": "invalid_client", "error_description": "hunter2 is wrong"}', "invalid_client"),
        (400, '{"error": "hunter2"}', "status 400"),
        (307, "", "status 307"),
        (200, "<html>hunter2", "no bearer token"),
        (200, '{"access_token": "a\\r\\nb"}', "no bearer token"),
        (200, '{"access_token": "a", "token_type": "mac"}', "no bearer token"),
        pytest.param(200, " " * 300_000, "no usable answer", id="long"),
    ],
)
async def test_a_bad_answer_is_reported_without_the_secret(session, status, body, cause):
    async def answer(_):
        return web.Response(status=status, text=body, headers={"Location": "/"})

    app = web.Application()
    app.router.add_post("/", answer)
    async with TestServer(app) as server:
        with pytest.raises(TokenUnavailable, match=cause) as caught:
            await TokenClient(session, str(server.make_url("/")), "uss1", "hunter2").headers(URL, "a")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("url", ["http://oauth.invalid/token", "ftp://127.0.0.1/", "https://a:hunter2@x.invalid/", "["])
async def test_the_secret_is_not_sent_to_an_unsafe_address(session, url):
    with pytest.raises(InvalidInput, match="--oauth-url") as caught:
        TokenClient(session, url, "uss1", "hunter2")
    assert "hunter2" not in str(caught.value)


def test_the_secret_comes_from_a_file_or_the_environment(tmp_path, monkeypatch):
    monkeypatch.delenv(SECRET_VARIABLE, raising=False)
    with pytest.raises(InvalidInput, match=SECRET_VARIABLE):
        read_secret(None)
    monkeypatch.setenv(SECRET_VARIABLE, "from the environment")
    (tmp_path / "secret").write_text("from a file\n")
    assert (read_secret(None), read_secret(tmp_path / "secret")) == ("from the environment", "from a file")
    with pytest.raises(InvalidInput, match="cannot read"):
        read_secret(tmp_path / "absent")
