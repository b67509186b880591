"""The public keys of the authority that signs access tokens, kept current as it rotates them."""

import asyncio
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import orjson

from core.errors import AirlaneError, InvalidInput
from uss_server.f3548.auth_http import MAX_ANSWER_BYTES, TIMEOUT, check_url, read_answer
from uss_server.logs import log

try:
    import jwt
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
    from cryptography.hazmat.primitives.serialization import load_pem_public_key
except ImportError as error:
    raise AirlaneError("ASTM F3548 needs PyJWT: install Airlane with its extra, airlane[f3548]") from error

ALGORITHM = "RS256"
MIN_KEY_BITS = 2048
"""RFC 7518, section 3.3."""
MAX_KEY_AGE_S = 300.0
RELOAD_GAP_S = 5.0
"""However many tokens of unknown keys arrive, they cause at most one read in this time."""

_PEM = re.compile(rb"-----BEGIN (?:RSA )?PUBLIC KEY-----.*?-----END (?:RSA )?PUBLIC KEY-----", re.DOTALL)


@dataclass(frozen=True, slots=True)
class SigningKey:
    id: str | None
    public_key: RSAPublicKey


class SigningKeys:
    """From a PEM file, a JWKS file or a JWKS URL. While the source cannot be read, its last keys stay in force."""

    def __init__(
        self, source: str, field: str, *, allow_plaintext: bool = False, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._source = source
        self._is_url = "://" in source
        self._clock = clock
        self._keys: list[SigningKey] = []
        self._read_at_s = self._tried_at_s = -math.inf
        self._reloading: asyncio.Task[None] | None = None
        if self._is_url:
            check_url(source, field, allow_plaintext=allow_plaintext)
            return
        try:
            self._keys = parse_keys(self._read_file())
        except OSError as error:
            raise InvalidInput(field, f"cannot read {source}: {error.strerror}") from error
        except ValueError as error:
            raise InvalidInput(field, f"{source}: {error}") from error
        self._read_at_s = clock()

    def current(self) -> list[SigningKey]:
        """Old keys are read again in the background, so that a slow authority delays no answer."""
        if self._clock() - self._read_at_s > MAX_KEY_AGE_S:
            self._start_reload()
        return self._keys

    async def reloaded(self) -> list[SigningKey]:
        """For a token that no current key has signed. Callers share one read."""
        self._start_reload()
        if self._reloading is not None:
            await asyncio.shield(self._reloading)
        return self._keys

    def _start_reload(self) -> None:
        is_idle = self._reloading is None or self._reloading.done()
        if is_idle and self._clock() - self._tried_at_s >= RELOAD_GAP_S:
            self._tried_at_s = self._clock()
            self._reloading = asyncio.create_task(self._reload())

    async def _reload(self) -> None:
        try:
            self._keys = parse_keys(await (self._fetch() if self._is_url else asyncio.to_thread(self._read_file)))
            self._read_at_s = self._clock()
        except (OSError, ValueError, aiohttp.ClientError) as error:
            log.warning("the token keys could not be read", extra={"fields": {"cause": str(error) or "timed out"}})

    def _read_file(self) -> bytes:
        with Path(self._source).open("rb") as file:
            return file.read(MAX_ANSWER_BYTES)

    async def _fetch(self) -> bytes:
        async with (
            aiohttp.ClientSession(timeout=TIMEOUT) as session,
            session.get(self._source, allow_redirects=False) as response,
        ):
            if response.status != 200:
                raise ValueError(f"the answer has status {response.status}")
            return await read_answer(response)


def parse_keys(content: bytes) -> list[SigningKey]:
    """The keys fit for RS256. A key set may hold others, which are passed over."""
    if b"PRIVATE KEY-----" in content:
        raise ValueError("holds a private key; give the public one")
    found = [(None, _pem_key(block)) for block in _PEM.findall(content)] or _jwks_keys(content)
    keys = [SigningKey(id, key) for id, key in found if isinstance(key, RSAPublicKey) and key.key_size >= MIN_KEY_BITS]
    if not keys:
        raise ValueError(f"holds no public RSA key of at least {MIN_KEY_BITS} bits for {ALGORITHM} signatures")
    return keys


def _pem_key(block: bytes) -> object:
    try:
        return load_pem_public_key(block)
    except (ValueError, UnsupportedAlgorithm):
        raise ValueError("holds a PEM public key that cannot be decoded") from None


def _jwks_keys(content: bytes) -> list[tuple[str | None, object]]:
    try:
        entries = list(orjson.loads(content.removeprefix(b"\xef\xbb\xbf"))["keys"])
    except (ValueError, KeyError, TypeError):
        raise ValueError("is neither a PEM public key nor a JSON Web Key Set") from None
    keys: list[tuple[str | None, object]] = []
    for entry in entries:
        if isinstance(entry, dict) and entry.get("use", "sig") == "sig" and entry.get("alg", ALGORITHM) == ALGORITHM:
            try:
                keys.append((entry.get("kid"), jwt.PyJWK(entry, ALGORITHM).key))
            except (jwt.PyJWTError, ValueError, TypeError):
                continue
    return keys
