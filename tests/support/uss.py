"""A real USS inside the test process, on loopback, with a clock that the test moves.

with Uss(grid_city(4, 4), tmp_path) as uss:
    client = Client(uss.address, uss.token("acme"))
    ...
    uss.advance(30)  # returns once the timed duties that fell due are committed
    uss.restart()    # same database, same port
"""

import asyncio
import os
import threading
from contextlib import contextmanager
from dataclasses import replace

import grpc

from core.requests import Priority
from core.wire.generated.uss_pb2_grpc import UssServiceStub
from uss_server.server import Server
from uss_server.settings import Address, ServerSettings
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, Role, add_operator, revoke_tokens

START_S = 1_799_157_600.0
"""2027-01-05T14:00:00Z."""
ANY_PORT = Address("127.0.0.1", 0)


class Clock:
    def __init__(self, now_s=START_S):
        self.now_s = now_s

    def __call__(self):
        return self.now_s


class Uss:
    """`database` is a folder to keep a SQLite file in, or a URL. Pass `clock=time.time` for real time.

    Other keywords are fields of `ServerSettings`, such as `web=ANY_PORT` (the page is then at `server.web_url`).
    """

    def __init__(self, city, database, *, clock=None, planner=None, live=None, **settings):
        self.city = city
        self.url = os.path.join(database, "uss.db") if os.path.isdir(database) else str(database)  # noqa: PTH112, PTH118
        self.clock = clock or Clock()
        self.server = None
        self._options = {"planner": planner, "live": live}
        self._settings = ServerSettings(**{"listen": ANY_PORT, **settings})
        self._tokens = {}
        self._channels = []

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        for channel in self._channels:
            channel.close()
        self.stop()

    @property
    def address(self):
        return str(self._settings.listen)

    def start(self):
        server = Server(self.city, self.url, self._settings, clock=self.clock, **self._options)
        self.server = self.run(server.__aenter__())
        self._settings = replace(self._settings, listen=server.address)
        self.settle()

    def stop(self):
        server, self.server = self.server, None
        if server:
            self.run(server.__aexit__())

    def restart(self):
        self.stop()
        self.start()

    def run(self, coroutine):
        """Run a coroutine in the server's event loop, such as `uss.server.service.call(...)`."""
        return asyncio.run_coroutine_threadsafe(coroutine, _loop()).result()

    def advance(self, seconds):
        self.clock.now_s += seconds
        self.settle()

    def settle(self):
        """Wait until the server has seen the present time and other replicas' commits."""
        for _ in range(2):  # The first may join a batch that began earlier.
            self.run(self.server.writer.decide("settle", lambda batch: None))

    def token(self, name, *, role="operator", priority=Priority.NORMAL, rate_per_s=None, max_open_flights=None):
        """The operator's token. The first call adds the operator."""
        if name not in self._tokens:
            operator = Operator(name, Role(role), priority, rate_per_s, max_open_flights)
            self._tokens[name] = add_operators(self.url, operator)[0]
        return self._tokens[name]

    def authority(self, name="authority"):
        return self.token(name, role="authority")

    def revoke(self, name):
        """Returns once the server has noticed."""
        with open_database(self.url) as database, database.writing() as connection:
            revoke_tokens(connection, name)
        self.run(self.server.reload_tokens())

    def stub(self, token):
        """The generated stub, with the token and a deadline on every call, and no retries."""
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.initial_reconnect_backoff_ms", 100)]
        self._channels.append(channel := grpc.insecure_channel(self.address, options))
        return Stub(channel, token)


class Stub:
    def __init__(self, channel, token):
        self.channel = channel
        self._stub = UssServiceStub(channel)
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()

    def __getattr__(self, name):
        def call(request, *, timeout=30, metadata=(), future=False):
            method = getattr(self._stub, name)
            send = method.future if future else method
            return send(request, timeout=timeout, metadata=self._metadata + metadata, wait_for_ready=True)

        return call


@contextmanager
def busy_writer(uss):
    began, release = threading.Event(), threading.Event()

    async def occupy():
        return asyncio.create_task(uss.server.writer.decide("busy", lambda batch: (began.set(), release.wait(30))))

    task = uss.run(occupy())
    began.wait(30)
    try:
        yield
    finally:
        release.set()
        uss.run(asyncio.wait([task]))


def add_operators(url, *operators):
    """Tokens for new operators, each an `Operator` or a name."""
    with open_database(str(url), create=True) as database, database.writing() as connection:
        return [add_operator(connection, Operator(one) if isinstance(one, str) else one) for one in operators]


_LOOPS = []


def _loop():
    """One loop for every server of the process. It is never closed, since gRPC keeps hold of each loop it has seen."""
    if not _LOOPS:
        _LOOPS.append(asyncio.new_event_loop())
        threading.Thread(target=_LOOPS[0].run_forever, name="test-uss", daemon=True).start()
    return _LOOPS[0]
