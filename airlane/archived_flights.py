"""Lets commands that read flights files read the USS's archives too."""

from pathlib import Path

from core.formats.flights import FlightRecord, from_flight, read_flights

_GZIP = b"\x1f\x8b"


def read_flights_or_archive(path: Path) -> list[FlightRecord]:
    """Of an archive, the flights that ended, as `export` had them from the server."""
    if not _is_archive(path):
        return read_flights(path)
    from core.wire.flights import decode_flight
    from core.wire.generated.flights_pb2 import FLIGHT_STATE_ENDED
    from uss_server.store.archive.files import read_messages

    flights = (event.flight for event in read_messages(path))
    return [from_flight(decode_flight(flight)) for flight in flights if flight.state == FLIGHT_STATE_ENDED]


def _is_archive(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            if file.read(len(_GZIP)) != _GZIP:
                return False
    except OSError:
        return False
    from uss_server.store.archive.files import read_header

    return read_header(path) is not None
