"""A server with one empty RPC, on the USS's stack: grpc.aio with the same options, on uvloop."""

import asyncio

import grpc
import uvloop

from uss_server.transport import OPTIONS

SERVICE = "airlane.bench.Echo"


async def _echo(request: bytes, _: object) -> bytes:
    return request


async def _serve() -> None:
    server = grpc.aio.server(options=OPTIONS)
    server.add_registered_method_handlers(SERVICE, {"Echo": grpc.unary_unary_rpc_method_handler(_echo)})
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"Serving on 127.0.0.1:{port}", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve())
