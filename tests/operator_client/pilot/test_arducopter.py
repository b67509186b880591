"""ArduCopter's own simulator, at real speed. These skip unless AIRLANE_ARDUCOPTER names it."""

import pytest

from core.geo import Position
from tests.support.ardupilot import ArduCopter, in_private_network


@in_private_network
def test_the_simulator_stands_at_its_home(tmp_path):
    home = Position(25.77, -80.19)
    with ArduCopter(tmp_path, home, speedup=10) as copter:
        assert copter.true_track()[-1, 1:] == pytest.approx([home.lat, home.lon, 0], abs=1e-6)
