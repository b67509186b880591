"""The table of area bookings, which points at the latest event of each."""

from collections.abc import Sequence

from sqlalchemy import Connection, delete, insert, select, update

from core.area_bookings import AreaBooking, AreaKey
from core.errors import NotFound
from core.flights import FlightState
from core.wire.areas import decode_area
from core.wire.generated import uss_pb2
from uss_server.store.history import WITHOUT_PLANS, events_between, read_head, to_message
from uss_server.store.queries import page_rows
from uss_server.store.schema import areas


class StagedAreas:
    """The versions of areas that one batch will store."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._booked: dict[AreaKey, int] = {}
        self._latest: dict[AreaKey, tuple[AreaBooking, int]] = {}

    def stage(self, area: AreaBooking, sequence: int) -> None:
        if area.version == 1:
            self._booked[area.key] = sequence
        self._latest[area.key] = area, sequence

    def latest(self, key: AreaKey) -> AreaBooking | None:
        """The last version under this key, open or not, whether staged or stored."""
        if key in self._latest:
            return self._latest[key][0]
        sequence = _latest_sequence(self._connection, key)
        return decode_area(events_between(self._connection, sequence, sequence)[0].event.area) if sequence else None

    def write(self) -> None:
        for key, (area, sequence) in self._latest.items():
            names, pointer = {"operator": key.operator, "id": key.id}, {"state": area.state.value, "sequence": sequence}
            if key in self._booked:
                self._connection.execute(delete(areas).filter_by(**names))
                self._connection.execute(insert(areas).values(first_sequence=self._booked[key], **names, **pointer))
            else:
                self._connection.execute(update(areas).filter_by(**names).values(**pointer))


def no_area(key: AreaKey) -> NotFound:
    return NotFound(f"{key.operator} has no area {key.id}")


def get_area(connection: Connection, key: AreaKey) -> uss_pb2.GetAreaResponse:
    if not (sequence := _latest_sequence(connection, key)):
        raise no_area(key)
    return uss_pb2.GetAreaResponse(area=events_between(connection, sequence, sequence)[0].event.area)


def list_areas(
    connection: Connection, *, operator: str, states: Sequence[FlightState], after: int, count: int
) -> uss_pb2.ListAreasResponse:
    """The areas booked after event `after`. An empty `operator` means everyone."""
    response = uss_pb2.ListAreasResponse(cursor=read_head(connection).sequence)
    query = select(areas.c.first_sequence, areas.c.sequence).where(areas.c.first_sequence > after)
    if operator:
        query = query.where(areas.c.operator == operator)
    if states:
        query = query.where(areas.c.state.in_([state.value for state in states]))
    pointers = connection.execute(query.order_by(areas.c.first_sequence).limit(count + 1)).all()
    rows, _ = page_rows(connection, WITHOUT_PLANS, [pointer.sequence for pointer in pointers[:count]], with_plans=False)
    response.areas.extend(to_message(row).area for row in rows)
    if len(rows) < len(pointers):
        response.next_page_token = str(pointers[len(rows) - 1].first_sequence)
    return response


def _latest_sequence(connection: Connection, key: AreaKey) -> int:
    """0 if there is no such area."""
    return int(connection.scalar(select(areas.c.sequence).filter_by(operator=key.operator, id=key.id)) or 0)
