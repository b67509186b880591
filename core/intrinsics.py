"""Two things that kernels need and Numba lacks: passing a named tuple by pointer, and prefetching.

Numba passes a tuple field by field and an array as seven values, which makes a call with the search's workspace a
call with three hundred arguments: slow to run and very slow to compile. Helpers read a borrowed tuple as they would
the tuple itself. It lives on the stack of the kernel that borrowed it.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from core.arrays import Rows

Bundle = TypeVar("Bundle")


class Borrowed(types.Type):  # type: ignore[misc]
    def __init__(self, bundle: Any) -> None:
        self.bundle = bundle
        super().__init__(f"Borrowed({bundle.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.bundle


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Borrowed) -> None:
        super().__init__(manager, kind, manager.lookup(kind.bundle).get_value_type().as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Borrowed

    def generic_resolve(self, kind: Borrowed, name: str) -> Any:
        field = kind.bundle.types[kind.bundle.fields.index(name)]
        return Borrowed(field) if isinstance(field, types.BaseNamedTuple) else field


def _read_field(context: Any, builder: Any, kind: Borrowed, pointer: Any, name: str) -> Any:
    index = kind.bundle.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, index)
    return field if isinstance(kind.bundle.types[index], types.BaseNamedTuple) else builder.load(field)


def _borrow(typing_context: Any, bundle: Any) -> Any:
    return Borrowed(bundle)(bundle), lambda context, builder, signature, args: cgutils.alloca_once_value(
        builder, args[0]
    )


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view, word = context.make_array(array)(context, builder, args[0]), ir.IntType(32)
        offset = builder.mul(context.cast(builder, args[1], index, types.intp), view.itemsize)
        address = cgutils.pointer_add(builder, view.data, offset, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, word(0), word(3), word(1)],
        )
        return context.get_dummy_value()

    return types.void(array, index), lower


class _Borrow(Protocol):
    def __call__(self, bundle: Bundle, /) -> Bundle: ...


register_model(Borrowed)(_Model)
infer_getattr(_Fields)
lower_getattr_generic(Borrowed)(_read_field)
borrow: _Borrow = intrinsic(_borrow)
prefetch: Callable[[Rows, int], None] = intrinsic(_prefetch)
"""Start loading an element, counted through the flattened array. An index out of range does no harm."""
