import numpy as np
import pytest

from core.formats.tracks import turning_points
from tests.support.files import FRAME, track


@pytest.mark.parametrize("seed", range(20))
def test_a_thinned_track_stays_within_the_tolerance_at_every_instant(seed):
    chance = np.random.default_rng(seed)
    legs = chance.integers([1, -40, -40, 0], [9, 40, 40, 2], size=(seed + 1, 4)) * (1, 1, seed % 2, 10)
    full = track(np.cumsum(legs, axis=0))
    metres = np.column_stack([FRAME.to_metres(full[:, 1], full[:, 2]), full[:, 3]])
    kept = turning_points(full, 0.25)
    flown = np.column_stack([np.interp(full[:, 0], full[kept, 0], axis) for axis in metres[kept].T])
    assert np.linalg.norm(flown - metres, axis=1).max() <= 0.251
    assert len(kept) <= 2 * len(legs)
