"""The exponential and the logarithm, to about 12 digits. The C library's would take the lanes one at a time."""

import math
from typing import Any

from llvmlite import ir

from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd.lanes import LANES, WIDTH, Lanes, any_lane, floor, operation, widest

_LN2, _ROOT2 = math.log(2), math.sqrt(2)
_SMALL = 0.1
_BIAS, _MANTISSA_BITS = 1023, 52


def _integers(kind: Any, bits: int) -> Any:
    return ir.VectorType(ir.IntType(bits), WIDTH) if kind == LANES else ir.IntType(bits)


@operation
def _two_to(_: Any, power: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        long = _integers(power, 64)
        exponent = builder.add(builder.sext(builder.fptosi(values[0], _integers(power, 32)), long), long(_BIAS))
        return builder.bitcast(builder.shl(exponent, long(_MANTISSA_BITS)), values[0].type)

    return widest(power)(widest(power)), build


@operation
def _exponent(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        long = _integers(value, 64)
        exponent = builder.sub(builder.lshr(builder.bitcast(values[0], long), long(_MANTISSA_BITS)), long(_BIAS))
        return builder.sitofp(builder.trunc(exponent, _integers(value, 32)), values[0].type)

    return widest(value)(widest(value)), build


@kernel
def exp(value: Lanes) -> Lanes:
    """The exponential, held within 1e-130 to 1e130 so that its square neither overflows nor becomes denormal."""
    if not any_lane(abs(value) > _SMALL):  # as in most steps, where the series spares a division
        square = value * value
        return (
            1
            + value
            + square * (1 / 2 + value / 6 + square * (1 / 24 + value / 120 + square * (1 / 720 + value / 5040)))
        )
    value = min(max(value, -300.0), 300.0)
    power = floor(value / _LN2 + 0.5)
    x = value - power * _LN2
    x2 = x * x
    even, odd = 1680 + x2 * (180 + x2), x * (840 + 20 * x2)  # Pade's approximant of order 4
    return _two_to(power) * (even + odd) / (even - odd)


@kernel
def log(value: Lanes) -> Lanes:
    """The natural logarithm of a positive, normal number."""
    power = _exponent(value * _ROOT2)
    base = _two_to(power)
    x = (value - base) / (value + base)
    x2 = x * x
    x4 = x2 * x2
    series = 1 + x2 / 3 + x4 * (1 / 5 + x2 / 7 + x4 * (1 / 9 + x2 / 11 + x4 / 13))  # of atanh(x) / x
    return power * _LN2 + 2 * x * series
