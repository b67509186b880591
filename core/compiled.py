"""How kernels are compiled and cached.

Kernels allocate nothing: they work in arrays that the caller owns. That lets Numba leave out reference
counting, which would otherwise cost more than the search itself. Inside `inner` and `inlined` functions an index is
never negative: it does not count from the end, which spares three instructions on every access.
"""

import gc
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_INGREDIENTS = ("compiled.py", "intrinsics.py", "workspace.py")
"""Files that shape the kernels without holding one."""


@cache
def cache_folder() -> Path:
    """A folder named for the source of all kernels.

    Numba notices a change only in a kernel's own file, not in those of the kernels it calls, and would go on
    running stale code after an upgrade.
    """
    core = Path(__file__).parent
    digest = hashlib.sha256(f"{core} {numba.__version__}".encode())
    for path in sorted([*core.glob("*.py"), *core.glob("airspace/*.py"), *core.glob("planning/*.py")]):
        source = path.read_bytes()
        if path.name in _INGREDIENTS or re.search(rb"^@(kernel|brief_kernel|inner|inlined)", source, re.MULTILINE):
            digest.update(source + str(path.stat().st_mtime_ns).encode())
    name = f"airlane-{digest.hexdigest()[:16]}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), core / "__pycache__", user_cache):
        if parent and _can_write(Path(parent) / name):
            return Path(parent) / name
    return Path(tempfile.mkdtemp(prefix=name))


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@contextmanager
def compiling_once(on_compile: Callable[[], None] | None) -> Iterator[None]:
    """Around the first use of every kernel. Processes that start together wait for one of them to compile."""
    complete = cache_folder() / "complete"
    if complete.exists():
        yield
        return
    if on_compile:
        on_compile()
    with (cache_folder() / "lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        collects = gc.isenabled()
        gc.disable()  # Collections would walk through the compiler's many objects again and again.
        try:
            yield
        finally:
            if collects:
                gc.enable()
        complete.touch()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL."""
    return cast(Function, _compile_cached(function, nogil=True))


def brief_kernel(function: Function) -> Function:
    """As `kernel`, for one that is over sooner than the GIL could be handed to another thread and back."""
    return cast(Function, _compile_cached(function, nogil=False))


def _compile_cached(function: Callable[..., Any], *, nogil: bool) -> Any:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        return numba.njit(cache=True, nogil=nogil, _nrt=False, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = users_folder


def direct(compiled: Function) -> Function:
    """Call a kernel without Numba's look-up by argument types, which is slow for bundles of arrays.

    Nothing checks the types after the first call, so this is for arguments that come from our own code alone.
    """
    entry: Callable[..., Any] | None = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = cast(Any, compiled).compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, _compile_inner(function, inline=False))


def inlined(function: Function) -> Function:
    """As `inner`, for the hot path, where passing bundles of arrays to a call would dominate."""
    return cast(Function, _compile_inner(function, inline=True))


def _compile_inner(function: Callable[..., Any], *, inline: bool) -> Any:
    """Arguments are widened to plain types, or Numba would compile a copy for each constant and integer width."""
    dispatcher = numba.njit(
        _nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=inline
    )(function)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template(tuple(map(_widened, args)), keywords)
    dispatcher.compile = _without_wraparound(dispatcher.compile)
    return dispatcher


def _without_wraparound(compile_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def compile_plainly(signature: Any) -> Any:
        from numba.core.compiler_lock import global_compiler_lock
        from numba.np import arrayobj

        def plain_index(context: Any, builder: Any, kind: Any, index: Any, size: Any) -> Any:
            return context.cast(builder, index, kind, numba.intp)

        with global_compiler_lock:
            usual, arrayobj.fix_integer_index = arrayobj.fix_integer_index, plain_index
            try:
                return compile_for(signature)
            finally:
                arrayobj.fix_integer_index = usual

    return compile_plainly


def _widened(kind: Any) -> Any:
    return numba.int64 if isinstance(kind, numba.types.Integer) else numba.types.unliteral(kind)
