"""Opens a client from the shared --server, --token and --tls-* options."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airlane.cli.options import Server, TlsCa, TlsCert, TlsKey, Token
from airlane.cli.orders import show_notices

if TYPE_CHECKING:
    from operator_client import Client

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
    """A client with the patience of a person at a terminal, who is told when it waits."""
    from operator_client import Client

    return Client(server, token, **client_options(server, tls_ca, tls_cert, tls_key, retry_s))


def client_options(
    server: str, tls_ca: Path | None, tls_cert: Path | None, tls_key: Path | None, retry_s: float
) -> dict[str, Any]:
    """The keywords for either kind of client."""
    from operator_client import Tls

    def say_waiting(cause: str) -> None:
        show_notices([f"waiting up to {retry_s:g} s for the USS at {server}: {cause}"])

    tls = Tls(tls_ca, tls_cert, tls_key) if tls_ca or tls_cert or tls_key else None
    return {"tls": tls, "retry_s": retry_s, "on_wait": say_waiting if retry_s else None}


def connected(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the connection options in place of its first parameter, which receives the open client."""

    def run(
        *,
        server: Server,
        token: Token,
        tls_ca: TlsCa = None,
        tls_cert: TlsCert = None,
        tls_key: TlsKey = None,
        **own: Any,
    ) -> None:
        with open_client(server, token, tls_ca, tls_cert, tls_key) as client:
            command(client, **own)

    _, *own_parameters = inspect.signature(command).parameters.values()
    *connection, _ = inspect.signature(run).parameters.values()
    parameters = [*own_parameters, *connection]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run
