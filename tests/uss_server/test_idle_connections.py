"""A caller that connects and then stalls holds up neither the others nor the server's stop."""

import json
import signal
import socket
import ssl
import struct
import urllib.request
from contextlib import ExitStack, suppress

import pytest

from benchmarks.service_postgres import free_port
from operator_client import Client, Tls
from tests.support.uss import ANY_PORT, Uss, add_operators
from tests.support.uss_calls import city
from tests.support.uss_load import map_file
from tests.support.uss_process import UssProcess
from tests.uss_server.test_tls import self_signed
from uss_server.settings import ServerTls

HALF_A_REQUEST = b"POST /api/flights HTTP/1.1\r\nHost: uss\r\nAuthorization: Bearer x\r\nContent-Length: 99\r\n\r\n{"


def client_hello(context):
    sent = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), sent, server_hostname="127.0.0.1").do_handshake()
    return sent.read()


def stall(exits, port, context):
    """Leave a connection hanging at each stage of a call, and reset one."""

    def connect():
        return exits.enter_context(socket.create_connection(("127.0.0.1", port), timeout=10))

    for data in (b"", client_hello(context)[:20], client_hello(context)) if context else (b"",):
        connect().sendall(data)
    for data in (b"", b"GET /metr", b"PRI * HTTP/2.0\r\n", HALF_A_REQUEST):
        connection = context.wrap_socket(connect(), server_hostname="127.0.0.1") if context else connect()
        exits.enter_context(connection).sendall(data)
    with connect() as dropped:
        dropped.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_stalled_callers_on_every_port_block_neither_answers_nor_sigterm(tmp_path, scheme):
    (token,) = add_operators(url := tmp_path / "airlane.db", "acme")
    metrics, web = free_port(), free_port()
    options, context, tls = ["--metrics", f"127.0.0.1:{metrics}", "--web", f"127.0.0.1:{web}"], None, None
    if scheme == "https":
        cert, key = self_signed(tmp_path, "server")
        options += ["--tls-cert", str(cert), "--tls-key", str(key)]
        context, tls = ssl.create_default_context(cafile=cert), Tls(cert)
        context.set_alpn_protocols(["http/1.1", "h2"])
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    with UssProcess(map_file(tmp_path), url, *options) as process, ExitStack() as exits:
        for port in (metrics, web, int(process.address.rpartition(":")[2])):
            stall(exits, port, context)
        assert b"airlane_healthy 1" in opener.open(f"{scheme}://127.0.0.1:{metrics}/metrics", timeout=10).read()
        assert b"<html" in opener.open(f"{scheme}://127.0.0.1:{web}/", timeout=10).read()
        with Client(process.address, token, tls=tls) as client:
            assert list(client.flights()) == []
        process.signal(signal.SIGTERM)
        assert process.wait() == 0
    assert [line for line in map(json.loads, process.log.splitlines()) if line["level"] == "error"] == []


@pytest.mark.parametrize("is_tls", [False, True])
def test_the_metrics_port_hangs_up_on_a_silent_caller(tmp_path, monkeypatch, is_tls):
    monkeypatch.setattr("uss_server.metrics_server._Handler.timeout", 0.05)
    tls = ServerTls(*self_signed(tmp_path, "server")) if is_tls else None
    with (
        Uss(city(), tmp_path, metrics=ANY_PORT, tls=tls) as uss,
        socket.create_connection(("127.0.0.1", uss.server.metrics_port), timeout=10) as silent,
    ):
        assert silent.recv(1) == b""
