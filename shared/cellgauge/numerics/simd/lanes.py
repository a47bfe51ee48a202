"""The vector types, and numba's operators taught to take them. A float among them is spread over all the lanes."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 4
"""The number of cells in a vector: four doubles fill an AVX2 register."""

Lanes = Any
"""A float for each of WIDTH cells. Code that takes these also compiles for plain floats."""
Mask = Any
"""A truth value for each. Combine them with &, | and ~."""


class _Vector(types.Type):
    def __init__(self, name: str, bits: int) -> None:
        self.bitwidth = WIDTH * bits
        super().__init__(name)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Boolean if self == MASK else types.Number) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


LANES, MASK = _Vector("Lanes", 64), _Vector("Mask", 1)


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType() if kind == LANES else ir.IntType(1), WIDTH))


def join(builder: Any, values: list[Any]) -> Any:
    """Emit the code that builds a vector from WIDTH scalars."""
    vector = ir.VectorType(values[0].type, WIDTH)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def split(builder: Any, vector: Any) -> list[Any]:
    """Emit the code that takes a vector's lanes apart."""
    return [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(WIDTH)]


def _spread(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    element = types.float64 if target == LANES else types.boolean
    return join(builder, [context.cast(builder, value, source, element)] * WIDTH)


for _source in (types.Number, types.Boolean):
    lower_cast(_source, _Vector)(_spread)


def _llvm(name: str, suffix: str = "") -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        full_name = f"llvm.{name}.{f'v{WIDTH}' if isinstance(kind, ir.VectorType) else ''}f64{suffix}"
        signature = ir.FunctionType(kind, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)

    return call


def _define(function: Any, signature: Any, build: Callable[..., Any]) -> None:
    @infer_global(function)
    class _Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, given: Any, keywords: Any) -> Any:
            takes = len(given) == len(signature.args) and signature.args[0] in given
            return signature if takes and all(map(self.context.can_convert, given, signature.args)) else None

    lower_builtin(function, *signature.args)(lambda context, builder, _, values: build(builder, *values))


def _compare(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(sign, left, right)


def _choose(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(sign, left, right), left, right)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), LANES(LANES, LANES), getattr(ir.IRBuilder, _instruction))
for _name, _sign in (("lt", "<"), ("le", "<="), ("eq", "=="), ("ge", ">="), ("gt", ">")):
    _define(getattr(operator, _name), MASK(LANES, LANES), _compare(_sign))
_define(operator.neg, LANES(LANES), ir.IRBuilder.fneg)
_define(operator.pow, LANES(LANES, types.int32), _llvm("powi", ".i32"))
_define(operator.and_, MASK(MASK, MASK), ir.IRBuilder.and_)
_define(operator.or_, MASK(MASK, MASK), ir.IRBuilder.or_)
_define(operator.invert, MASK(MASK), ir.IRBuilder.not_)
_define(min, LANES(LANES, LANES), _choose("<"))
_define(max, LANES(LANES, LANES), _choose(">"))
_define(abs, LANES(LANES), _llvm("fabs"))
_define(math.sqrt, LANES(LANES), _llvm("sqrt"))
_define(math.copysign, LANES(LANES, LANES), _llvm("copysign"))
_define(math.isnan, MASK(LANES), lambda builder, value: builder.fcmp_unordered("uno", value, value))


def operation(typed: Callable[..., Any]) -> Any:
    """An intrinsic, which only compiled code can call."""
    return intrinsic(prefer_literal=True)(typed)


def widest(*kinds: Any) -> Any:
    """The numba type of a result: lanes if any argument has lanes, and otherwise a float."""
    return LANES if LANES in kinds or MASK in kinds else types.float64


@operation
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane, as `numpy.where` does.

    In a hot path, add a difference and avoid `x = where(c, y, x)`: that is a masked store, and slow on AMD.
    """
    kind = widest(condition, chosen, otherwise)
    return kind(condition, kind, kind), lambda context, builder, _, values: builder.select(*values)


@operation
def full_like(_: Any, other: Any, value: Any) -> Any:
    """A constant, as lanes if `other` is. A sum that goes into a tuple must start so, for numba to settle its type."""
    return widest(other)(other, widest(other)), lambda context, builder, _, values: values[1]


@operation
def floor(_: Any, value: Any) -> Any:
    """Round down, to a float."""
    return widest(value)(widest(value)), lambda context, builder, _, values: _llvm("floor")(builder, *values)


@operation
def any_lane(_: Any, mask: Any) -> Any:
    """Whether the mask is true in any lane. Unlike a mask, this can decide an `if`."""
    return types.boolean(MASK), lambda context, builder, _, values: reduce(builder.or_, split(builder, *values))


@operation
def lane_sum(_: Any, value: Any) -> Any:
    """The sum over the lanes, as a float."""
    return types.float64(LANES), lambda context, builder, _, values: reduce(builder.fadd, split(builder, *values))
