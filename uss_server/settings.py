"""How a server listens and what it allows."""

import ipaddress
import math
import re
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from uss_server.f3548.settings import DssSettings


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str, field: str) -> "Address":
        match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text.strip())
        if not match or int(match[3]) >= 2**16:
            raise InvalidInput(field, f"{text!r} is not HOST:PORT, such as 127.0.0.1:50051")
        return cls(match[1] or match[2], int(match[3]))

    @property
    def is_loopback(self) -> bool:
        """Judged by the spelling alone, since what a name resolves to can change."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def require_free(self) -> None:
        """Fail now, with the system's reason, rather than after a slow start."""
        try:
            socket.create_server(
                (self.host, self.port), family=socket.AF_INET6 if ":" in self.host else socket.AF_INET
            ).close()
        except OSError as error:
            raise AirlaneError(f"cannot listen on {self}: {(error.strerror or '').partition(' (')[0]}") from error


DEFAULT_ADDRESS = Address("127.0.0.1", 50051)


@dataclass(frozen=True, slots=True)
class ServerTls:
    """PEM files. With `client_ca`, every caller must also show a certificate that it signed."""

    cert: Path
    key: Path
    client_ca: Path | None = None

    def context(self) -> ssl.SSLContext:
        """For the web page and the metrics. Making it also judges the files, which gRPC would not."""
        for field, path in (("--tls-cert", self.cert), ("--tls-key", self.key), ("--tls-client-ca", self.client_ca)):
            if path is not None and not path.is_file():
                raise InvalidInput(field, f"there is no file {path}")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.cert, self.key, password="")
        except ssl.SSLError as error:
            cause = f"{self.cert} and {self.key} must be a PEM certificate and its own unencrypted key"
            raise InvalidInput("--tls-cert", cause) from error
        if self.client_ca is not None:
            context.verify_mode = ssl.CERT_REQUIRED
            try:
                context.load_verify_locations(self.client_ca)
            except ssl.SSLError as error:
                raise InvalidInput("--tls-client-ca", f"{self.client_ca} holds no PEM certificate") from error
        return context


@dataclass(frozen=True, slots=True)
class AreaQuota:
    """What one operator may hold as area bookings."""

    max_open: int = 10
    max_hectares: float = 25.0
    """Of all its areas at any one time."""
    max_hours: float = 4.0
    """Of one area."""

    def check(self) -> None:
        if self.max_open < 0:
            raise InvalidInput("--area-quota", f"must be a number from 0 up, not {self.max_open}")
        for field, value in (("--area-hectares", self.max_hectares), ("--area-hours", self.max_hours)):
            if not 0 < value < math.inf:
                raise InvalidInput(field, f"must be a number above 0, not {value}")


@dataclass(frozen=True, slots=True)
class ServerSettings:
    listen: Address = DEFAULT_ADDRESS
    web: Address | None = None
    metrics: Address | None = None
    tls: ServerTls | None = None
    allow_plaintext: bool = False
    """Listen beyond loopback without TLS."""
    rate_per_s: float = 10_000.0
    """Calls by one operator to this replica, unless the operator has a limit of its own."""
    max_open_flights: int = 50_000
    """For one operator, unless it has a quota of its own."""
    queue_size: int = 4_096
    drain_s: float = 20.0
    """How long stopping waits for calls that are under way."""
    areas: AreaQuota = AreaQuota()
    dss: "DssSettings | None" = None

    def check(self) -> None:
        """Raise `InvalidInput` for the first setting that cannot be used. It opens no socket."""
        for field, address in self.addresses.items():
            if not (address.is_loopback or self.tls or self.allow_plaintext):
                raise InvalidInput(
                    field,
                    f"{address} is beyond loopback, where tokens would travel unencrypted; "
                    "give --tls-cert and --tls-key, or pass --allow-plaintext",
                )
        for field, value in (("--rate", self.rate_per_s), ("--queue", self.queue_size)):
            if not 0 < value < math.inf:
                raise InvalidInput(field, f"must be a number above 0, not {value}")
        for field, value in (("--quota", self.max_open_flights), ("--drain", self.drain_s)):
            if not 0 <= value < math.inf:
                raise InvalidInput(field, f"must be a number from 0 up, not {value}")
        self.areas.check()
        if self.dss:
            self.dss.check(allow_plaintext=self.allow_plaintext)
        if self.tls:
            self.tls.context()

    @property
    def addresses(self) -> dict[str, Address]:
        named = {"--listen": self.listen, "--web": self.web, "--metrics": self.metrics}
        named["--uss-listen"] = self.dss.listen if self.dss else None
        return {field: address for field, address in named.items() if address}
