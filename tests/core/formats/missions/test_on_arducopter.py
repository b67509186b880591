"""Exported missions, uploaded to ArduCopter's own simulator and flown with stock parameters."""

import math
from dataclasses import replace

import numpy as np
from typer.testing import CliRunner

from airlane.cli.main import app
from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings
from core.formats.flights import flight_line
from core.formats.mission_out import encode_plan_file
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.building import flight_missions
from core.geo import Position
from core.maps.sources import build_map
from core.planning.planner import Planner
from tests.support.ardupilot import ArduCopter, in_private_network
from tests.support.files import saved
from tests.support.ground_station import GroundStation
from tests.support.shared import shared
from tests.support.sorties import over_hills
from tests.support.surveys import HOVER_S, grid_survey, lateness_s, survey

PLACES = [
    Position(25.7741, -80.1936),
    Position(25.7762, -80.1921),
    Position(25.7751, -80.1954),
    Position(25.7732, -80.1945),
]


def delayed(record, by_s):
    visits = tuple(replace(x, arrive_s=x.arrive_s + by_s, depart_s=x.depart_s + by_s) for x in record.visits)
    return replace(
        record, sorties=tuple(sortie + np.array([by_s, 0, 0, 0]) for sortie in record.sorties), visits=visits
    )


@in_private_network
def test_miami_missions_start_by_themselves_and_stay_inside_the_envelope_and_the_stated_margin(tmp_path):
    city = build_map(shared("maps/miami.osm"), MapSettings.for_aircraft(MULTICOPTER)).city
    record = survey(Planner(Airspace(city)), PLACES, time_margin_s=10)
    assert len(record.sorties) == 2 and record.sorties[0][:, 3].max() == 45
    with ArduCopter(tmp_path, Position(*record.sorties[0][0, 1:3]), speedup=30) as copter:
        station = GroundStation(copter)
        station.use_autopilot_clock()
        record = delayed(record, math.ceil(station.utc_s + 30 - record.sorties[0][0, 0]))
        options = ["--autopilot", "ardupilot", "--wait-for-start", "--out", str(tmp_path / "missions")]
        said = CliRunner().invoke(app, ["export", str(saved(tmp_path, flight_line(record))), *options]).stderr
        for path, sortie in zip(sorted((tmp_path / "missions").iterdir()), record.sorties, strict=True):
            station.fly(path, sortie[0, 0] - 3)
        flown = station.true_track()
        station.close()
    margin_s = max(mission.margin_s for mission in flight_missions(record, Autopilot.ARDUPILOT))
    assert f"needs a time margin of {margin_s:.0f} s on stock ArduCopter; the booking has 10 s" in said
    airborne = flown[flown[:, 3] > 0.2]
    for track, sortie in zip(
        np.split(airborne, np.flatnonzero(np.diff(airborne[:, 0]) > 10) + 1), record.sorties, strict=True
    ):
        late_s = lateness_s(track, sortie, 5, 2.5)
        print(f"{late_s.min():.1f} to {late_s.max():.1f} s late, with a margin of {margin_s:.0f} s")
        assert np.abs(late_s).max() <= margin_s
        assert 0 < track[0, 0] - sortie[0, 0] < 3
        assert np.isfinite(lateness_s(track, sortie, 3, 2.5)).all()
        assert Position(*track[-1, 1:3]).distance_m(Position(*sortie[-1, 1:3])) < 1
    spot = Position(
        *(np.interp(record.visits[1].depart_s, record.sorties[0][:, 0], x) for x in record.sorties[0].T[1:3])
    )
    hovering = [row[0] for row in airborne if spot.distance_m(Position(*row[1:3])) < 1 and abs(row[3] - 30) < 2.5]
    assert max(hovering) - min(hovering) >= HOVER_S


@in_private_network
def test_a_mission_over_hills_keeps_the_plans_height_above_sea_level(tmp_path):
    """The simulator's ground is level, so the flight is judged down to the map's landing spot, 32 m above home."""
    record = over_hills(grid_survey())
    mission, sortie = flight_missions(record, Autopilot.ARDUPILOT)[0], record.true_sorties[0]
    with ArduCopter(tmp_path, mission.home, speedup=30) as copter:
        station = GroundStation(copter)
        station.set_parameter("BARO_GND_TEMP", 15)
        station.fly(saved(tmp_path, encode_plan_file(mission), "hills.plan"), mission.start_s)
        flown = station.true_track() + np.array([0, 0, 0, mission.home_amsl_m])
        station.close()
    flown = flown[: np.flatnonzero(flown[:, 3] > sortie[-1, 3])[-1]]
    flown = flown[flown[:, 3] > mission.home_amsl_m + 0.2]
    late_s = lateness_s(flown, sortie, 5, 2.5)
    up_m = next(up_m for up_m in np.arange(0.1, 9, 0.1) if np.isfinite(lateness_s(flown[::5], sortie, 5, up_m)).all())
    print(
        f"{late_s.min():.1f} to {late_s.max():.1f} s late, of {mission.margin_s:.0f} s; within {up_m:.1f} m in height"
    )
    assert np.abs(late_s).max() <= mission.margin_s
    assert up_m < 1.5
