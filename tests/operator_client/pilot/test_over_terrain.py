"""The pilot on a hillside, with a real USS and a MAVLink stand-in."""

import pytest

from core.flights import FlightState
from core.requests import Group, Stop
from operator_client.pilot.preflight import CannotFly
from tests.support.pilot import PilotBench, junction


@pytest.mark.parametrize(("slope", "stop_s"), [(0.15, 20), (-0.15, 5)])
def test_it_keeps_its_true_height_and_lands_gently_above_and_below_home(tmp_path, slope, stop_s):
    with PilotBench(tmp_path, slope) as bench:
        bench.book(Group((junction(1),), Stop.LAND, stop_s), to=(0.5, 0))
        bench.fly()
        assert bench.is_inside_envelope()
        assert bench.is_parked_at(junction(0.5))
        assert bench.events() == ["approved", "activated", "ended"]
        assert bench.aircraft.hardest_touchdown_mps < 0.7


@pytest.mark.parametrize("map_error_m", [-6, 2])
def test_it_finds_ground_that_is_not_where_the_map_has_it(tmp_path, map_error_m):
    with PilotBench(tmp_path, 0.15, map_error_m) as bench:
        bench.book(to=(2, 0))
        bench.fly()
        assert bench.is_parked_at(junction(2))
        assert bench.operator.flight("a").state is FlightState.ENDED
        assert bench.aircraft.hardest_touchdown_mps < 0.7


def test_the_fence_counts_from_home(tmp_path):
    with PilotBench(tmp_path, 0.15) as bench:
        top_m = bench.book(to=(2, 0)).plan.sorties[0][:, 3].max()
        bench.aircraft.parameters |= {"FENCE_ENABLE": 1, "FENCE_ALT_MAX": top_m + 10}
        with pytest.raises(CannotFly, match="FENCE_ALT_MAX"):
            bench.fly()
