"""A loopback TCP relay that loses what a test tells it to."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, port):
        self.deaf_after = None
        """Once a client has sent these bytes, it hears nothing more on that connection."""
        self.hang_up = False
        """Close that connection when the answer comes, rather than leave the client waiting."""
        self.frozen = False
        """Lose everything, as a broken network would."""
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _close(self._listener)
        self.reset()

    def reset(self):
        """Break every connection, and let new ones through."""
        sockets, self._sockets, self.frozen = self._sockets, [], False
        _close(*sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, server, deaf = self._listener.accept()[0], socket.create_connection(self._target), []
                self._sockets += [client, server]
                for pump in (self._ask, self._answer):
                    threading.Thread(target=pump, args=(client, server, deaf), daemon=True).start()

    def _ask(self, client, server, deaf):
        with suppress(OSError):
            while data := client.recv(65536):
                if self.deaf_after and self.deaf_after in data:
                    self.deaf_after = None
                    deaf.append(True)
                if not self.frozen:
                    server.sendall(data)
        _close(client, server)

    def _answer(self, client, server, deaf):
        with suppress(OSError):
            while (data := server.recv(65536)) and not (deaf and self.hang_up):
                if not deaf and not self.frozen:
                    client.sendall(data)
        _close(client, server)


def _close(*sockets):
    for one in sockets:
        with suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
        one.close()
