"""Which addresses of other USSs may be called. A peer chooses its own address, and could name any host."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from core.errors import InvalidInput
from core.formats.text import shown
from uss_server.settings import Address

_URL = re.compile(
    r"(?P<scheme>https?)://(?P<host>(?:\*\.)?[a-z0-9_-]+(?:\.[a-z0-9_-]+)*|\[[0-9a-f:.]+\])"
    r"(?::(?P<port>\*|[0-9]{1,5}))?(?P<path>(?:/(?!\.\.?(?:/|\Z))[a-z0-9._~-]+)*)/?",
    re.IGNORECASE | re.ASCII,
)
"""So narrow that no two parsers can disagree on it: no user name, query, escape or dot segment."""


class BaseUrl(NamedTuple):
    scheme: str
    host: str
    port: str
    path: str

    @classmethod
    def parse(cls, text: str) -> "BaseUrl | None":
        if not (match := _URL.fullmatch(text)):
            return None
        scheme = match["scheme"].lower()
        port = match["port"] or ("443" if scheme == "https" else "80")
        return cls(scheme, match["host"].lower().strip("[]"), port, match["path"])

    @property
    def is_pattern(self) -> bool:
        return "*" in self.host + self.port

    @property
    def is_safe(self) -> bool:
        """Whether a token that is sent there stays secret."""
        return self.scheme == "https" or Address(self.host, 0).is_loopback

    def matches(self, url: "BaseUrl") -> bool:
        return (
            url.scheme == self.scheme
            and (url.host.endswith(self.host[1:]) if self.host.startswith("*") else url.host == self.host)
            and self.port in ("*", url.port)
            and f"{url.path}/".startswith(f"{self.path}/")
        )


class PeerAllowlist:
    def __init__(self, patterns: Iterable[str], *, allow_plaintext: bool = False) -> None:
        self._patterns: list[BaseUrl] = []
        for text in patterns:
            if (pattern := BaseUrl.parse(text)) is None:
                examples = "https://uss.example.com/utm, https://*.example.com or http://127.0.0.1:*"
                raise InvalidInput("--peer", f"must be like {examples}, not {shown(text)}")
            if not (pattern.is_safe or allow_plaintext):
                raise InvalidInput("--peer", f"{text} would get tokens unencrypted; use https, or --allow-plaintext")
            self._patterns.append(pattern)

    def allows(self, base_url: str) -> bool:
        url = BaseUrl.parse(base_url)
        return url is not None and not url.is_pattern and any(pattern.matches(url) for pattern in self._patterns)
