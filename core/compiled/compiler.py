"""Compiles a kernel and its helpers as one unit, with Numba.

Left to itself, Numba optimises every function and emits its machine code, then does both again in each of its
callers. Here a helper is only translated to LLVM's language. The kernel is linked with all of them and optimised once.
docs/architecture.md lists what this takes from Numba's internals, and what each part gains.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import cgutils, compiler, typed_passes, untyped_passes
from numba.core.caching import UserProvidedCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.types.functions import BaseFunction

from core.compiled import intrinsics
from core.compiled.cache import BOUNDS_CHECKED, announce, kernel_folder
from core.compiled.helpers import HELPERS, is_helper
from core.compiled.indexing import KernelLowering

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    KernelLowering,
    typed_passes.NoPythonBackend,
)
"""Numba's own, less those for closures, generators, reference counts and other things that kernels do not use."""


def load_kernel(kernel: Callable[..., Any], arguments: tuple[Any, ...], *, nogil: bool) -> Callable[..., Any]:
    """The kernel's machine code for arguments of these types, from the cache or else compiled into it."""
    options = {"nogil": nogil, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    users_locators, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
    try:
        dispatcher = numba.njit(cache=True, pipeline_class=_KernelCompiler, **options)(kernel)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = users_locators
    entry: Callable[..., Any] = dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return entry


class Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Points Numba's cache at the kernel's folder, whose name already says which source it is for."""

    def __init__(self, kernel: Callable[..., Any], source_file: str) -> None:
        self._py_file, self._cache_path = source_file, str(kernel_folder(kernel))

    @classmethod
    def from_function(cls, kernel: Callable[..., Any], source_file: str) -> "Locator":
        return cls(kernel, source_file)

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Holds a function's code as it was translated."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                intrinsics.mark_borrowed(function)
        # Numba promises LLVM that signed sums never overflow. Sums of bit sets do, and must wrap round.
        parsed = llvm.parse_assembly(cgutils.normalize_ir_text(str(module)).replace(" nsw i64 ", " i64 "))
        parsed.data_layout = self._codegen._data_layout
        self._final_module.link_in(parsed)

    def add_linking_library(self, library: Any) -> None:
        self._linking_libraries.append(library)

    def all_called(self) -> Iterator[Any]:
        for library in dict.fromkeys(self._linking_libraries):
            yield library
            if isinstance(library, _HelperLibrary):
                yield from library.all_called()


class _KernelLibrary(_HelperLibrary):
    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in module.functions if not function.is_declaration}
        for library in dict.fromkeys(self.all_called()):
            is_ours = isinstance(library, _HelperLibrary)
            module.link_in(library._final_module if is_ours else library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in exported:
                function.linkage = llvm.Linkage.internal
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False  # Our loops are short.
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)
        module.verify()
        self._finalize_final_module()


class _HelperCompiler(compiler.CompilerBase):  # type: ignore[misc]
    library_class = _HelperLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(_with_compiled_callees(function))

    def define_pipelines(self) -> list[Any]:
        pipeline = PassManager("kernel")
        for step in _PASSES:
            pipeline.add_pass(step)
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_HelperCompiler):
    library_class = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        announce()
        with _operators_typed_once():
            return super().compile_extra(function)


def _with_compiled_callees(function: Any) -> FunctionType:
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        value = names.get(name, function.__builtins__.get(name))
        if is_helper(value):
            names[name] = _call_to(value)
        elif callable(value) and value in intrinsics.BY_FUNCTION:
            names[name] = intrinsics.BY_FUNCTION[value]
    return FunctionType(function.__code__, names)


@cache
def _call_to(helper: Callable[..., Any]) -> Any:
    def define(kinds: tuple[Any, ...]) -> intrinsics.Definition:
        # Without widening there would be a copy for each constant and each width of integer.
        result = _translated(helper, tuple(numba.int64 if isinstance(x, numba.types.Integer) else x for x in kinds))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            if BOUNDS_CHECKED:
                return context.call_internal(builder, result.fndesc, signature, values)
            # Nothing else in a helper raises, so its caller need not look.
            return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

        return result.signature, lower

    return intrinsics.operation(helper.__name__, define)


@cache
def _translated(helper: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.forceinline, flags.boundscheck = "numpy", HELPERS[helper], BOUNDS_CHECKED
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, helper, kinds, None, flags, {}, pipeline_class=_HelperCompiler)


@contextmanager
def _operators_typed_once() -> Iterator[None]:
    """Numba tries dozens of templates for every `+` and `[]` in every round. Remember what it found for each type."""
    usual, known = BaseFunction.get_call_type, {}

    def get_call_type(function: Any, context: Any, kinds: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if keywords or getattr(function.typing_key, "__module__", "") not in ("_operator", "builtins"):
            return usual(function, context, kinds, keywords)
        if (key := (function, *kinds)) not in known:
            known[key] = usual(function, context, kinds, keywords)
        return known[key]

    BaseFunction.get_call_type = get_call_type  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        BaseFunction.get_call_type = usual  # type: ignore[method-assign]
