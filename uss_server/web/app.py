"""Serves the live map over HTTP. The page itself is public and empty; all that it shows needs a token."""

import asyncio
import gzip
import hashlib
import logging
import ssl

import grpc
import orjson
from aiohttp import web

from core.errors import AirlaneError, InvalidInput
from core.formats.fields import as_object
from uss_server.errors import ServiceError
from uss_server.web.page import page, to_json
from uss_server.web.views import UssCalls, Views

MAX_BODY_BYTES = 256 * 2**10
_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY", "Referrer-Policy": "no-referrer"}
_STATUSES = {
    grpc.StatusCode.INVALID_ARGUMENT: 400,
    grpc.StatusCode.UNAUTHENTICATED: 401,
    grpc.StatusCode.PERMISSION_DENIED: 403,
    grpc.StatusCode.NOT_FOUND: 404,
    grpc.StatusCode.RESOURCE_EXHAUSTED: 429,
    grpc.StatusCode.UNAVAILABLE: 503,
}


class _WithoutRequestText(logging.Filter):
    """aiohttp's errors about malformed requests quote them, and the quoted line may hold a token."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[0]:
            record.msg, record.args = f"web request failed: {record.exc_info[0].__name__}", ()
            record.exc_info = None
        return True


_log = logging.getLogger(__name__)
_log.addFilter(_WithoutRequestText())


class WebServer:
    """The running page. `port` is the one in use, even if 0 was asked for."""

    def __init__(self, runner: web.AppRunner) -> None:
        self._runner = runner
        self.port: int = runner.addresses[0][1]

    async def close(self) -> None:
        await self._runner.cleanup()


async def start_web(host: str, port: int, service: UssCalls, *, tls: ssl.SSLContext | None = None) -> WebServer:
    handlers = _Handlers(await asyncio.to_thread(page), Views(service))
    app = web.Application(client_max_size=MAX_BODY_BYTES)
    app.router.add_get("/", handlers.document)
    app.router.add_post(f"/api/{{view:{'|'.join(Views.NAMES)}}}", handlers.answer)
    runner = web.AppRunner(app, access_log=None, logger=_log, shutdown_timeout=2.0)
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

    async def answer(self, request: web.Request) -> web.Response:
        """The token comes only in a header, never in a cookie or a URL, so no other site can borrow it."""
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token.strip() or not token.isascii():
            return _json({"error": "a token is needed"}, 401)
        try:
            ask = as_object(orjson.loads(await request.read() or b"{}"), "body")
            return _json(await getattr(self._views, request.match_info["view"])(ask, token.strip()), 200)
        except orjson.JSONDecodeError:
            return _json({"error": "body: is not valid JSON"}, 400)
        except ServiceError as error:
            return _json({"error": error.message}, _STATUSES.get(error.code, 500))
        except InvalidInput as error:
            return _json({"error": str(error)}, 400)


def _json(data: object, status: int) -> web.Response:
    headers = {**_HEADERS, "Cache-Control": "no-store"}
    return web.Response(body=to_json(data), status=status, headers=headers, content_type="application/json")
