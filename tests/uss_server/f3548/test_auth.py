import asyncio
import base64
import hashlib
import hmac
import json
import subprocess
import sys

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from core.errors import InvalidInput
from tests.support.dss import stand_in_dss
from tests.support.dss_oauth import StandInAuthority
from uss_server.f3548.auth import AccessDenied, Caller, TokenChecker
from uss_server.f3548.auth_keys import MAX_KEY_AGE_S, RELOAD_GAP_S

SCOPE = "utm.strategic_coordination"
HOSTS = ["127.0.0.1"]


@pytest.fixture(scope="module")
def authority():
    return StandInAuthority()


@pytest.fixture
def key_file(authority, tmp_path):
    (tmp_path / "key.pem").write_text(authority.public_key_pem)
    return str(tmp_path / "key.pem")


async def status_of(checker, token):
    try:
        await checker.check(f"Bearer {token}", [SCOPE])
    except AccessDenied as denied:
        return denied.status
    return 200


def public_pem(private_key):
    return private_key.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


async def test_a_token_names_its_caller_with_a_pem_key_or_a_key_set(authority, key_file, tmp_path):
    others = [{"kty": "oct", "k": "c2VjcmV0"}, {"kty": "RSA", "n": 5}, "text"]
    (tmp_path / "keys.json").write_text(json.dumps({"keys": others + authority.jwks["keys"]}))
    header = authority.headers("uss2", f"other {SCOPE}")["Authorization"]
    for source in (key_file, str(tmp_path / "keys.json")):
        caller = await TokenChecker(source, HOSTS).check(header, ["unheld", SCOPE])
        assert caller == Caller("uss2", frozenset({"other", SCOPE}))


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"aud": ["elsewhere", "127.0.0.1"]}, 200),
        ({"lifetime_s": -60}, 401),
        ({"lifetime_s": 7200}, 401),
        ({"exp": None}, 401),
        ({"exp": [1]}, 401),
        ({"nbf": 2**40}, 401),
        ({"aud": "127.0.0.11"}, 401),
        ({"aud": None}, 401),
        ({"sub": None}, 401),
        ({"sub": ""}, 401),
        ({"iss": "another"}, 401),
        ({"algorithm": "RS512"}, 401),
        ({"algorithm": "PS256"}, 401),
        ({"scope": [SCOPE]}, 401),
        ({"scope": f"{SCOPE}_more"}, 403),
        ({"scope": None}, 403),
    ],
    ids=str,
)
async def test_each_claim_is_checked(authority, key_file, changes, status):
    checker = TokenChecker(key_file, HOSTS, issuer=authority.token_url)
    assert await status_of(checker, authority.token(**{"subject": "uss2", "scope": SCOPE} | changes)) == status


async def test_only_the_configured_key_can_sign(authority, key_file):
    def encoded(content):
        return base64.urlsafe_b64encode(content).rstrip(b"=").decode()

    claims = authority.token("uss2", SCOPE).split(".")[1]
    unsigned, keyed = (f"{encoded(json.dumps({'alg': name}).encode())}.{claims}" for name in ("none", "HS256"))
    digest = hmac.digest(authority.public_key_pem.encode(), keyed.encode(), hashlib.sha256)
    checker = TokenChecker(key_file, HOSTS)
    for token in (f"{unsigned}.", f"{keyed}.{encoded(digest)}", StandInAuthority().token("uss2", SCOPE), "a.b.c", "é"):
        assert await status_of(checker, token) == 401


async def test_a_guarded_route_answers_as_the_standard_says(authority, key_file):
    async def greet(_, caller):
        return web.json_response({"message": caller.subject})

    app = web.Application()
    app.router.add_get("/", TokenChecker(key_file, HOSTS).guard([SCOPE], greet))
    async with TestClient(TestServer(app)) as client:
        for headers, status, message, challenge in (
            ({}, 401, "bearer token", "invalid_token"),
            (authority.headers("uss2", "other"), 403, SCOPE, "insufficient_scope"),
            (authority.headers("uss2", SCOPE), 200, "uss2", ""),
        ):
            response = await client.get("/", headers=headers)
            assert response.status == status and message in (await response.json())["message"]
            assert challenge in response.headers.get("WWW-Authenticate", "")


async def test_a_key_set_is_cached_follows_rotation_and_outlives_its_server():
    now_s = 0.0
    async with stand_in_dss() as dss:
        checker = TokenChecker(dss.jwks_url, HOSTS, clock=lambda: now_s)
        old = dss.token("uss2", SCOPE)
        dss.oauth_away = True
        assert await status_of(checker, old) == 503
        dss.oauth_away, now_s = False, now_s + RELOAD_GAP_S
        assert await asyncio.gather(*(status_of(checker, old) for _ in range(5))) == [200] * 5
        dss.rotate_key()
        new = dss.token("uss2", SCOPE)
        assert (await status_of(checker, new), dss.key_requests) == (401, 2)
        now_s += RELOAD_GAP_S
        assert (await status_of(checker, new), await status_of(checker, old), dss.key_requests) == (200, 401, 3)
        dss.oauth_away, now_s = True, now_s + 2 * MAX_KEY_AGE_S
        assert (await status_of(checker, old), await status_of(checker, new), dss.key_requests) == (401, 200, 4)


async def test_a_withdrawn_key_loses_its_trust_though_no_new_one_is_seen(authority, key_file, tmp_path):
    now_s = 0.0
    checker = TokenChecker(key_file, HOSTS, clock=lambda: now_s)
    (tmp_path / "key.pem").write_text(StandInAuthority().public_key_pem)
    token = authority.token("uss2", SCOPE)
    assert await status_of(checker, token) == 200
    now_s += MAX_KEY_AGE_S + 1
    async with asyncio.timeout(30):
        while await status_of(checker, token) == 200:
            await asyncio.sleep(0.01)
    assert await status_of(checker, token) == 401


def test_an_unfit_key_source_is_refused_at_start(tmp_path):
    weak = rsa.generate_private_key(65537, 1024)
    private = weak.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path = tmp_path / "key"
    for content, cause in (
        (private, "private key"),
        (public_pem(weak), "2048 bits"),
        (public_pem(ec.generate_private_key(ec.SECP256R1())), "no public RSA key"),
        (public_pem(weak).replace(b"M", b"x"), "cannot be decoded"),
        (b'{"keys": []}', "no public RSA key"),
        (b"[]", "neither"),
        (b"", "neither"),
    ):
        path.write_bytes(content)
        with pytest.raises(InvalidInput, match=f"--token-key: .*{cause}"):
            TokenChecker(str(path), HOSTS)
    for source, cause in ((str(tmp_path / "absent"), "cannot read"), ("http://keys.invalid/", "https://")):
        with pytest.raises(InvalidInput, match=cause):
            TokenChecker(source, HOSTS)


def test_without_pyjwt_the_error_names_the_extra():
    program = "import sys; sys.modules['jwt'] = None; import uss_server.f3548.auth"
    failure = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert failure.splitlines()[-1].endswith("airlane[f3548]")
