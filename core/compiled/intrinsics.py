"""Operations that kernels call, written straight in LLVM's language through Numba's extension interface.

Besides those of `helpers` there are `min`, `max` and `int`, for which Numba would compile a function of their own for
every combination of types.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr_generic, models, register_model

from core.compiled import helpers

Definition = tuple[Any, Callable[..., Any]]
"""A signature, and the function that emits its code."""


def operation(name: str, define: Callable[[tuple[Any, ...]], Definition]) -> Any:
    """What a kernel can call. `define` receives the types of the arguments."""
    define.__qualname__ = name  # For Numba's error messages.
    emitters: dict[tuple[Any, ...], Callable[..., Any]] = {}

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(define)

        def generic(self, kinds: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            signature, emit = define(tuple(map(types.unliteral, kinds)))
            emitters[signature.args] = emit
            return signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emitters[signature.args](context, builder, signature, values)

    lower_builtin(define, types.VarArg(types.Any))(lower)
    return type(name, (), {"_numba_type_": types.Function(Template)})()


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
        return (
            Borrowed(field) if isinstance(field, types.BaseNamedTuple) else field.dtype if _is_record(field) else field
        )


def _read_field(context: Any, builder: Any, kind: Borrowed, pointer: Any, name: str) -> Any:
    index = kind.bundle.fields.index(name)
    field, address = kind.bundle.types[index], cgutils.gep_inbounds(builder, pointer, 0, index)
    if _is_record(field):
        return context.data_model_manager[field].get(builder, builder.load(address), "data")
    return address if isinstance(field, types.BaseNamedTuple) else builder.load(address)


def _is_record(field: Any) -> bool:
    return isinstance(field, types.Array) and field.ndim == 0


def mark_borrowed(function: Any) -> None:
    """Tell LLVM that nothing changes a borrowed tuple during a call, or it would read each field after every store."""
    for argument in function.args[2:]:  # The first two receive the result and the exception.
        if isinstance(getattr(argument.type, "pointee", None), ir.LiteralStructType):
            argument.add_attribute("noalias")


def _borrow(kinds: tuple[Any, ...]) -> Definition:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return Borrowed(*kinds)(*kinds), lower


def _prefetch(kinds: tuple[Any, ...]) -> Definition:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, word = context.make_array(kinds[0])(context, builder, values[0]), ir.IntType(32)
        address = cgutils.pointer_add(builder, view.data, builder.mul(values[1], view.itemsize), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, word(0), word(3), word(1)],
        )
        return context.get_dummy_value()

    return types.void(kinds[0], types.intp), lower


def _count_zeros(instruction: str, kinds: tuple[Any, ...]) -> Definition:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], cgutils.false_bit)

    return types.int64(types.int64), lower


def _extreme(comparison: str, kinds: tuple[Any, ...]) -> Definition:
    is_float = any(isinstance(kind, types.Float) for kind in kinds)
    common = types.float64 if is_float else types.int32 if set(kinds) == {types.int32} else types.int64

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = builder.fcmp_ordered if is_float else builder.icmp_signed
        return reduce(lambda best, value: builder.select(compare(comparison, value, best), value, best), values)

    return common(*[common] * len(kinds)), lower


def _int(kinds: tuple[Any, ...]) -> Definition:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], kinds[0], types.int64)

    return types.int64(*kinds), lower


register_model(Borrowed)(_Model)
infer_getattr(_Fields)
lower_getattr_generic(Borrowed)(_read_field)
BY_FUNCTION: dict[object, Any] = {
    helpers.borrow: operation("borrow", _borrow),
    helpers.prefetch: operation("prefetch", _prefetch),
    helpers.leading_zeros: operation("leading_zeros", partial(_count_zeros, "ctlz")),
    helpers.trailing_zeros: operation("trailing_zeros", partial(_count_zeros, "cttz")),
    min: operation("min", partial(_extreme, "<")),
    max: operation("max", partial(_extreme, ">")),
    int: operation("int", _int),
}
