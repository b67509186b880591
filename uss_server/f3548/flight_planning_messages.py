"""The messages of InterUSS's flight-planning test interface, in terms of area bookings."""

from dataclasses import dataclass
from typing import Any

from uas_standards.interuss.automated_testing.flight_planning.v1.api import (
    AdvisoryInclusion,
    ExecutionStyle,
    FlightPlanStatus,
    PlanningActivityResult,
)

from core.area_bookings import AreaBooking
from core.flights import FlightState
from core.formats.fields import Members, as_choice, as_integer, as_object, as_text
from core.formats.times import iso_time
from core.formats.volumes import volumes_from_json
from core.intents import Intent, Volume4D
from core.requests import check_id
from core.wire.generated import flights_pb2 as pb
from uss_server.live.area_conflicts import GIVES_WAY

_STYLES = {style.value.lower(): style for style in ExecutionStyle}
_USAGE_STATES = {"planned": FlightState.ACCEPTED, "inuse": FlightState.ACTIVATED, "closed": FlightState.ENDED}
_STATES_IN_USE = {
    "nominal": FlightState.ACTIVATED,
    "notspecified": FlightState.ACTIVATED,
    "offnominal": FlightState.NONCONFORMING,
    "contingent": FlightState.CONTINGENT,
}
_STATUSES = {
    FlightState.ACCEPTED: FlightPlanStatus.Planned,
    FlightState.ACTIVATED: FlightPlanStatus.OkToFly,
    FlightState.NONCONFORMING: FlightPlanStatus.OffNominal,
    FlightState.CONTINGENT: FlightPlanStatus.OffNominal,
}


@dataclass(frozen=True, slots=True)
class FlightPlanUpsert:
    request_id: str
    style: ExecutionStyle
    state: FlightState
    volumes: tuple[Volume4D, ...]
    priority: int

    @property
    def is_nominal(self) -> bool:
        return self.state in (FlightState.ACCEPTED, FlightState.ACTIVATED)

    def intent(self, current: AreaBooking | None) -> Intent:
        """A nonconforming aircraft may yet return to its volumes, so it keeps them. A contingent one will not."""
        if self.is_nominal:
            return Intent(self.volumes, (), self.priority, self.state)
        kept = current.intent.volumes if current and self.state is FlightState.NONCONFORMING else ()
        return Intent(kept, self.volumes, self.priority, self.state)


def read_upsert(body: Members, *, ground_wgs84_m: float) -> FlightPlanUpsert:
    """What Airlane has no use for, such as telemetry and the operator's papers, is passed over."""
    check_id("request_id", request_id := as_text(body.get("request_id"), "request_id"))
    plan = as_object(body.get("flight_plan"), "flight_plan")
    basic = as_object(plan.get("basic_information"), at := "flight_plan.basic_information")
    state = as_choice(basic.get("usage_state"), f"{at}.usage_state", _USAGE_STATES)
    in_use = as_choice(basic.get("uas_state") or "nominal", f"{at}.uas_state", _STATES_IN_USE)
    priority = as_object(plan.get("astm_f3548_21") or {}, "flight_plan.astm_f3548_21").get("priority")
    return FlightPlanUpsert(
        request_id,
        as_choice(body.get("execution_style"), "execution_style", _STYLES),
        in_use if state is FlightState.ACTIVATED else state,
        volumes_from_json(basic.get("area"), f"{at}.area", ground_wgs84_m=ground_wgs84_m),
        0 if priority is None else as_integer(priority, "flight_plan.astm_f3548_21.priority"),
    )


def planning_answer(result: PlanningActivityResult, area: AreaBooking | None, notes: str = "") -> dict[str, Any]:
    """`area` is the plan as it stands afterwards."""
    status = _STATUSES.get(area.state, FlightPlanStatus.Closed) if area else FlightPlanStatus.NotPlanned
    advisory = f"the area meets {', '.join(area.conflicts)}" if area and area.conflicts else ""
    advised = (
        AdvisoryInclusion.AtLeastOneAdvisoryOrCondition if advisory else AdvisoryInclusion.NoAdvisoriesOrConditions
    )
    answer = {"planning_result": result.value, "flight_plan_status": status.value, "includes_advisories": advised.value}
    return answer | {"notes": notes or advisory} if notes or advisory else answer


def user_notification(event: pb.Event) -> dict[str, Any]:
    """An event of an area is what its operator would see on the stream of events."""
    conflicts = len(event.area.conflicts) + (GIVES_WAY in event.detail)
    return {
        "observed_at": {"value": iso_time(event.time_s), "format": "RFC3339"},
        "message": f"{event.flight_id}: {event.detail or 'booked'}",
        "conflicts": ("None", "Single", "Multiple")[min(conflicts, 2)],
    }
