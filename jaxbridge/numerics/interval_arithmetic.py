"""Interval arithmetic: for each primitive, a range that holds its result.

Results are rounded outwards. An end that is NaN is unknown, and so is all that follows from it.
A Boolean range runs from "surely true" to "possibly true".
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Shaped


class Range(NamedTuple):
    """Elementwise bounds. A known value has the same array at both ends."""

    low: Shaped[Array, "*shape"]
    high: Shaped[Array, "*shape"]

    @property
    def is_point(self) -> bool:
        return self.low is self.high


Operation = Callable[..., Any]  # a primitive with its parameters bound
Rule = Callable[..., Range]

# The compiler's elementary functions are less exact than its arithmetic.
_ARITHMETIC_ERROR, _FUNCTION_ERROR = 2, 16


def _outwards(low: Array, high: Array, errors: float = _ARITHMETIC_ERROR) -> Range:
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return Range(low, high)
    slack = errors * float(jnp.finfo(low.dtype).eps)
    return Range(low - slack * jnp.abs(low), high + slack * jnp.abs(high))


def _computed_once(x: Range) -> Range:
    """The same range, which the compiler will not work out anew for each of its uses.

    A product uses each end twice, so the repeats would grow exponentially with the depth of a
    formula. The compiler never repeats a division, and cannot see that this one is by 1.
    """
    if not jnp.issubdtype(x.low.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x.low, jnp.dtype(f"uint{8 * x.low.dtype.itemsize}"))
    one = jnp.minimum(bits | 1, 1).astype(x.low.dtype)
    return Range(x.low / one, x.high / one)


def _hull(*values: Array) -> Range:
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _ends(x: Range) -> tuple[Array, ...]:
    return (x.low,) if x.is_point else tuple(x)


def _unknown_where(mask: Array, x: Range) -> Range:
    return Range(jnp.where(mask, jnp.nan, x.low), jnp.where(mask, jnp.nan, x.high))


def _holds_zero(x: Range) -> Array:
    return ~((x.low > 0) | (x.high < 0))


def _magnitude(x: Range) -> Range:
    return Range(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high))


def _ordered(operation: Operation, *operands: Range) -> Range:
    """For an operation that rounds nothing and rises with each operand."""
    return Range(*(operation(*ends) for ends in zip(*operands, strict=True)))


def _rising(operation: Operation, x: Range) -> Range:
    return _outwards(operation(x.low), operation(x.high), _FUNCTION_ERROR)


def _falling(operation: Operation, x: Range) -> Range:
    return _rising(operation, Range(x.high, x.low))


def _even(operation: Operation, x: Range) -> Range:
    return _rising(operation, _magnitude(x))


def _corners(operation: Operation, x: Range, y: Range, errors: float = _ARITHMETIC_ERROR) -> Range:
    corners = (operation(a, b) for a in _ends(x) for b in _ends(y))
    return _computed_once(_outwards(*_hull(*corners), errors))


def _multiply(operation: Operation, x: Range, y: Range) -> Range:
    return _even(jnp.square, x) if x is y else _corners(operation, x, y)


def _divide(operation: Operation, x: Range, y: Range) -> Range:
    return _unknown_where(_holds_zero(y), _corners(operation, x, y))


def _power(operation: Operation, x: Range, y: Range) -> Range:
    """A negative base has a power only where the exponent is one whole number."""
    corners = _corners(operation, x, y, _FUNCTION_ERROR)
    if not y.is_point:
        return _unknown_where(~(x.low > 0), corners)
    through_zero = _holds_zero(x) & (y.low != 0)
    low = jnp.where(through_zero, jnp.minimum(corners.low, 0), corners.low)
    return _unknown_where(through_zero & (y.low < 0), Range(low, corners.high))


def _integer_power(operation: Any, x: Range) -> Range:
    exponent = operation.keywords["y"]
    result = (_rising if exponent >= 0 else _falling)(
        operation, x if exponent % 2 else _magnitude(x)
    )
    return result if exponent >= 0 else _unknown_where(_holds_zero(x), result)


def _passes(x: Range, phase: float, period: float) -> Array:
    """Whether the range may hold `phase` plus a multiple of `period`."""
    turns = _outwards((x.low - phase) / period, (x.high - phase) / period, _FUNCTION_ERROR)
    return jnp.floor(turns.high) >= turns.low


def _wave(peak: float, operation: Operation, x: Range) -> Range:
    ends = _outwards(*_hull(*map(operation, x)), _FUNCTION_ERROR)
    return Range(
        jnp.where(_passes(x, peak + math.pi, 2 * math.pi), -1, ends.low),
        jnp.where(_passes(x, peak, 2 * math.pi), 1, ends.high),
    )


def _tangent(operation: Operation, x: Range) -> Range:
    return _unknown_where(_passes(x, math.pi / 2, math.pi), _rising(operation, x))


def _sum(operation: Operation, x: Range) -> Range:
    """Partial sums may be far larger than the total, and their rounding with them."""
    slack = _FUNCTION_ERROR * float(jnp.finfo(x.low.dtype).eps) if x.low.dtype.kind == "f" else 0
    return Range(
        operation(x.low - slack * jnp.abs(x.low)), operation(x.high + slack * jnp.abs(x.high))
    )


def _dot(operation: Operation, x: Range, y: Range) -> Range:
    """In midpoint and radius form, since a product of sums has too many corners."""
    (a, da), (b, db) = (((z.high + z.low) / 2, (z.high - z.low) / 2) for z in (x, y))
    rounding = _FUNCTION_ERROR * float(jnp.finfo(a.dtype).eps) * jnp.abs(b)
    radius = operation(jnp.abs(a), db + rounding) + operation(da, jnp.abs(b) + db)
    return _outwards(operation(a, b) - radius, operation(a, b) + radius)


def _less(operation: Operation, x: Range, y: Range) -> Range:
    unknown = jnp.isnan(x.low) | jnp.isnan(y.high)
    return Range(operation(x.high, y.low), operation(x.low, y.high) | unknown)


def _greater(operation: Operation, x: Range, y: Range) -> Range:
    return _less(lambda a, b: operation(b, a), y, x)


def _equal(_: Operation, x: Range, y: Range) -> Range:
    surely = x.low <= x.high if x is y else (x.low == y.high) & (x.high == y.low)
    return Range(surely, ~((x.high < y.low) | (y.high < x.low)))


def _negated(x: Range) -> Range:
    return Range(~x.high, ~x.low)


def _is_finite(operation: Operation, x: Range) -> Range:
    surely = operation(x.low) & operation(x.high)
    return Range(surely, jnp.ones_like(surely))


def select(which: Range, *cases: Range) -> Range:
    """The hull of the cases that may be chosen."""
    first, last = (end.astype(jnp.int32) for end in which)
    result = cases[0]
    for index, case in enumerate(cases[1:], start=1):
        both = Range(jnp.minimum(result.low, case.low), jnp.maximum(result.high, case.high))
        result = Range(
            *(
                jnp.where(first >= index, new, jnp.where(last >= index, either, old))
                for old, either, new in zip(result, both, case, strict=True)
            )
        )
    return result


def _convert(operation: Any, x: Range) -> Range:
    if operation.keywords["new_dtype"] == jnp.bool_ and x.low.dtype != jnp.bool_:
        return Range(~_holds_zero(x), (x.low != 0) | (x.high != 0))
    return _ordered(operation, x)


def _for(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


RULES: dict[str, Rule] = {
    **_for("broadcast_in_dim concatenate copy pad reshape rev slice squeeze stack", _ordered),
    **_for("transpose tile stop_gradient max min clamp reduce_max reduce_min", _ordered),
    **_for("sign floor ceil round and or reduce_and reduce_or", _ordered),
    **_for("exp exp2 expm1 log log2 log1p sqrt cbrt logistic erf", _rising),
    **_for("sinh tanh asin atan asinh acosh atanh", _rising),
    **_for("rsqrt acos erfc", _falling),
    **_for("square cosh", _even),
    **_for("add add_any", lambda operation, x, y: _outwards(*_ordered(operation, x, y))),
    **_for("reduce_sum cumsum", _sum),
    **_for("lt le", _less),
    **_for("gt ge", _greater),
    "sub": lambda operation, x, y: _outwards(operation(x.low, y.high), operation(x.high, y.low)),
    "neg": lambda _, x: Range(-x.high, -x.low),
    "abs": lambda _, x: _magnitude(x),
    "one_minus_square": lambda operation, x: _falling(operation, _magnitude(x)),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "integer_pow": _integer_power,
    "sin": functools.partial(_wave, math.pi / 2),
    "cos": functools.partial(_wave, 0.0),
    "tan": _tangent,
    "dot_general": _dot,
    "eq": _equal,
    "ne": lambda operation, x, y: _negated(_equal(operation, x, y)),
    "not": lambda _, x: _negated(x),
    "is_finite": _is_finite,
    "select_n": lambda _, *operands: select(*operands),
    "convert_element_type": _convert,
}

# A function that uses none of these on its argument is continuous wherever it is finite.
BREAKS = {"sign", "floor", "ceil", "round", "convert_element_type"}
BREAKS |= {"lt", "le", "gt", "ge", "eq", "ne"}
