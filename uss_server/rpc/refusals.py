"""ReportRefusal: orders that an operator's agent refused enter the history and the statistics."""

from functools import partial

from core.flights import FlightKey, Rejection
from core.repeats import IdReused
from core.requests import check_id, check_text
from core.wire.flights import decode_refusal
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import decode_request
from uss_server.rpc.bookings import MAX_ATTEMPTS, digest_of
from uss_server.rpc.context import HandlerContext
from uss_server.store.batch import Batch
from uss_server.store.operators import Operator


async def report_refusal(
    context: HandlerContext, caller: Operator, ask: pb.ReportRefusalRequest
) -> pb.ReportRefusalResponse:
    check_id("id", ask.id)
    check_text("order_digest", ask.order_digest)
    rejection = decode_refusal(ask.rejection)
    ask.DiscardUnknownFields()
    ask.request.id = ask.id
    if ask.request != flights_pb2.GroupRequest(id=ask.id):
        decode_request(ask.request)
    key, digest = FlightKey(caller.name, ask.id), f"order:{ask.order_digest}" if ask.order_digest else digest_of(ask)
    decide = partial(_record, key=key, asked=ask.request, rejection=rejection, digest=digest)
    return await context.writer.decide(caller.name, decide, size_bytes=ask.ByteSize(), key=key)


def _record(
    batch: Batch, *, key: FlightKey, asked: flights_pb2.GroupRequest, rejection: Rejection, digest: str
) -> pb.ReportRefusalResponse:
    past = batch.history(key)
    if any(answer.approved for answer in past.bookings):
        raise IdReused(f"id: {key.id} was already used for a different request")
    if digest in past.refusals or len(past.refusals) >= MAX_ATTEMPTS:
        return pb.ReportRefusalResponse(repeated=True)
    batch.record_refusal(key.operator, asked, rejection, digest=digest)
    return pb.ReportRefusalResponse()
