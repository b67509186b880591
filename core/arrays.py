"""Names for the NumPy array types used across the project, and one operation that NumPy lacks."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int32]
Flags: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = NDArray[Any]
"""A structured array. Kernels read its fields as attributes: `moves[m].ticks`."""
Record: TypeAlias = Any
"""A structured array with no dimensions. In a borrowed tuple, kernels read its fields as attributes."""


def ranges(first: Ints, end: Ints) -> Ints:
    """Every number from each `first` up to its `end`, one range after another."""
    counts = end - first
    return np.asarray(np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts))
