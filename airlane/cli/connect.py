"""Opens a client from the shared --server, --token and --tls-* options."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from operator_client import Client, Tls

# gRPC writes its own log lines beside our messages unless told not to, before it is imported.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def open_client(
    server: str,
    token: str,
    tls_ca: Path | None = None,
    tls_cert: Path | None = None,
    tls_key: Path | None = None,
    *,
    retry_s: float = 10.0,
) -> "Client":
    """A client with the patience of a person at a terminal."""
    from operator_client import Client

    return Client(server, token, tls=tls_files(tls_ca, tls_cert, tls_key), retry_s=retry_s)


def tls_files(ca: Path | None, cert: Path | None, key: Path | None) -> "Tls | None":
    from operator_client import Tls

    return Tls(ca, cert, key) if ca or cert or key else None
