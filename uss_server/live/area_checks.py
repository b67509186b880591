"""What any area must satisfy, whatever else is in the airspace. The rules are ASTM F3548's."""

import math

from core import limits
from core.errors import InvalidInput, WrongState
from core.flights import FlightState
from core.formats.times import iso_time
from core.intents import Intent
from core.volumes import check_volume
from core.zones import corner_count

NOMINAL = (FlightState.ACCEPTED, FlightState.ACTIVATED)
ACTIVATION_LEAD_S = 300.0
"""Nothing displaces an activated area, so it cannot be activated longer than this before it begins."""

_IN_USE = (FlightState.ACTIVATED, FlightState.NONCONFORMING, FlightState.CONTINGENT)
_NEXT_STATES = {
    None: NOMINAL,
    FlightState.ACCEPTED: (FlightState.ACCEPTED, *_IN_USE),
    FlightState.ACTIVATED: _IN_USE,
    FlightState.NONCONFORMING: _IN_USE,
    FlightState.CONTINGENT: (FlightState.CONTINGENT,),
}


def check_intent(intent: Intent, now_s: float) -> None:
    """Raise `InvalidInput` for the first field that cannot be used."""
    volumes = intent.all_volumes
    if intent.is_constraint or not abs(intent.priority) < 2**31:
        raise InvalidInput("priority", "must be an integer of 32 bits")
    if intent.state in NOMINAL and intent.off_nominal_volumes:
        raise InvalidInput("off_nominal_volumes", f"must be empty while the area is {intent.state}")
    if not 1 <= len(volumes) <= limits.MAX_AREA_VOLUMES:
        raise InvalidInput("volumes", f"an area has 1 to {limits.MAX_AREA_VOLUMES} volumes, not {len(volumes):,}")
    if (corners := sum(corner_count(volume.area) for volume in volumes)) > limits.MAX_AREA_VERTICES:
        raise InvalidInput("volumes", f"has {corners:,} vertices, the limit is {limits.MAX_AREA_VERTICES:,}")
    for index, volume in enumerate(volumes):
        check_volume(volume, field := f"volumes[{index}]")
        if not (math.isfinite(volume.upper_m - volume.lower_m) and volume.start_s >= 0):
            raise InvalidInput(field, "needs a floor, a ceiling and a start")
        if volume.lower_m < limits.LOWEST_AREA_M or volume.upper_m > limits.HIGHEST_AREA_M:
            raise InvalidInput(field, f"heights must be from {limits.LOWEST_AREA_M:,g} to {limits.HIGHEST_AREA_M:,g} m")
        if volume.end_s > limits.LATEST_TIME_S:
            raise InvalidInput(field, "needs an end before the year 10000")
    if (ahead_s := min(volume.start_s for volume in volumes) - now_s) > limits.HORIZON_S:
        days, most = ahead_s / 86_400, limits.HORIZON_S / 86_400
        raise InvalidInput("start", f"is {days:,.1f} days ahead; bookings open {most:g} days ahead")


def check_step(area_id: str, old: FlightState | None, intent: Intent, now_s: float) -> None:
    """Raise `WrongState` unless an area in the `old` state, or a new one, may become this."""
    if intent.state not in _NEXT_STATES[old]:
        raise WrongState(f"area {area_id} is {old or 'new'}, and cannot become {intent.state}")
    first_s = min(volume.start_s for volume in intent.all_volumes) - ACTIVATION_LEAD_S
    if intent.state is FlightState.ACTIVATED and now_s < first_s:
        raise WrongState(f"with these times, area {area_id} cannot be active before {iso_time(first_s)}")
