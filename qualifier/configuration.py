"""The qualifier's configuration. InterUSS's own name hosts elsewhere, so none of them is used."""

from dataclasses import dataclass
from typing import Any

from core.geo import Position

VALIDATION = "scenarios.astm.utm.FlightIntentValidation"
EQUAL_PRIORITY = "scenarios.astm.utm.ConflictEqualPriorityNotPermitted"
HIGHER_PRIORITY = "scenarios.astm.utm.ConflictHigherPriority"
DATA_EXCHANGE = "scenarios.astm.utm.data_exchange_validation.GetOpResponseDataValidationByUSS"
PREPARATION = "scenarios.astm.utm.PrepareFlightPlanners"
"""Tests the status and the clearing of an area, and that no intent is left in the DSS."""
SCENARIOS = (VALIDATION, EQUAL_PRIORITY, HIGHER_PRIORITY, DATA_EXCHANGE, PREPARATION)

_SCOPES = (
    "interuss.flight_planning.direct_automated_test",
    "interuss.flight_planning.plan",
    "utm.strategic_coordination",
    "utm.conformance_monitoring_sa",
)
_FLIGHTS = ("invalid_flight_intents", "conflicting_flights", "non_conflicting")


@dataclass(frozen=True)
class Participant:
    name: str
    url: str


def configuration(
    dss_url: str, tested: Participant, peer: Participant, place: Position, *, raised_m: float, swap_roles: bool
) -> dict[str, Any]:
    """The test flights are moved to `place`. With `swap_roles` the peer is the one tested in the two conflicts."""
    resources = {
        "auth": {
            "resource_type": "resources.communications.AuthAdapterResource",
            "specification": {"environment_variable_containing_auth_spec": "AUTH_SPEC", "scopes_authorized": _SCOPES},
        },
        "dss": _client("astm.f3548.v21.DSSInstanceResource", participant_id="stand_in_dss", base_url=dss_url),
        "tested": _client("flight_planning.FlightPlannerResource", flight_planner=_planner(tested)),
        "peer": _client("flight_planning.FlightPlannerResource", flight_planner=_planner(peer)),
        "both": _client("flight_planning.FlightPlannersResource", flight_planners=[_planner(tested), _planner(peer)]),
        "mock": _client(
            "interuss.mock_uss.client.MockUSSResource", participant_id=peer.name, mock_uss_base_url=peer.url
        ),
    } | {name: _flights(name, place, raised_m) for name in _FLIGHTS}
    conflict = dict(
        zip(("tested_uss", "control_uss"), ("peer", "tested") if swap_roles else ("tested", "peer"), strict=True)
    )
    invalid, conflicting, apart = _FLIGHTS
    needs = {
        VALIDATION: {"tested_uss": "tested", "flight_intents": invalid},
        EQUAL_PRIORITY: conflict | {"flight_intents": conflicting},
        HIGHER_PRIORITY: conflict | {"flight_intents": conflicting},
        DATA_EXCHANGE: {"tested_uss": "tested", "mock_uss": "mock", "flight_intents": apart},
        PREPARATION: {
            "flight_planners": "both",
            "flight_intents": invalid,
            "flight_intents2": conflicting,
            "flight_intents3": apart,
        },
    }
    suite = {
        "name": "Strategic coordination",
        "resources": {name: resource["resource_type"] for name, resource in resources.items()},
        "actions": [
            {
                "test_scenario": {"scenario_type": name, "resources": needs[name] | {"dss": "dss"}},
                "on_failure": "Continue",
            }
            for name in SCENARIOS
        ],
    }
    run = {
        "resources": {"resource_declarations": resources},
        "action": {"test_suite": {"suite_definition": suite, "resources": {name: name for name in resources}}},
        "execution": {"stop_when_resource_not_created": True},
    }
    return {"v1": {"test_run": run, "artifacts": {"raw_report": {"redact_access_tokens": True}}}}


def _client(kind: str, **specification: object) -> dict[str, Any]:
    return {
        "resource_type": f"resources.{kind}",
        "dependencies": {"auth_adapter": "auth"},
        "specification": specification,
    }


def _planner(participant: Participant) -> dict[str, str]:
    return {"participant_id": participant.name, "v1_base_url": f"{participant.url}/flight_planning/v1"}


def _flights(name: str, place: Position, raised_m: float) -> dict[str, Any]:
    move = {"degrees_north": place.lat, "degrees_east": place.lon, "meters_up": raised_m}
    return {
        "resource_type": "resources.flight_planning.FlightIntentsResource",
        "specification": {
            "file": {"path": f"file://./monitoring/uss_qualifier/test_data/flight_intents/standard/{name}.yaml"},
            "transformations": [{"relative_translation": move}],
        },
    }
