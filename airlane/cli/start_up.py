"""Shortens the start of the commands that load the planner."""

import gc
import importlib
import sys


def collect_garbage_rarely() -> None:
    """Imports, orders and calls under way are many objects and little garbage, which Python would keep walking."""
    gc.set_threshold(20_000)


def import_numba_without_blas() -> None:
    """Numba imports scipy.linalg to learn whether there is a BLAS. No kernel uses one, and it takes half a second."""
    if (blas := "scipy.linalg.cython_blas") not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]
        try:
            importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules[blas]
