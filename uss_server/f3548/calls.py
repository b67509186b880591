"""One call of the standard's API, to the DSS or a peer: with a token, a time limit and a limit on the answer."""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
import orjson
from uas_standards.astm.f3548.v21.api import OPERATIONS, OperationID
from uas_standards.astm.f3548.v21.constants import Scope

from core.errors import AirlaneError
from uss_server.f3548.auth_client import TokenClient, TokenUnavailable
from uss_server.f3548.auth_http import read_answer
from uss_server.f3548.messages import MAX_BODY_BYTES
from uss_server.f3548.metrics import DssMetrics


class NoAnswer(AirlaneError):
    """The call may have taken effect all the same."""


class HttpAnswer(NamedTuple):
    status: int
    body: bytes
    authorization: str
    """The header that was sent."""


def new_session() -> aiohttp.ClientSession:
    """Callers limit their own connections: a shared limit would let one slow peer hold up the DSS's calls."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"Accept-Encoding": "identity"},
        auto_decompress=False,
    )


class ApiCalls:
    def __init__(
        self, session: aiohttp.ClientSession, tokens: TokenClient, metrics: DssMetrics, timeout_s: float
    ) -> None:
        self._session, self._tokens, self._metrics, self._timeout_s = session, tokens, metrics, timeout_s

    async def call(
        self,
        base_url: str,
        operation_id: OperationID,
        scopes: Sequence[Scope],
        body: object = None,
        *,
        max_bytes: int = MAX_BODY_BYTES,
        **path: str,
    ) -> HttpAnswer:
        """A redirect is an answer like any other, and is not followed."""
        operation, started_s, status = OPERATIONS[operation_id], time.perf_counter(), 0
        url = base_url.rstrip("/") + operation.path.format(**{name: quote(x, safe="") for name, x in path.items()})
        data = None if body is None else aiohttp.BytesPayload(orjson.dumps(body), content_type="application/json")
        try:
            async with asyncio.timeout(self._timeout_s):
                headers = await self._tokens.headers(url, *(scope.value for scope in scopes))
                request = self._session.request(operation.verb, url, data=data, headers=headers, allow_redirects=False)
                async with request as response:
                    content, status = await read_answer(response, max_bytes), response.status
        except TimeoutError:
            raise NoAnswer(f"no answer in {self._timeout_s:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise NoAnswer(f"no answer ({type(error).__name__})") from None
        except (TokenUnavailable, ValueError) as error:
            raise NoAnswer(str(error)) from None
        finally:
            self._metrics.calls.labels(operation.id, status).observe(time.perf_counter() - started_s)
        if status == 401:
            self._tokens.forget(url)
        return HttpAnswer(status, content, headers["Authorization"])
