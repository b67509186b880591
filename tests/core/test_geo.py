import numpy as np
import pytest
from pyproj import Geod

from core.geo import LocalFrame, Position


@pytest.mark.parametrize("origin", [(25.77, -80.19), (-16.8, 179.999), (78.2, 12.0), (89.99, 0.0), (0.0, -78.0)])
def test_frame_is_in_true_metres_and_never_overstates_a_distance(origin):
    frame, points = LocalFrame(Position(*origin)), np.random.default_rng(1).uniform(-20_000, 20_000, (50, 2))
    lat, lon = frame.to_degrees(points).T
    assert frame.to_metres(lat, lon) == pytest.approx(points, abs=1e-6)
    assert np.array([frame.east_north(Position(*place)) for place in zip(lat, lon, strict=True)]) == pytest.approx(
        points, abs=1e-6
    )
    true_m, flat_m = Geod(ellps="WGS84").inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2], np.hypot(*np.diff(points.T))
    assert (flat_m <= true_m).all()
    assert flat_m == pytest.approx(true_m, rel=1e-5)
