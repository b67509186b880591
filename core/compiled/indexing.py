"""Reads and writes array elements in kernels with one address computation.

Numba's general code lets any index count from the end, which costs the search a seventh of its speed, and is long
enough to slow the compiler. Here only a literal such as `a[-1]` does. A computed index that is negative is out of
bounds, like one that is too large, and NUMBA_BOUNDSCHECK=1 turns either into an `IndexError`.
"""

from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import register_pass
from numba.core.ir_utils import find_const, get_definition, guard
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import load_item, store_item

from core.compiled.cache import BOUNDS_CHECKED


class _Lower(Lower):  # type: ignore[misc]
    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        element = load_item(self.context, self.builder, self.typeof(array.name), address)
        return self.context.cast(self.builder, element, signature.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        kind = self.typeof(array.name)
        return store_item(self.context, self.builder, kind, self._cast_var(value, kind.dtype), address)

    def _address(self, array: Any, index: Any) -> Any:
        """Of one element of a contiguous array. Any other indexing is left to Numba."""
        builder, kind, index_kind = self.builder, self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = list(index_kind) if is_tuple else [index_kind]
        is_element = isinstance(kind, types.Array) and kind.layout == "C" and len(axes) == kind.ndim
        if not (is_element and all(isinstance(axis, types.Integer) for axis in axes)) or self._counts_from_end(index):
            return None
        model, value, places = self.context.data_model_manager[kind], self.loadvar(array.name), self.loadvar(index.name)
        offset = None
        for axis, place in enumerate(cgutils.unpack_tuple(builder, places) if is_tuple else [places]):
            place = self.context.cast(builder, place, axes[axis], types.intp)
            if BOUNDS_CHECKED or axis:
                size = builder.extract_value(value, [model.get_field_position("shape"), axis])
            if BOUNDS_CHECKED:
                with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", place, size)):
                    self.return_exception(IndexError, (f"index out of bounds at {self.loc.short()}",))
            offset = builder.add(builder.mul(offset, size), place) if axis else place
        return builder.gep(model.get(builder, value, "data"), [offset], inbounds=True)

    def _counts_from_end(self, index: Any) -> bool:
        made = guard(get_definition, self.func_ir, index)
        parts = made.items if isinstance(made, ir.Expr) and made.op == "build_tuple" else [index]
        return any(isinstance(value := guard(find_const, self.func_ir, part), int) and value < 0 for part in parts)


@register_pass(mutates_CFG=True, analysis_only=False)
class KernelLowering(NativeLowering):  # type: ignore[misc]
    _name = "airlane_lowering"
    lowering_class = _Lower
