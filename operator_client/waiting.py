"""Transports that tell their owner when a call has to wait for the USS."""

import re
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import grpc
from google.protobuf.message import Message

from operator_client.transport import AsyncTransport, BlockingTransport, Response, Tls, Transport

FIRST_ANSWER_S = 3.0
"""An address that swallows packets refuses nothing, so the first call is taken to be waiting after this long."""
_ADDRESS_FIRST = re.compile(r"^ipv[46]:\S+ ")


class _Reporting(Transport):
    """Calls `on_wait` with the cause once every replica has failed: once for an outage, however many calls meet it."""

    def __init__(
        self,
        server: str | Sequence[str],
        token: str,
        tls: Tls | None,
        timeout_s: float,
        retry_s: float,
        on_wait: Callable[[str], None],
    ) -> None:
        super().__init__(server, token, tls, timeout_s, retry_s)
        self._on_wait = on_wait
        self._has_called = False
        self._quiet_until_s = 0.0

    async def call(self, method: str, request: Message, response: type[Response]) -> Response:
        timer = None
        if not self._has_called:
            self._has_called, timer = True, threading.Timer(FIRST_ANSWER_S, self._report, ["no answer yet"])
            timer.daemon = True
            timer.start()
        try:
            answer = await super().call(method, request, response)
        finally:
            if timer is not None:
                timer.cancel()
        self._quiet_until_s = 0.0
        return answer

    async def _recover(self, error: grpc.RpcError, replica: int, retry: Any) -> None:
        failures = retry.failures
        await super()._recover(error, replica, retry)
        if failures < len(self._targets) == retry.failures:
            self._report(_ADDRESS_FIRST.sub("", self._why(error.details() or "")))

    def _report(self, cause: str) -> None:
        with self._lock:
            if (now_s := time.monotonic()) < self._quiet_until_s:
                return
            self._quiet_until_s = now_s + self._retry_s
        self._on_wait(cause)


class ReportingAsyncTransport(_Reporting, AsyncTransport):
    pass


class ReportingBlockingTransport(_Reporting, BlockingTransport):
    pass
