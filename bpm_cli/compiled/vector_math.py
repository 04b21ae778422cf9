"""Elementary functions without branches or library calls, so that loops over them become SIMD code.

A loop that calls libm's `exp` runs one value at a time. These agree with libm to a few units in the last
place and treat zero, infinity and NaN as it does, except that `exp` gives 0 below -708 and infinity above 709.
Call them from a loop of the form `for i in range(len(x))` over slices: an index with an offset may be
negative as far as the compiler knows, and that stops vectorisation.
"""

import math
from typing import Any

import numpy as np
from numba import types

from bpm_cli.compiled.jit import inline, intrinsic

_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238  # Its low 21 bits are zero, so a multiple of it is exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_EXPM1_SERIES = _EXP_SERIES[:-1]
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
_COSINE_SERIES = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(16, -1, -2))
_SINE_SERIES = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(15, 0, -2))
CENTRAL_REACH = 0.425

# Wichura (1988), algorithm AS 241: three rational approximations, highest power first.
# fmt: off
_CENTRE_TOP = (
    2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
    13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665,
)
_CENTRE_BOTTOM = (
    5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
    5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0,
)
_TAIL_TOP = (
    0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
    3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835,
)
_TAIL_BOTTOM = (
    1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
    0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0,
)
_FAR_TOP = (
    2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
    0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103,
)
_FAR_BOTTOM = (
    2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
    0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0,
)
# fmt: on


@intrinsic
def bits_of(context: Any, value: Any) -> Any:
    """The bits of a float, as a signed integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@intrinsic
def float_of(context: Any, bits: Any) -> Any:
    """The float with these bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """For a tuple of coefficients, highest power first. Estrin's scheme keeps the dependency chains short."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power, fused = arguments[0], ("contract",)
        terms = [builder.extract_value(arguments[1], index) for index in reversed(range(len(coefficients)))]
        while len(terms) > 1:
            pairs = [
                builder.fadd(builder.fmul(high, power, flags=fused), low, flags=fused)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate


@inline
def exp(x: float) -> float:
    shifted = x * _LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    rest = (x - power * _LN2_HIGH) - power * _LN2_LOW
    value = polynomial(rest, _EXP_SERIES) * float_of((bits_of(shifted) + 1023) << 52)
    value = 0.0 if x < -708.0 else value
    return np.inf if x > 709.0 else value


@inline
def log_of_normal(x: float) -> float:
    """`log` for a value known to be finite, positive and not subnormal."""
    bits = bits_of(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = float_of(bits - (power << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    # Through the bits, because only AVX-512 converts 64-bit integers in one vector instruction.
    exponent = float_of(bits_of(_ROUNDER) + power) - _ROUNDER
    return exponent * _LN2_HIGH + (ratio * polynomial(ratio * ratio, _ATANH_SERIES) + exponent * _LN2_LOW)


@inline
def log(x: float) -> float:
    tiny = x < 1e-300
    value = log_of_normal(x * 2.0**100 if tiny else x) - (69.31471805599453 if tiny else 0.0)
    value = x if x == np.inf else value
    value = value if x > 0.0 else np.nan
    return -np.inf if x == 0.0 else value


@inline
def log1p(x: float) -> float:
    total = 1.0 + x
    return log(total) + ((x - (total - 1.0)) / total if 0.0 < total < 4.0 else 0.0)


@inline
def expm1(x: float) -> float:
    return x * polynomial(x, _EXPM1_SERIES) if abs(x) < 0.3 else exp(x) - 1.0


@inline
def log_one_less_exp(x: float) -> float:
    """log(1 - exp(x)), for x <= 0, with a small absolute error."""
    return log(-expm1(x))


@inline
def softplus(x: float) -> float:
    """log(1 + exp(x)), with a small relative error however negative x is."""
    small = exp(-abs(x))
    total = 1.0 + small
    rounding = (small - (total - 1.0)) * (1.0 - 0.5 * small)
    return (x if x > 0.0 else 0.0) + log_of_normal(total) + rounding


@inline
def central_quantile(p: float) -> float:
    """`normal_quantile` where p is within `CENTRAL_REACH` of one half, at a quarter of the cost."""
    square = CENTRAL_REACH**2 - (p - 0.5) * (p - 0.5)
    return (p - 0.5) * polynomial(square, _CENTRE_TOP) / polynomial(square, _CENTRE_BOTTOM)


@inline
def tail_quantile(p: float) -> float:
    """`normal_quantile` for any other p."""
    depth = math.sqrt(-log_of_normal(p if p < 0.5 else 1.0 - p))
    near, far = depth - 1.6, depth - 5.0
    top = polynomial(near, _TAIL_TOP) if far <= 0.0 else polynomial(far, _FAR_TOP)
    bottom = polynomial(near, _TAIL_BOTTOM) if far <= 0.0 else polynomial(far, _FAR_BOTTOM)
    return math.copysign(top / bottom, p - 0.5)


@inline
def normal_quantile(p: float) -> float:
    """The standard normal's inverse distribution function, for p strictly between 0 and 1."""
    return central_quantile(p) if abs(p - 0.5) <= CENTRAL_REACH else tail_quantile(p)


@inline
def unit_circle(fraction: float) -> tuple[float, float]:
    """The cosine and sine of 2 pi (fraction - 1/2), for a fraction in [0, 1], by doubling a small angle twice."""
    angle = (fraction - 0.5) * (math.pi / 2)
    cosine, sine = polynomial(angle * angle, _COSINE_SERIES), angle * polynomial(angle * angle, _SINE_SERIES)
    cosine, sine = (cosine - sine) * (cosine + sine), 2 * cosine * sine
    return (cosine - sine) * (cosine + sine), 2 * cosine * sine
