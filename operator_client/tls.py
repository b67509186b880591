"""A client's TLS files, checked before they are used."""

import ssl
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import grpc

from core.errors import InvalidInput


@dataclass(frozen=True, slots=True)
class Tls:
    """PEM files. With no `ca` the public authorities are trusted. `cert` and `key` are for mutual TLS."""

    ca: str | PathLike[str] | None = None
    cert: str | PathLike[str] | None = None
    key: str | PathLike[str] | None = None


def channel_credentials(tls: Tls) -> grpc.ChannelCredentials:
    """gRPC takes any bytes and then fails to connect, so Python's ssl module judges the files first."""
    if (tls.cert is None) != (tls.key is None):
        raise InvalidInput("tls", "mutual TLS needs both the certificate and its key")
    ca, key, cert = (_read(name, path) for name, path in (("ca", tls.ca), ("key", tls.key), ("cert", tls.cert)))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if tls.ca is not None:
            context.load_verify_locations(tls.ca)
    except ssl.SSLError:
        raise InvalidInput("tls-ca", f"{tls.ca} holds no PEM certificate") from None
    try:
        if tls.cert is not None:
            context.load_cert_chain(tls.cert, tls.key, password="")
    except ssl.SSLError:
        raise InvalidInput(
            "tls-cert", f"{tls.cert} and {tls.key} are not a PEM certificate and its plain key"
        ) from None
    return grpc.ssl_channel_credentials(ca, key, cert)


def _read(name: str, path: str | PathLike[str] | None) -> bytes | None:
    try:
        return None if path is None else Path(path).read_bytes()
    except OSError as error:
        raise InvalidInput(f"tls-{name}", f"{path}: {error.strerror}") from None
