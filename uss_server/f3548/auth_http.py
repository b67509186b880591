"""What fetching a key set and fetching a token share: a safe address, and an answer of bounded size."""

from urllib.parse import urlsplit

import aiohttp

from core.errors import InvalidInput
from uss_server.settings import Address

TIMEOUT = aiohttp.ClientTimeout(total=5.0)
MAX_ANSWER_BYTES = 256 * 1024


def check_url(url: str, field: str, *, allow_plaintext: bool) -> None:
    """Whoever can alter plain HTTP could swap the keys or read the secret. Errors never repeat the URL."""
    try:
        parts = urlsplit(url)
        address = Address(parts.hostname or "", parts.port or 0)
    except ValueError:
        raise InvalidInput(field, "is not a URL") from None
    if parts.scheme not in ("http", "https") or not address.host:
        raise InvalidInput(field, "must be an https:// URL")
    if parts.username is not None:
        raise InvalidInput(field, "must not hold a user name or a password")
    if parts.scheme == "http" and not (address.is_loopback or allow_plaintext):
        raise InvalidInput(field, "must be an https:// URL, unless it is on this machine")


async def read_answer(response: aiohttp.ClientResponse, max_bytes: int = MAX_ANSWER_BYTES) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > max_bytes:
            raise ValueError(f"the answer is longer than {max_bytes:,} bytes")
    return bytes(body)
