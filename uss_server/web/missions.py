"""A flight's mission files for download, with the notices and the refusals of `airlane export`."""

from core.airspace.city import MapSettings
from core.errors import WrongState
from core.formats.export import (
    Format,
    encode_mission,
    format_notices,
    mission_file_name,
    mission_notices,
    sortie_endings,
    why_left_out,
)
from core.formats.flights import FlightRecord
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.building import flight_missions
from core.formats.missions.notices import general_notices
from uss_server.web.scene import Json


def missions_json(
    record: FlightRecord, format: Format, settings: MapSettings, autopilot: Autopilot | None, *, wait_for_start: bool
) -> Json:
    """With an autopilot there is a file for each sortie. Raises `WrongState` for a flight that is not to be flown."""
    if why := why_left_out(record, format):
        raise WrongState(f"the flight {record.id!r} {why}")
    missions = flight_missions(record, autopilot, wait_for_start=wait_for_start)
    notices = [*mission_notices(record, missions=missions), *general_notices([record], autopilot)]
    notices += format_notices([record], format, settings)
    files = [
        {
            "name": mission_file_name(record.id, ending) + format.suffix,
            "text": encode_mission(mission, format, settings).decode(),
        }
        for ending, mission in zip(sortie_endings(missions), missions, strict=True)
    ]
    return {"files": files, "notices": notices, "version": record.version}
