"""Compilation, and sizes of work that suit the platform."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

Function = TypeVar("Function", bound=Callable[..., Any])

# The noise is integer arithmetic, which runs twice as fast with 512-bit vectors.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# The older code generator of JAX 0.10 compiles in two thirds of the time, but halves the speed of
# the rejection loop.
_QUICK_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# JAX 0.12 takes some loops over many lanes for small ones, and makes scalar code of them.
_SEPARATE_KERNELS = ("xla_disable_hlo_passes", "small-while-loop-hoisting")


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
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of the compiler has the option."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(
    function: Function,
    *,
    donate: Literal["none", "all-except-first"] = "none",
    rejects: bool = False,
    merge_loops: bool = True,
) -> Function:
    """`eqx.filter_jit`, with our compiler options wherever JAX allows them: outside a trace.

    `rejects` says that the function spends its time in the rejection loop. `merge_loops` lets the
    compiler turn a loop that looks small into one kernel.
    """
    plain = eqx.filter_jit(function, donate=donate)

    @functools.cache  # lazily, so that importing jaxbridge starts no backend
    def tuned() -> Any:
        wanted: list[tuple[str, Any]] = [_WIDE_VECTORS]
        if not rejects:
            wanted.append(_QUICK_GENERATOR)
        if not merge_loops:
            wanted.append(_SEPARATE_KERNELS)
        options = dict(option for option in wanted if on_cpu() and _is_known(*option))
        return eqx.filter_jit(function, donate=donate, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (plain if is_traced(args) or inside_jit() else tuned())(*args)

    return cast(Function, call)


def lane_count(values_per_lane: int) -> int:
    """How many candidates to run side by side: a CPU's cache holds few, and a GPU needs many."""
    most, budget = (1024, 2**19) if on_cpu() else (2**16, 2**25)
    return max(16, min(most, power_of_two_above(budget / values_per_lane) // 2))


def power_of_two_above(value: float) -> int:
    """The least power of two that is at least `value`. Few distinct sizes mean few compilations."""
    return 1 << max(0, int(-(-value // 1)) - 1).bit_length()
