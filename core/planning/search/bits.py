"""Sets of up to 64 neighbouring ticks, held in one integer. Bit k stands for the k-th tick after a base."""

import numpy as np

from core.compiled import inlined, inner, leading_zeros, trailing_zeros


@inlined
def shifted(bits: int, by: int) -> int:
    """Move every tick `by` later, or earlier if it is negative. Ticks that leave the word are dropped."""
    if by >= 0:
        return bits << by if by < 64 else 0
    return np.int64(np.uint64(bits) >> np.uint64(-by)) if by > -64 else 0  # type: ignore[return-value]


@inlined
def up_to(last: int) -> int:
    """Ticks 0 to `last`, both included."""
    return -1 if last >= 63 else 0 if last < 0 else (2 << last) - 1


@inlined
def between(first: int, last: int) -> int:
    return up_to(last) & ~up_to(first - 1)


@inlined
def earliest(bits: int) -> int:
    return int(trailing_zeros(bits))


@inlined
def latest(bits: int) -> int:
    return int(63 - leading_zeros(bits))


@inner
def widened(bits: int, least: int, most: int) -> int:
    """Every tick moved later by each amount from `least` to `most`. Ticks that leave the word are dropped."""
    result = 0
    while bits:
        rest = bits + (bits & -bits)  # The carry runs through the first stretch of ticks, and clears it.
        result |= between(earliest(bits) + least, latest(bits & ~rest) + most)
        bits &= rest
    return result
