"""Where compiled kernels are kept, and the notice that one is being compiled.

Each kernel has a folder named for all that shapes its machine code: its own bytecode, that of its helpers, the
constants they use, the compiler, the Python version and the processor. No path or file time counts, so every
installation of the same code on a machine shares it. Numba's own key would miss a change in a helper.
"""

import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from core.compiled.helpers import is_helper

COMPILING = "compiling the planner, which takes about half a minute; later runs start from the cache"
BOUNDS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
"""Numba's own switch. Every index is then checked, and a bad one raises `IndexError`."""


def _print_notice() -> None:
    print(f"airlane: {COMPILING}", file=sys.stderr, flush=True)


_notices: list[Callable[[], None] | None] = [_print_notice]
"""The last is given at the next compile, and is None once it has been."""


@contextmanager
def loading_kernels(on_compile: Callable[[], None] | None) -> Iterator[None]:
    """Inside, a compile is announced by `on_compile`, if there is one, and not on standard error."""
    _notices.append(on_compile or _print_notice)
    collects = gc.isenabled()
    gc.disable()  # Collections would walk through the compiler's many objects again and again.
    try:
        yield
    finally:
        _notices.pop()
        if collects:
            gc.enable()


def announce() -> None:
    notice, _notices[-1] = _notices[-1], None
    if notice:
        notice()


@cache
def cache_folder() -> Path:
    """The first of the places that can be written to."""
    for place in _places():
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            if os.access(place, os.W_OK):
                return place
    return Path(tempfile.mkdtemp(prefix="airlane-"))


def kernel_folder(kernel: Callable[..., Any]) -> Path:
    """Where a kernel is or will be. A place that an image build filled may be read-only."""
    name = f"{kernel.__name__.strip('_')}-{_digest(kernel)[:20]}"
    return first if _is_filled(first := _places()[0] / name) else cache_folder() / name


def holds(kernel: Callable[..., Any]) -> bool:
    return _is_filled(kernel_folder(kernel))


@contextmanager
def filling(kernel: Callable[..., Any]) -> Iterator[None]:
    """Around loading a kernel. If it must be compiled, processes that start together wait for one of them."""
    if holds(kernel):
        yield
        return
    announce()
    (folder := kernel_folder(kernel)).mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _places() -> list[Path]:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    parents = (os.environ.get("NUMBA_CACHE_DIR"), user_cache, Path(__file__).parent / "__pycache__")
    return [Path(parent) / "airlane" for parent in parents if parent and not str(parent).startswith("~")]


def _is_filled(folder: Path) -> bool:
    return any(folder.glob("*.nbc"))


@cache
def _digest(function: Callable[..., Any]) -> str:
    code = function.__code__
    constants = [constant for constant in code.co_consts if constant is not function.__doc__]
    parts: list[object] = [_toolchain(), code.co_code, code.co_names, constants]
    for name in code.co_names:
        value = function.__globals__.get(name)
        parts.append(_digest(value) if is_helper(value) else value if isinstance(value, int | float | tuple) else None)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _toolchain() -> str:
    from llvmlite import binding as llvm

    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    chosen = [os.environ.get(name) for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    own = [(Path(__file__).parent / name).read_bytes() for name in ("compiler.py", "indexing.py", "intrinsics.py")]
    python = sys.implementation.cache_tag
    facts = python, version("numba"), chosen if chosen[0] else (processor, chosen), BOUNDS_CHECKED, own
    return hashlib.sha256(repr(facts).encode()).hexdigest()
