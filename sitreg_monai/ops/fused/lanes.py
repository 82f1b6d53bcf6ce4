"""A SIMD vector for Numba, so that a kernel handles all channels of a voxel in one instruction.

Numba vectorises loops over contiguous memory only, and interpolation jumps about. Vectors take ``+``, ``-`` and
``*`` with each other and with a scalar on the right. Each function below receives types and returns the LLVM code
for them, as ``numba.extending.intrinsic`` describes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, overload, register_model

intrinsic: Callable[[Any], Callable[..., Any]] = _intrinsic  # callers leave out the first parameter
_INT = ir.IntType(32)
_FLAGS = ("contract", "nsz")


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Lanes) -> Any:
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(kind).as_pointer())


def _gathered(context: Any, builder: Any, kind: Lanes, scalars: Any, scalar_types: Any) -> Any:
    vector = ir.Constant(context.get_value_type(kind), None)
    for position, (scalar, scalar_type) in enumerate(zip(scalars, scalar_types, strict=True)):
        vector = builder.insert_element(vector, context.cast(builder, scalar, scalar_type, kind.dtype), _INT(position))
    return vector


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """As many values as the tuple ``width`` is long, from a flat ``index`` into a contiguous array, unchecked."""
    kind = Lanes(array.dtype, len(width))

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], kind)
        return builder.load(address, align=4, typ=context.get_value_type(kind))

    return kind(array, types.intp, width), code


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], vector), align=4)

    return types.void(array, types.intp, vector), code


@intrinsic
def triple(_: Any, array: Any, x: Any, y: Any, z: Any) -> Any:
    """Three numbers as a vector of the dtype of ``array``."""
    kind = Lanes(array.dtype, 3)
    return kind(array, x, y, z), lambda context, builder, _, values: _gathered(
        context, builder, kind, values[1:], (x, y, z)
    )


@intrinsic
def lane(_: Any, vector: Any, position: Any) -> Any:
    return vector.dtype(vector, types.int32), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = builder.extract_element(values[0], _INT(0))
        for position in range(1, vector.count):
            result = builder.fadd(result, builder.extract_element(values[0], _INT(position)), flags=("reassoc", "nsz"))
        return result

    return vector.dtype(vector), code


@intrinsic
def where_above(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """``chosen`` in the lanes where ``left > right``, which is false for NaN."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", values[0], values[1]), values[2], values[3])

    return chosen(left, right, chosen, otherwise), code


@intrinsic
def truncated(_: Any, vector: Any) -> Any:
    """Rounded towards zero. The values must fit 32-bit integers."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.fptosi(values[0], ir.VectorType(_INT, vector.count)), values[0].type)

    return vector(vector), code


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            other = values[1]
            if right != left:
                other = _gathered(context, builder, left, [other] * left.count, [right] * left.count)
            return getattr(builder, instruction)(values[0], other, flags=_FLAGS)

        return left(left, right), code

    @overload(operation, jit_options={"forceinline": True})
    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
