"""The gRPC server: its port, options and TLS, and the standard health and reflection services."""

from functools import partial
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from core import limits
from core.errors import AirlaneError
from core.wire.generated import uss_pb2 as pb
from uss_server import booking_stream
from uss_server.service import Service, grpc_handlers
from uss_server.settings import Address, ServerTls

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["UssService"].full_name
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


class GrpcServer:
    def __init__(self, service: Service, address: Address, tls: ServerTls | None) -> None:
        self._server = grpc.aio.server(options=OPTIONS)
        self._health = health.aio.HealthServicer()
        bookings: Any = grpc.stream_stream_rpc_method_handler(partial(booking_stream.handle_bookings, service))
        handlers = grpc_handlers(service) | {booking_stream.METHOD: bookings}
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


def _credentials(tls: ServerTls) -> grpc.ServerCredentials:
    return grpc.ssl_server_credentials(
        [(tls.key.read_bytes(), tls.cert.read_bytes())],
        root_certificates=tls.client_ca.read_bytes() if tls.client_ca else None,
        require_client_auth=tls.client_ca is not None,
    )
