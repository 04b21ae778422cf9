"""Eight floats that a kernel holds in one variable, and that every operation treats at once.

The compiler vectorises only long, plain loops. `Lanes` are for code that is neither, such as a search that goes on
until each of eight particles has stopped. They take arithmetic and comparisons, with each other and with numbers.
LLVM splits them to fit the processor. Nothing here can be called from Python.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bpm_cli.arrays import Floats
from bpm_cli.compiled import vector_math as scalar
from bpm_cli.compiled.jit import bare_inline, intrinsic

WIDTH = 8
Lanes: TypeAlias = Any


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


_LANES, _MASK = _Vector("Lanes"), _Vector("Mask")
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_FUSED = ("contract",)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _LANES else ir.VectorType(ir.IntType(1), WIDTH))


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + WIDTH)
    skip = -memory.ctypes.data // 8 % WIDTH
    return memory[skip : skip + size].reshape(shape)


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each plain number copied to every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if not isinstance(kind, _Vector):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: emit(builder, *_vectors(context, builder, *call))


def _define(operations: list[Any], operand: _Vector, result: _Vector, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        fits = all(side == operand or isinstance(side, types.Number) for side in (left, right))
        return result if fits and operand in (left, right) else None

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for sides in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(operation, *sides)(_lowered(emit))


_define([operator.add, operator.iadd], _LANES, _LANES, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define([operator.sub, operator.isub], _LANES, _LANES, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define([operator.mul, operator.imul], _LANES, _LANES, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define([operator.truediv], _LANES, _LANES, lambda builder, a, b: builder.fdiv(a, b))
_define([operator.lt], _LANES, _MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define([operator.gt], _LANES, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define([operator.ge], _LANES, _MASK, lambda builder, a, b: builder.fcmp_ordered(">=", a, b))
_define([operator.eq], _LANES, _MASK, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
_define([operator.ne], _LANES, _MASK, lambda builder, a, b: builder.fcmp_unordered("!=", a, b))
_define([operator.and_], _MASK, _MASK, lambda builder, a, b: builder.and_(a, b))
_define([operator.or_], _MASK, _MASK, lambda builder, a, b: builder.or_(a, b))


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [value])

    return emit


@intrinsic
def sqrt(context: Any, value: Any) -> Any:
    return _LANES(value), _lowered(_builtin("sqrt"))


@intrinsic
def floor(context: Any, value: Any) -> Any:
    return _LANES(value), _lowered(_builtin("floor"))


@intrinsic
def absolute(context: Any, value: Any) -> Any:
    return _LANES(value), _lowered(_builtin("fabs"))


@intrinsic
def spread(context: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), _lowered(lambda builder, value: value)


@intrinsic
def where(context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return _LANES(mask, chosen, other), _lowered(lambda builder, *values: builder.select(*values))


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return types.boolean(mask), _lowered(
        lambda builder, m: builder.icmp_unsigned("!=", builder.bitcast(m, bits), bits(0))
    )


@intrinsic
def lane(context: Any, values: Any, index: Any) -> Any:
    return types.float64(values, types.int64), lambda context, builder, _, given: builder.extract_element(*given)


@intrinsic
def with_lane(context: Any, values: Any, number: Any, index: Any) -> Any:
    signature = _LANES(values, types.float64, types.int64)
    return signature, lambda context, builder, _, given: builder.insert_element(*given)


@intrinsic
def total(context: Any, values: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        for shift in (4, 2, 1):
            order = ir.VectorType(ir.IntType(32), WIDTH)([index ^ shift for index in range(WIDTH)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(values), _lowered(emit)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    indices = [
        context.cast(builder, index, index_kind, types.intp)
        for index, index_kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    ]
    array = context.make_array(kind)(context, builder, arguments[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, indices), _FLOATS.as_pointer())


@intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """Eight values along the last axis, from a tuple of indices. Bounds are not checked."""
    return _LANES(array, index), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(context: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _LANES), generate


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """For a tuple of coefficients, highest power first, by Estrin's scheme."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = cgutils.unpack_tuple(builder, arguments[1])[::-1]
        power, terms = arguments[0], _vectors(context, builder, _LANES(*coefficients), numbers)
        while len(terms) > 1:
            products = [builder.fmul(high, power, flags=_FUSED) for high in terms[1::2]]
            pairs = [builder.fadd(*pair, flags=_FUSED) for pair in zip(products, terms[::2], strict=False)]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return _LANES(x, coefficients), generate


def _bits(number: float) -> Any:
    return _INTEGERS([int(np.float64(number).view(np.int64))] * WIDTH)


@intrinsic
def _two_to_the(context: Any, shifted: Any) -> Any:
    """Of the integer that adding `ROUNDER` left in the low bits."""

    def emit(builder: Any, value: Any) -> Any:
        power = builder.shl(builder.bitcast(value, _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(builder.add(power, _bits(1.0)), _FLOATS)

    return _LANES(shifted), _lowered(emit)


@intrinsic
def _shifted_exponent(context: Any, x: Any) -> Any:
    """`ROUNDER` plus the integer nearest to log2(x)."""

    def emit(builder: Any, value: Any) -> Any:
        excess = builder.sub(builder.bitcast(value, _INTEGERS), _bits(math.sqrt(0.5)))
        return builder.bitcast(builder.add(builder.ashr(excess, _INTEGERS([52] * WIDTH)), _bits(_ROUNDER)), _FLOATS)

    return _LANES(x), _lowered(emit)


_ROUNDER = scalar._ROUNDER


@bare_inline
def exp(x: Lanes) -> Lanes:
    """As `vector_math.exp`."""
    shifted = x * scalar._LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    rest = (x - power * scalar._LN2_HIGH) - power * scalar._LN2_LOW
    return where(x > 709.0, np.inf, where(x < -708.0, 0.0, polynomial(rest, scalar._EXP_SERIES) * _two_to_the(shifted)))


@bare_inline
def log_of_normal(x: Lanes) -> Lanes:
    """`log` for values between 1e-307 and 1e307."""
    shifted = _shifted_exponent(x)
    power = shifted - _ROUNDER
    scale = _two_to_the(shifted)
    ratio = (x - scale) / (x + scale)
    return power * scalar._LN2_HIGH + (
        ratio * polynomial(ratio * ratio, scalar._ATANH_SERIES) + power * scalar._LN2_LOW
    )


@bare_inline
def log(x: Lanes) -> Lanes:
    """Values under 1e-307 count as zero, and those over 1e307 as infinite."""
    return where(x > 1e307, np.inf, where(x > 1e-307, log_of_normal(x), where(x >= 0.0, -np.inf, np.nan)))


@bare_inline
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x above -1, with a small relative error however small x is."""
    rounded = 1.0 + x
    return log_of_normal(rounded) + (x - (rounded - 1.0)) / rounded


@bare_inline
def normal_quantile(p: Lanes) -> Lanes:
    """As `vector_math.normal_quantile`, for p at least 1e-11 from 0 and from 1."""
    centred = p - 0.5
    square = scalar.CENTRAL_REACH**2 - centred * centred
    depth = sqrt(0.0 - log_of_normal(where(p < 0.5, p, 1.0 - p))) - 1.6
    central, sign = square >= 0.0, where(p < 0.5, -1.0, 1.0)
    top = where(central, centred * polynomial(square, scalar._CENTRE_TOP), sign * polynomial(depth, scalar._TAIL_TOP))
    return top / where(central, polynomial(square, scalar._CENTRE_BOTTOM), polynomial(depth, scalar._TAIL_BOTTOM))
