"""Calls to the live map's routes, and orders that its list shows."""

import json
import urllib.error
import urllib.request
from email.message import Message
from typing import Any, NamedTuple

from core.requests import Deadline
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from tests.support.uss_calls import booking


class HttpAnswer(NamedTuple):
    status: int
    body: Any
    headers: Message


def post(uss, route, token, body=None):
    """`body` is JSON's value, or its bytes."""
    data = body if isinstance(body, bytes) else json.dumps(body or {}).encode()
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = urllib.request.Request(f"{uss.server.web_url.rstrip('/')}/api/{route}", data, headers)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        is_json = response.headers.get_content_type() == "application/json"
        return HttpAnswer(response.status, json.load(response) if is_json else response.read(), response.headers)


def refuse(stub, id, message):
    """As an agent does that refuses an order by itself."""
    rejection = flights_pb2.Rejection(reason=flights_pb2.REASON_BATTERY, message=message)
    stub.ReportRefusal(pb.ReportRefusalRequest(id=id, rejection=rejection))


def book_at_third_attempt(stub, id, *trip, **fields):
    """As for a delivery whose first two cases are rejected."""
    for attempt, seconds in enumerate((1, 2, 3600)):
        ask = booking(id, *trip, order_digest=id, attempt=str(attempt), deadlines=(Deadline(1, seconds),), **fields)
        assert stub.ComputePath(ask).HasField("flight") == (attempt == 2)
