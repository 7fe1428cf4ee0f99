"""Bounds on a JAX function over a range of its argument, by running its jaxpr on intervals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float

from jaxbridge.numerics.interval_arithmetic import BREAKS, RULES, Range, select

Scalar = Float[Array, ""]

# Primitives that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
# These pick from their first operand; the positions must not depend on the argument.
_LOOKUPS = ("dynamic_slice", "gather")


def called_program(equation: Any) -> Any:
    """The program of an equation that does nothing but call one; or None."""
    if equation.primitive.name == "call_hi_primitive":  # as `searchsorted` is, from JAX 0.12
        expanded = functools.partial(equation.primitive.to_lojax, **equation.params)
        return jax.make_jaxpr(expanded)(*(operand.aval for operand in equation.invars))
    return equation.params.get(_CALLS.get(equation.primitive.name))


class NoIntervalRuleError(ValueError):
    """The function applies to its argument a primitive that has no interval form."""


class Enclosure:
    """Maps a range of one scalar to ranges that hold each output of `function`."""

    def __init__(self, function: Callable[[Scalar], Sequence[Scalar]], example: Scalar) -> None:
        self._program = jax.make_jaxpr(function)(example)
        self._used: set[str] = set()

    def __call__(self, low: Scalar, high: Scalar) -> list[Range]:
        return self._run(self._program, [Range(low, high)])

    @property
    def may_jump(self) -> bool:
        """After a call: whether the function branches on its argument, or rounds it."""
        return not self._used.isdisjoint(BREAKS)

    def _run(self, program: Any, arguments: Sequence[Range]) -> list[Range]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        names = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(names, [*map(_point, constants), *arguments], strict=True))

        def read(name: Any) -> Range:
            if isinstance(name, Literal):
                return _point(jnp.asarray(name.val, getattr(name.aval, "dtype", None)))
            return known[name]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(name) for name in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(name) for name in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Range]) -> list[Range]:
        primitive, name = equation.primitive, equation.primitive.name
        if (inner := called_program(equation)) is not None:
            return self._run(inner, operands)
        operation = functools.partial(primitive.bind, **equation.params)
        if all(operand.is_point for operand in operands):
            result = operation(*(operand.low for operand in operands))
            return [*map(_point, result)] if primitive.multiple_results else [_point(result)]
        if name == "cond":
            cases = [self._run(branch, operands[1:]) for branch in equation.params["branches"]]
            return [select(operands[0], *outputs) for outputs in zip(*cases, strict=True)]
        if name in _LOOKUPS and all(operand.is_point for operand in operands[1:]):
            positions = [operand.low for operand in operands[1:]]
            return [Range(*(operation(end, *positions) for end in operands[0]))]
        if name in ("split", "unstack"):
            return [Range(*ends) for ends in zip(*map(operation, operands[0]), strict=True)]
        kinds = {
            getattr(var.aval.dtype, "kind", "?") for var in [*equation.invars, *equation.outvars]
        }
        allowed = "b" if name in ("and", "or", "not") else "f" if name == "div" else "bif"
        if name not in RULES or not kinds <= set(allowed):
            raise NoIntervalRuleError(name)
        if name != "convert_element_type" or equation.outvars[0].aval.dtype.kind != "f":
            self._used.add(name)
        return [RULES[name](operation, *operands)]


def _point(value: Any) -> Range:
    value = jnp.asarray(value)
    return Range(value, value)
