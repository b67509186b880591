"""The service on gRPC, with the standard health and reflection services."""

from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from typing import Any, NoReturn

import grpc
from google.protobuf.message import Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from core import limits
from core.errors import AirlaneError
from core.wire import status
from core.wire.generated import uss_pb2 as pb
from uss_server.errors import ServiceError
from uss_server.service import METHODS, Service
from uss_server.settings import Address, ServerTls

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["UssService"].full_name
MAX_DETAIL_CHARS = 600
"""A status message travels escaped in a header, and clients refuse headers over 8 KiB."""
OPTIONS = (
    # By default gRPC would share an occupied port with its owner and get a part of the calls.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", limits.MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", -1),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 1_000),
    ("grpc.keepalive_permit_without_calls", 1),
)


class GrpcFront:
    """Handlers take raw bytes, so that nothing is parsed for a caller without a token."""

    def __init__(self, service: Service, address: Address, tls: ServerTls | None) -> None:
        self._service = service
        self._server = grpc.aio.server(options=OPTIONS)
        self._health = health.aio.HealthServicer()
        handlers: dict[str, Any] = {name: grpc.unary_unary_rpc_method_handler(self._unary(name)) for name in METHODS}
        handlers["StreamTelemetry"] = grpc.stream_stream_rpc_method_handler(self._stream_telemetry)
        handlers["Watch"] = grpc.unary_stream_rpc_method_handler(self._watch)
        self._server.add_registered_method_handlers(SERVICE_NAME, handlers)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection([SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server)
        try:
            if tls is None:
                port = self._server.add_insecure_port(str(address))
            else:
                port = self._server.add_secure_port(str(address), _credentials(tls))
        except RuntimeError as error:
            raise AirlaneError(f"cannot listen on {address}: is the port in use?") from error
        self.address = Address(address.host, port)

    async def start(self) -> None:
        await self.set_healthy(True)
        await self._server.start()

    async def set_healthy(self, healthy: bool) -> None:
        state = health_pb2.HealthCheckResponse.SERVING if healthy else health_pb2.HealthCheckResponse.NOT_SERVING
        for name in ("", SERVICE_NAME):
            await self._health.set(name, state)

    async def stop(self, grace_s: float) -> None:
        await self._server.stop(grace_s)

    def _unary(self, method: str) -> Callable[..., Any]:
        async def handle(request: bytes, context: Any) -> bytes:
            token, request_id = _read_metadata(context)
            try:
                response: Message = await self._service.call(method, request, token, request_id=request_id)
            except ServiceError as error:
                await _abort(context, error)
            return response.SerializeToString()

        return handle

    async def _stream_telemetry(self, requests: AsyncIterator[bytes], context: Any) -> None:
        token, request_id = _read_metadata(context)
        try:
            await self._service.open_stream("StreamTelemetry", token, request_id=request_id)
            async for request in requests:
                response = await self._service.call("StreamTelemetry", request, token, request_id=request_id)
                await context.write(response.SerializeToString())
        except ServiceError as error:
            await _abort(context, error)

    async def _watch(self, request: bytes, context: Any) -> None:
        token, request_id = _read_metadata(context)
        try:
            async with aclosing(self._service.watch(request, token, request_id=request_id)) as responses:
                async for response in responses:
                    await context.write(response.SerializeToString())
        except ServiceError as error:
            await _abort(context, error)


def _read_metadata(context: Any) -> tuple[str, str]:
    """The token and the request id."""
    token = request_id = ""
    for key, value in context.invocation_metadata() or ():
        if key == status.AUTHORIZATION:
            scheme, _, rest = value.partition(" ")
            token = rest.strip() if scheme.lower() == "bearer" else ""
        elif key == status.REQUEST_ID and value.isascii() and value.isprintable():
            request_id = value
    return token, request_id


async def _abort(context: Any, error: ServiceError) -> NoReturn:
    trailers: list[tuple[str, str | bytes]] = [(status.REQUEST_ID, error.request_id)]
    if error.field:
        trailers.append((status.FIELD, error.field[: limits.MAX_ID_CHARS + 50].encode()))
    if error.retry_after_s is not None:
        trailers.append((status.RETRY_AFTER_S, f"{max(error.retry_after_s, 0.001):.3f}"))
    await context.abort(error.code, error.message[:MAX_DETAIL_CHARS], tuple(trailers))
    raise AssertionError("abort returned")


def _credentials(tls: ServerTls) -> grpc.ServerCredentials:
    return grpc.ssl_server_credentials(
        [(tls.key.read_bytes(), tls.cert.read_bytes())],
        root_certificates=tls.client_ca.read_bytes() if tls.client_ca else None,
        require_client_auth=tls.client_ca is not None,
    )
