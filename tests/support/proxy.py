"""A stand-in for a web proxy, on loopback. It notes what it is asked for, and forwards nothing."""

import socketserver
import threading
from contextlib import contextmanager

VARIABLES = ("http_proxy", "https_proxy", "grpc_proxy", "all_proxy")


class _Refuse(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.asked.append(self.rfile.readline().decode().strip())
        self.wfile.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")


@contextmanager
def stand_in_proxy(monkeypatch, variables=VARIABLES):
    """Name it in the environment, with no exceptions. Yields the request lines that it has had."""
    with socketserver.TCPServer(("127.0.0.1", 0), _Refuse) as server:
        server.asked = []
        for name in (*VARIABLES, "no_proxy", "no_grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
            monkeypatch.delenv(name.upper(), raising=False)
        for name in variables:
            monkeypatch.setenv(name, f"http://127.0.0.1:{server.server_address[1]}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.asked
        finally:
            server.shutdown()
