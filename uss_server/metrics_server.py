"""The metrics port. Each caller has a thread of its own from the TLS handshake on, so none can hold up another."""

import socket
import ssl
import threading
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from core.errors import AirlaneError
from uss_server.logs import log
from uss_server.settings import Address

SILENCE_S = 10.0
"""A caller that says nothing for this long is hung up on."""


class _Handler(WSGIRequestHandler):
    timeout = SILENCE_S

    def log_message(self, format: str, *args: Any) -> None:
        """Standard error is for the JSON log alone."""


class MetricsServer(ThreadingWSGIServer):
    """Serves from its construction until `close`."""

    request_queue_size = 128

    def __init__(self, address: Address, registry: CollectorRegistry, tls: ssl.SSLContext | None) -> None:
        self._tls = tls
        try:
            self.address_family, *_, place = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
            super().__init__((str(place[0]), address.port), _Handler)
        except OSError as error:
            raise AirlaneError(f"cannot listen on {address}: {error.strerror}") from error
        self.set_app(make_wsgi_app(registry))
        threading.Thread(target=self.serve_forever, args=(0.1,), name="airlane-metrics", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def get_request(self) -> tuple[socket.socket, Any]:
        """The handshake is left to the first read, which is on the caller's thread."""
        connection, caller = super().get_request()
        if self._tls:
            connection = self._tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        return connection, caller

    def handle_error(self, request: object, client_address: object) -> None:
        log.debug("a call for the metrics failed", exc_info=True)
