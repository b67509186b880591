"""Checks the access tokens that other USSs present."""

import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from core.errors import AirlaneError, InvalidInput
from uss_server.f3548.auth_keys import ALGORITHM, SigningKey, SigningKeys

# After auth_keys, which says what to install.
import jwt  # isort: skip

CLOCK_SKEW_S = 5
"""How far the standard lets a participant's clock be off."""
MAX_LIFETIME_S = 3600
"""The standard lets no token expire later than this from now."""


@dataclass(frozen=True, slots=True)
class Caller:
    subject: str
    """The DSS calls it the manager."""
    scopes: frozenset[str]


class AccessDenied(AirlaneError):
    """`status` is 401 for a missing or invalid token, 403 for a lacking scope, and 503 while no key is known."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.message = message

    def response(self) -> web.Response:
        challenge = {401: 'Bearer error="invalid_token"', 403: 'Bearer error="insufficient_scope"'}.get(self.status)
        headers = {"WWW-Authenticate": challenge} if challenge else None
        return web.json_response({"message": self.message}, status=self.status, headers=headers)


class TokenChecker:
    """Trusts the keys of `key_source` alone: a PEM file, a JWKS file or a JWKS URL."""

    def __init__(
        self,
        key_source: str,
        audiences: Collection[str],
        *,
        issuer: str | None = None,
        allow_plaintext: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._audiences = [audiences] if isinstance(audiences, str) else list(audiences)
        if not self._audiences or not all(self._audiences):
            raise InvalidInput("--token-audience", "must name the host by which others call this USS")
        self._issuer = issuer
        self._keys = SigningKeys(key_source, "--token-key", allow_plaintext=allow_plaintext, clock=clock)

    async def check(self, authorization: str | None, scopes: Collection[str]) -> Caller:
        """Who sent this Authorization header, if its token grants one of `scopes`."""
        scheme, _, token = (authorization or "").partition(" ")
        token = token.strip()
        if scheme.lower() != "bearer" or not token or not token.isascii():
            raise AccessDenied(401, "the Authorization header must hold a bearer token")
        caller = _caller(await self._claims(token))
        wanted = [scopes] if isinstance(scopes, str) else list(scopes)
        if not any(scope in caller.scopes for scope in wanted):
            raise AccessDenied(403, f"the token needs the scope {' or '.join(wanted)}")
        return caller

    def guard(
        self, scopes: Collection[str], handler: Callable[[web.Request, Caller], Awaitable[web.StreamResponse]]
    ) -> Handler:
        async def guarded(request: web.Request) -> web.StreamResponse:
            try:
                caller = await self.check(request.headers.get("Authorization"), scopes)
            except AccessDenied as denied:
                return denied.response()
            return await handler(request, caller)

        return guarded

    async def _claims(self, token: str) -> dict[str, Any]:
        try:
            header = jwt.get_unverified_header(token)
            if header.get("alg") != ALGORITHM:
                raise AccessDenied(401, f"the token must be signed with {ALGORITHM}")
            claims = self._decode(token, header.get("kid"), self._keys.current())
            if claims is None:
                keys = await self._keys.reloaded()
                if not keys:
                    raise AccessDenied(503, "the keys that tokens are checked with could not be fetched; try again")
                claims = self._decode(token, header.get("kid"), keys)
        except jwt.ExpiredSignatureError:
            raise AccessDenied(401, "the token has expired") from None
        except jwt.InvalidAudienceError:
            raise AccessDenied(401, f"the token's audience must be {' or '.join(self._audiences)}") from None
        except jwt.MissingRequiredClaimError as error:
            raise AccessDenied(401, f"the token lacks the claim {error.claim}") from None
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
            raise AccessDenied(401, "the token is not valid") from None
        if claims is None:
            raise AccessDenied(401, "the token is not signed by a trusted key")
        return claims

    def _decode(self, token: str, key_id: str | None, keys: list[SigningKey]) -> dict[str, Any] | None:
        for key in keys:
            if key_id is None or key.id in (None, key_id):
                try:
                    claims: dict[str, Any] = jwt.decode(
                        token,
                        key.public_key,
                        algorithms=[ALGORITHM],
                        audience=self._audiences,
                        issuer=self._issuer,
                        leeway=CLOCK_SKEW_S,
                        options={"require": ["exp", "sub", "aud"]},
                    )
                except jwt.InvalidSignatureError:
                    continue
                return claims
        return None


def _caller(claims: dict[str, Any]) -> Caller:
    subject, scope = claims["sub"], claims.get("scope", "")
    if not (isinstance(subject, str) and subject and isinstance(scope, str)):
        raise AccessDenied(401, "the token's sub and scope must be text")
    if int(claims["exp"]) > time.time() + MAX_LIFETIME_S + CLOCK_SKEW_S:
        raise AccessDenied(401, "the token must expire within an hour")
    return Caller(subject, frozenset(scope.split()))
