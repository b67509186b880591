"""A proxy named in the environment gets no call that is meant for this machine."""

from types import SimpleNamespace

import grpc
import pytest

from benchmarks.service_postgres import free_port
from operator_client import AsyncClient, Client
from operator_client.transport import BlockingTransport, Tls
from tests.support.proxy import stand_in_proxy
from tests.support.uss import Uss
from tests.support.uss_calls import city


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("uss")) as uss:
        yield uss


@pytest.mark.parametrize("variable", ["http_proxy", "https_proxy", "grpc_proxy"])
async def test_both_clients_reach_loopback_past_a_proxy(uss, monkeypatch, variable):
    token, port = uss.token("acme"), uss.server.address.port
    with stand_in_proxy(monkeypatch, [variable]) as asked:
        for server in (uss.address, f"localhost:{port}", f"127.0.0.1:{free_port()},{uss.address}"):
            with Client(server, token, retry_s=1) as client:
                assert list(client.flights()) == []
            async with AsyncClient(server, token, retry_s=1) as client:
                assert [flight async for flight in client.flights()] == []
        assert asked == []
        with grpc.insecure_channel(uss.address) as plain, pytest.raises(grpc.RpcError):
            plain.unary_unary("/any/Call")(b"", timeout=10)
        assert asked[0].startswith(f"CONNECT {uss.address}")


@pytest.mark.parametrize("tls", [None, Tls()])
def test_only_loopback_replicas_are_kept_from_the_proxy(monkeypatch, tls):
    """gRPC is replaced by a stand-in that notes each channel's options, so nothing here connects."""
    direct = ["127.8.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "LocalHost.:1", "uss.localhost:1", "0.0.0.0:1"]
    proxied = ["uss.example:1", "192.0.2.1:1", "[2001:db8::1]:1", "localhost.example:1", "127.0.0.1.example:1"]
    options = {}

    def channel(target, *arguments):
        options[target] = dict(arguments[-1])

    monkeypatch.setattr(BlockingTransport, "_grpc", SimpleNamespace(insecure_channel=channel, secure_channel=channel))
    transport = BlockingTransport([*direct, *proxied], "token", tls, 1, 1)
    for target in (*direct, *proxied):
        transport._open(target)
    assert [target for target in options if options[target].get("grpc.enable_http_proxy", 1)] == proxied
