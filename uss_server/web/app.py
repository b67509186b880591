"""Serves the live map over HTTP. The page itself is public and empty; all that it shows needs a token."""

import asyncio
import gzip
import hashlib
import math
import ssl
from collections.abc import Awaitable, Callable
from functools import partial

import grpc
import orjson
from aiohttp import web

from core.errors import AirlaneError, InvalidInput, WrongState
from core.formats.fields import Members, as_object
from uss_server.errors import ServiceError, to_service_error
from uss_server.logs import http_log
from uss_server.web.actions import Actions
from uss_server.web.page import page, to_json
from uss_server.web.scene import Json
from uss_server.web.views import UssCalls, Views

MAX_BODY_BYTES = 256 * 2**10
_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY", "Referrer-Policy": "no-referrer"}
_STATUSES = {
    grpc.StatusCode.INVALID_ARGUMENT: 400,
    grpc.StatusCode.OUT_OF_RANGE: 400,
    grpc.StatusCode.UNAUTHENTICATED: 401,
    grpc.StatusCode.PERMISSION_DENIED: 403,
    grpc.StatusCode.NOT_FOUND: 404,
    grpc.StatusCode.ALREADY_EXISTS: 409,
    grpc.StatusCode.ABORTED: 409,
    grpc.StatusCode.FAILED_PRECONDITION: 409,
    grpc.StatusCode.RESOURCE_EXHAUSTED: 429,
    grpc.StatusCode.CANCELLED: 499,
    grpc.StatusCode.UNIMPLEMENTED: 501,
    grpc.StatusCode.UNAVAILABLE: 503,
    grpc.StatusCode.DEADLINE_EXCEEDED: 504,
}
"""Any other code is a fault of the server, 500."""


class WebServer:
    """The running page. `port` is the one in use, even if 0 was asked for."""

    def __init__(self, runner: web.AppRunner) -> None:
        self._runner = runner
        self.port: int = runner.addresses[0][1]

    async def close(self) -> None:
        await self._runner.cleanup()


async def start_web(host: str, port: int, service: UssCalls, *, tls: ssl.SSLContext | None = None) -> WebServer:
    views = Views(service)
    handlers, actions = _Handlers(await asyncio.to_thread(page), views), Actions(service, views)
    app = web.Application(client_max_size=MAX_BODY_BYTES)
    app.router.add_get("/", handlers.document)
    app.router.add_post(f"/api/{{view:{'|'.join(Views.NAMES)}}}", handlers.view)
    for name in Actions.NAMES:
        app.router.add_post(f"/api/{name}", partial(_answer, getattr(actions, name)))
    runner = web.AppRunner(app, access_log=None, logger=http_log, shutdown_timeout=2.0, handler_cancellation=True)
    await runner.setup()
    try:
        await web.TCPSite(runner, host.strip("[]"), port, ssl_context=tls).start()
    except OSError as error:
        await runner.cleanup()
        raise AirlaneError(f"cannot serve the map on {host}:{port}: {error.strerror or error}") from None
    return WebServer(runner)


class _Handlers:
    def __init__(self, document: bytes, views: Views) -> None:
        self._document = document
        self._packed = gzip.compress(document, compresslevel=1)
        self._tag = f'W/"{hashlib.sha256(document).hexdigest()[:20]}"'
        self._views = views

    async def document(self, request: web.Request) -> web.Response:
        headers = {**_HEADERS, "ETag": self._tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        if request.headers.get("If-None-Match") == self._tag:
            return web.Response(status=304, headers=headers)
        body = self._document
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = self._packed, "gzip"
        return web.Response(body=body, headers=headers, content_type="text/html", charset="utf-8")

    async def view(self, request: web.Request) -> web.Response:
        return await _answer(getattr(self._views, request.match_info["view"]), request)


async def _answer(handle: Callable[[Members, str], Awaitable[Json]], request: web.Request) -> web.Response:
    """The token comes only in a header, never in a cookie or a URL, so no other site can borrow it."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip() or not token.isascii():
        return _failure(ServiceError(grpc.StatusCode.UNAUTHENTICATED, "a token is needed"))
    try:
        ask = as_object(orjson.loads(await request.read() or b"{}"), "body")
        return _json(await handle(ask, token.strip()), 200)
    except orjson.JSONDecodeError:
        return _failure(ServiceError(grpc.StatusCode.INVALID_ARGUMENT, "body: is not valid JSON"))
    except (ServiceError, InvalidInput, WrongState) as error:
        return _failure(to_service_error(error))


def _failure(error: ServiceError) -> web.Response:
    """`code` is gRPC's, which tells apart the failures that share a status."""
    response = _json({"error": error.message, "code": error.code.name}, _STATUSES.get(error.code, 500))
    if error.retry_after_s is not None:
        response.headers["Retry-After"] = str(math.ceil(error.retry_after_s))
    return response


def _json(data: object, status: int) -> web.Response:
    headers = {**_HEADERS, "Cache-Control": "no-store"}
    return web.Response(body=to_json(data), status=status, headers=headers, content_type="application/json")
