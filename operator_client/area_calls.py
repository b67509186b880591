"""The RPCs on area bookings, in terms of core values."""

from collections.abc import AsyncGenerator, Iterable

from core.area_bookings import AreaBooking, AreaRequest
from core.flights import FlightState, Rejection
from core.wire.areas import decode_area, encode_area_request
from core.wire.enums import STATES
from core.wire.flights import decode_rejection
from core.wire.generated import uss_pb2 as pb
from operator_client.transport import Transport


class AreaCalls:
    """The part of `Calls` that is about areas."""

    _transport: Transport

    async def book_area(self, request: AreaRequest, *, dry_run: bool = False) -> AreaBooking | Rejection:
        """Hold volumes off the lanes for a time. A repeat gets the area as it stands now, which may be over."""
        ask = pb.BookAreaRequest(request=encode_area_request(request), dry_run=dry_run)
        return _outcome(await self._transport.call("BookArea", ask, pb.BookAreaResponse))

    async def change_area(
        self, request: AreaRequest, *, version: int, dry_run: bool = False
    ) -> AreaBooking | Rejection:
        """Give the area `request.id` other volumes, times or a priority. If that is rejected, the old ones stand."""
        ask = pb.ChangeAreaRequest(request=encode_area_request(request), version=version, dry_run=dry_run)
        return _outcome(await self._transport.call("ChangeArea", ask, pb.ChangeAreaResponse))

    async def activate_area(self, id: str, *, version: int = 0) -> AreaBooking | Rejection:
        """Declare an area in use. A rejection says what has come over it: do not fly then."""
        ask = pb.ActivateAreaRequest(id=id, version=version)
        return _outcome(await self._transport.call("ActivateArea", ask, pb.ActivateAreaResponse))

    async def end_area(self, id: str, *, operator: str = "", version: int = 0) -> AreaBooking:
        """Free an area in which nothing flies. It is cancelled if it had not begun, and otherwise ended."""
        ask = pb.EndAreaRequest(id=id, operator=operator, version=version)
        return decode_area((await self._transport.call("EndArea", ask, pb.EndAreaResponse)).area)

    async def area(self, id: str, *, operator: str = "") -> AreaBooking:
        """An area's current version."""
        ask = pb.GetAreaRequest(id=id, operator=operator)
        return decode_area((await self._transport.call("GetArea", ask, pb.GetAreaResponse)).area)

    async def areas(
        self, *, operator: str = "", states: Iterable[FlightState] = (), page_size: int = 1_000
    ) -> AsyncGenerator[AreaBooking, None]:
        """All areas that this token may see, in the order they were booked."""
        ask = pb.ListAreasRequest(operator=operator, states=map(STATES.encode, states), page_size=page_size)
        while True:
            page = await self._transport.call("ListAreas", ask, pb.ListAreasResponse)
            for area in page.areas:
                yield decode_area(area)
            if not page.next_page_token:
                return
            ask.page_token = page.next_page_token


def _outcome(answer: pb.BookAreaResponse | pb.ChangeAreaResponse | pb.ActivateAreaResponse) -> AreaBooking | Rejection:
    return decode_area(answer.area) if answer.HasField("area") else decode_rejection(answer.rejection)
