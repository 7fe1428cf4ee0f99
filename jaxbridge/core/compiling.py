"""Compilation, and sizes of work that suit the platform."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

Function = TypeVar("Function", bound=Callable[..., Any])

# The noise is integer arithmetic, which runs twice as fast on processors with 512-bit vectors.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether a program is being staged, in which even an operation on constants is traced."""
    return is_traced(jnp.negative(0))


def on_cpu() -> bool:
    """Whether work goes to the CPU."""
    return jax.default_backend() == "cpu"


@functools.cache
def _wide_vectors_available() -> bool:
    if not on_cpu():
        return False
    try:
        jax.jit(lambda: 0).lower().compile(dict(_WIDE_VECTORS))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(
    function: Function, *, donate: Literal["none", "all-except-first"] = "none"
) -> Function:
    """`eqx.filter_jit`, with our compiler options wherever JAX allows them: outside a trace."""
    plain = eqx.filter_jit(function, donate=donate)
    tuned = eqx.filter_jit(function, donate=donate, compiler_options=_WIDE_VECTORS)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nested = is_traced(args) or inside_jit()
        return (plain if nested or not _wide_vectors_available() else tuned)(*args)

    return cast(Function, call)


def lane_count(values_per_lane: int) -> int:
    """How many candidates to run side by side: a CPU's cache holds few, and a GPU needs many."""
    most, budget = (1024, 2**19) if on_cpu() else (2**16, 2**25)
    return max(16, min(most, power_of_two_above(budget / values_per_lane) // 2))


def power_of_two_above(value: float) -> int:
    """The least power of two that is at least `value`. Few distinct sizes mean few compilations."""
    return 1 << max(0, int(-(-value // 1)) - 1).bit_length()
