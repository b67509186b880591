"""What kernels call: their helpers, and a few operations that Python lacks. `intrinsics` has those as machine code."""

from collections.abc import Callable
from types import CodeType
from typing import Any, TypeVar

from core.arrays import Rows

Function = TypeVar("Function", bound=Callable[..., Any])
Bundle = TypeVar("Bundle")

HELPERS: dict[Callable[..., Any], bool] = {}
"""Each helper, and whether it is inlined."""


def inner(function: Function) -> Function:
    """Mark a function that kernels call. To Python it stays a plain function."""
    HELPERS[function] = False
    return function


def inlined(function: Function) -> Function:
    """As `inner`, for the hot path, where a call would cost more than the work."""
    HELPERS[function] = True
    return function


def is_helper(value: object) -> bool:
    return isinstance(getattr(value, "__code__", None), CodeType) and value in HELPERS


def borrow(bundle: Bundle) -> Bundle:
    """A named tuple that helpers receive by pointer. It lives on the stack of the kernel that borrowed it.

    Numba passes a tuple field by field and an array as seven values, which makes a call with the search's workspace a
    call with three hundred arguments: slow to run and very slow to compile.
    """
    return bundle


def prefetch(array: Rows, index: int) -> None:
    """Start loading an element, counted through the flattened array. An index out of range does no harm."""


def leading_zeros(word: int) -> int:
    """Of 64 bits."""
    return 64 - (word & 2**64 - 1).bit_length()


def trailing_zeros(word: int) -> int:
    """Of 64 bits."""
    return (word & -word).bit_length() - 1 if word else 64
