"""Marks the functions that are compiled to machine code. Numba is imported only when a kernel is first called.

A kernel is what Python calls, and its helpers are marked `inner` or `inlined`. They allocate nothing: they work in
arrays that the caller owns. That lets Numba leave out reference counting, which would cost more than the search.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from core.compiled import cache
from core.compiled.helpers import borrow, inlined, inner, leading_zeros, prefetch, trailing_zeros

__all__ = [
    "borrow",
    "brief_kernel",
    "inlined",
    "inner",
    "is_compiled",
    "kernel",
    "leading_zeros",
    "prefetch",
    "trailing_zeros",
]

Function = TypeVar("Function", bound=Callable[..., Any])
_KERNELS: list[Callable[..., Any]] = []
_LOADING = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL.

    It is compiled for the types of its first call, and nothing checks them after that, since Numba's look-up is slow
    for bundles of arrays. So its arguments must come from our own code, always in the same layout.
    """
    return _loaded_on_first_call(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """As `kernel`, for one that is over sooner than the GIL could be handed to another thread and back."""
    return _loaded_on_first_call(function, nogil=False)


def is_compiled() -> bool:
    """Whether the cache holds every kernel that has been imported."""
    return all(map(cache.holds, _KERNELS))


def _loaded_on_first_call(function: Function, *, nogil: bool) -> Function:
    entry: Callable[..., Any] | None = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            from core.compiled.compiler import load_kernel

            with _LOADING, cache.filling(function):
                entry = entry or load_kernel(function, arguments, nogil=nogil)
        return entry(*arguments)

    _KERNELS.append(function)
    return cast(Function, call)
