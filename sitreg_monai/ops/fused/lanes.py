"""A SIMD vector for Numba, so that a kernel handles all channels of a voxel in one instruction.

Numba vectorises loops over contiguous memory only, and interpolation jumps about. Vectors take ``+``, ``-``, ``*``
and ``/`` with each other and with a scalar on the right. Each function below receives types and returns the LLVM code
for them, as ``numba.extending.intrinsic`` describes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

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
    if array_type.layout != "C":
        raise TypeError(f"Expected a contiguous array, got {array_type}.")
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(kind).as_pointer())


def _gathered(context: Any, builder: Any, kind: Lanes, scalars: Any, scalar_types: Any) -> Any:
    vector = ir.Constant(context.get_value_type(kind), None)
    for position, (scalar, scalar_type) in enumerate(zip(scalars, scalar_types, strict=True)):
        vector = builder.insert_element(vector, context.cast(builder, scalar, scalar_type, kind.dtype), _INT(position))
    return vector


def _splat(context: Any, builder: Any, kind: Lanes, scalar: Any, scalar_type: Any) -> Any:
    first = _gathered(context, builder, kind, [scalar], [scalar_type])
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, kind.count), None))


@intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """As many values as the tuple ``width`` is long, from a flat ``index`` into a contiguous array, unchecked."""
    kind = Lanes(array.dtype, len(width))

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], kind)
        return builder.load(address, align=4, typ=context.get_value_type(kind))

    return kind(array, types.intp, width), code


@intrinsic
def load_pairs(_: Any, array: Any, offset: Any, indices: Any, first: Any, width: Any) -> Any:
    """Two neighbours in a float32 array at ``offset`` plus each of ``len(width)`` of ``indices``, from ``first`` on."""
    kind = Lanes(array.dtype, 2 * len(width))

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        listed = builder.gep(context.make_array(indices)(context, builder, values[2]).data, [values[3]])
        pairs = ir.Constant(ir.VectorType(ir.DoubleType(), len(width)), None)  # a double holds a pair
        for position in range(len(width)):
            index = context.cast(
                builder, builder.load(builder.gep(listed, [_INT(position)])), indices.dtype, types.intp
            )
            address = builder.bitcast(builder.gep(source, [index]), ir.DoubleType().as_pointer())
            pairs = builder.insert_element(pairs, builder.load(address, align=4, typ=ir.DoubleType()), _INT(position))
        return builder.bitcast(pairs, context.get_value_type(kind))

    return kind(array, types.intp, indices, types.intp, width), code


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
def four(_: Any, array: Any, x: Any, y: Any, z: Any) -> Any:
    """Like :func:`triple`, with the last number twice, which fills a register."""
    kind = Lanes(array.dtype, 4)
    return kind(array, x, y, z), lambda context, builder, _, values: _gathered(
        context, builder, kind, [*values[1:], values[3]], (x, y, z, z)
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
def lanes_above(_: Any, left: Any, right: Any) -> Any:
    """A bit for each lane in which ``left > right``, the first lane's lowest."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(left.count))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(left, right), code


@intrinsic
def truncated(_: Any, vector: Any) -> Any:
    """Rounded towards zero. The values must fit 32-bit integers."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.fptosi(values[0], ir.VectorType(_INT, vector.count)), values[0].type)

    return vector(vector), code


@intrinsic
def flat_indices(_: Any, x: Any, y: Any, z: Any, plane: Any, row: Any) -> Any:
    """``x·plane + y·row + z`` from vectors of whole numbers. In 32 bits, since AVX2 cannot multiply wider ones."""
    kind = Lanes(types.uint32, x.count)

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c = (builder.fptosi(value, context.get_value_type(kind)) for value in values[:3])
        steps = [_splat(context, builder, kind, value, types.intp) for value in values[3:]]
        return builder.add(builder.add(builder.mul(a, steps[0]), builder.mul(b, steps[1])), c)

    return kind(x, y, z, types.intp, types.intp), code


@intrinsic
def filled(_: Any, like: Any, scalar: Any) -> Any:
    """One number in every lane."""
    return like(like, scalar), lambda context, builder, _, values: _splat(context, builder, like, values[1], scalar)


@intrinsic
def root(_: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name, kind = f"llvm.sqrt.v{vector.count}f{vector.dtype.bitwidth}", values[0].type
        return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), values)

    return vector(vector), code


def picker(*positions: int) -> Callable[..., Any]:
    """A function that makes a new vector of the lanes at ``positions``."""

    def pick(_: Any, vector: Any) -> Any:
        chosen = ir.Constant(ir.VectorType(_INT, len(positions)), positions)
        return Lanes(vector.dtype, len(positions))(vector), lambda context, builder, _, values: builder.shuffle_vector(
            values[0], values[0], chosen
        )

    return intrinsic(pick)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """As a built-in. An overload would be compiled as a function of its own, for each pair of types."""

    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda left, right: (
            left if isinstance(left, Lanes) and (right == left or isinstance(right, types.Number)) else None
        )

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (left, right), other = signature.args, values[1]
        if right != left:
            other = _splat(context, builder, left, other, right)
        return getattr(builder, instruction)(values[0], other, flags=_FLAGS)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
