"""Gets this USS's own access tokens by the client credentials grant of OAuth 2.0 (RFC 6749, section 4.4)."""

import asyncio
import base64
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus, urlsplit

import aiohttp
import orjson

from core.errors import AirlaneError, InvalidInput
from uss_server.f3548.auth_http import TIMEOUT, check_url, read_answer

SECRET_VARIABLE = "AIRLANE_OAUTH_SECRET"
DEFAULT_LIFETIME_S = 60.0
"""For an answer that states none."""
MAX_LIFETIME_S = 3600.0
RENEW_AFTER = 0.8
"""The share of a token's lifetime after which the next is fetched."""
MAX_TOKENS = 1024
"""Peers choose their own host names, and so the number of audiences."""

_BEARER_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")
_ERROR_CODES = (
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
)


class TokenUnavailable(AirlaneError):
    """The OAuth server is away, or refuses."""


@dataclass(frozen=True, slots=True)
class _AccessToken:
    text: str = field(repr=False)
    renew_at_s: float
    expires_at_s: float


def read_secret(path: str | Path | None) -> str:
    """From the file, or else the environment. An argument would show in the list of processes."""
    try:
        secret = Path(path).read_text(encoding="utf-8-sig") if path else os.environ.get(SECRET_VARIABLE, "")
    except OSError as error:
        raise InvalidInput("--oauth-secret-file", f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError:
        raise InvalidInput("--oauth-secret-file", f"{path} is not UTF-8 text") from None
    if not secret.strip():
        raise InvalidInput("--oauth-secret-file", f"{path} is empty" if path else f"give it, or set {SECRET_VARIABLE}")
    return secret.strip()


class TokenClient:
    """Keeps one token for each audience and set of scopes."""

    def __init__(
        self,
        session: aiohttp.ClientSession,
        token_url: str,
        client_id: str,
        secret: str,
        *,
        allow_plaintext: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        check_url(token_url, "--oauth-url", allow_plaintext=allow_plaintext)
        self._session = session
        self._token_url = token_url
        self._credentials = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
        self._clock = clock
        self._tokens: dict[tuple[str, str], _AccessToken] = {}
        self._fetching: dict[tuple[str, str], asyncio.Task[_AccessToken]] = {}

    async def headers(self, url: str, *scopes: str) -> dict[str, str]:
        """For a call to `url`, whose host name is the audience. Callers share one request for a token."""
        key = (_audience(url), " ".join(sorted(scopes)))
        token = self._tokens.get(key)
        if token is None or self._clock() >= token.expires_at_s:
            token = await asyncio.shield(self._start_fetch(key))
        elif self._clock() >= token.renew_at_s:
            self._start_fetch(key)
        return {"Authorization": f"Bearer {token.text}"}

    def forget(self, url: str) -> None:
        """Drop the tokens for a host that has refused one."""
        self._tokens = {key: token for key, token in self._tokens.items() if key[0] != _audience(url)}

    def _start_fetch(self, key: tuple[str, str]) -> asyncio.Task[_AccessToken]:
        if key not in self._fetching:
            self._fetching[key] = asyncio.create_task(self._fetch(key))
            # Its failure may outlive every caller that waited for it.
            self._fetching[key].add_done_callback(lambda task: task.cancelled() or task.exception())
        return self._fetching[key]

    async def _fetch(self, key: tuple[str, str]) -> _AccessToken:
        asked_at_s = self._clock()
        try:
            text, lifetime_s = _parse_token(await self._request(*key))
        finally:
            del self._fetching[key]
        if len(self._tokens) >= MAX_TOKENS:
            del self._tokens[next(iter(self._tokens))]
        # The last tenth is left for the call to arrive, and for clocks that differ.
        token = _AccessToken(text, asked_at_s + RENEW_AFTER * lifetime_s, asked_at_s + 0.9 * lifetime_s)
        self._tokens[key] = token
        return token

    async def _request(self, audience: str, scope: str) -> dict[str, Any]:
        """Errors repeat nothing of the answer but a standard code, since a server may echo the secret."""
        try:
            async with self._session.post(
                self._token_url,
                data={"grant_type": "client_credentials", "scope": scope, "audience": audience},
                headers={"Authorization": f"Basic {self._credentials}", "Accept": "application/json"},
                timeout=TIMEOUT,
                allow_redirects=False,
            ) as response:
                status, body = response.status, await read_answer(response)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise TokenUnavailable(f"the OAuth server gave no usable answer ({type(error).__name__})") from None
        try:
            answer = orjson.loads(body)
        except ValueError:
            answer = None
        answer = answer if isinstance(answer, dict) else {}
        if status != 200:
            code = f" ({answer['error']})" if answer.get("error") in _ERROR_CODES else ""
            raise TokenUnavailable(f"the OAuth server refused a token for {scope}: status {status}{code}")
        return answer


def _audience(url: str) -> str:
    return urlsplit(url).hostname or ""


def _parse_token(answer: dict[str, Any]) -> tuple[str, float]:
    text, kind = answer.get("access_token"), answer.get("token_type", "bearer")
    if not (isinstance(text, str) and _BEARER_TOKEN.fullmatch(text) and str(kind).lower() == "bearer"):
        raise TokenUnavailable("the OAuth server's answer holds no bearer token")
    try:
        lifetime_s = float(answer["expires_in"])
    except (KeyError, TypeError, ValueError):
        lifetime_s = DEFAULT_LIFETIME_S
    return text, min(lifetime_s, MAX_LIFETIME_S) if lifetime_s > 0 else 0.0
