"""Compilation, and sizes of work that suit the platform."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxbridge.core.stamps import (
    Structure,
    is_array,
    is_user_code,
    put_together,
    stamp_of,
    take_apart,
)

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


@jax.tree_util.register_static
class _Frame:
    """All of a tree but its arrays. The names of users' classes do not count in comparisons."""

    def __init__(self, tree: Any, arrays: list[Any]) -> None:
        """Appends the tree's arrays to `arrays`."""
        nodes, self.definition = jax.tree.flatten(tree, is_user_code)
        self.parts: list[Any] = []
        for node in nodes:
            if is_array(node):
                arrays.append(node)
                self.parts.append(None)
            elif is_user_code(node):
                own, structure = take_apart(node)
                arrays += own
                self.parts.append(_Module(stamp_of(structure), structure))
            else:
                self.parts.append((type(node), node))  # so that 1, 1.0 and True differ
        self._key = (self.definition, tuple(self.parts))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frame) and self._key == other._key

    def filled(self, arrays: list[Any], *current: "_Frame") -> Any:
        """The tree again, with the user's classes as they are in the `current` frames."""
        modules = {
            part: part for frame in current for part in frame.parts if isinstance(part, _Module)
        }
        left = iter(arrays)

        def node(part: Any) -> Any:
            if isinstance(part, _Module):
                return put_together(left, modules.get(part, part).structure)
            return next(left) if part is None else part[1]

        return jax.tree.unflatten(self.definition, map(node, self.parts))


@dataclasses.dataclass(frozen=True)
class _Module:
    stamp: Hashable
    structure: Structure = dataclasses.field(compare=False)


def compiled(
    function: Function,
    *,
    donate: Literal["none", "all-except-first"] = "none",
    rejects: bool = False,
    merge_loops: bool = True,
) -> Function:
    """`jax.jit` of a function's arrays, with one program for all models that have one stamp.

    Our compiler options apply wherever JAX allows them: outside a trace. `rejects` says that the
    function spends its time in the rejection loop. `merge_loops` lets the compiler turn a loop that
    looks small into one kernel.
    """

    def flat(frames: tuple[_Frame, _Frame], first: list[Any], rest: list[Any]) -> Any:
        # A GPU would otherwise round the factors of a model's own products to 10 bits.
        with jax.default_matmul_precision("highest"):
            result = function(*frames[0].filled(first), *frames[1].filled(rest))
        arrays: list[Any] = []
        return _Frame(result, arrays), arrays

    flat.__name__ = flat.__qualname__ = function.__name__
    donated = () if donate == "none" else (2,)
    plain = jax.jit(flat, donate_argnums=donated)

    @functools.cache  # lazily, so that importing jaxbridge starts no backend
    def tuned() -> Any:
        wanted: list[tuple[str, Any]] = [_WIDE_VECTORS]
        if not rejects:
            wanted.append(_QUICK_GENERATOR)
        if not merge_loops:
            wanted.append(_SEPARATE_KERNELS)
        options = dict(option for option in wanted if on_cpu() and _is_known(*option))
        return jax.jit(flat, donate_argnums=donated, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        first, rest = list[Any](), list[Any]()
        frames = _Frame(args[:1], first), _Frame(args[1:], rest)
        program = plain if is_traced(first, rest) or inside_jit() else tuned()
        frame, arrays = program(frames, first, rest)
        return frame.filled(arrays, *frames)

    return cast(Function, call)


def lane_count(values_per_lane: int) -> int:
    """How many candidates to run side by side: a CPU's cache holds few, and a GPU needs many."""
    most, budget = (1024, 2**19) if on_cpu() else (2**16, 2**25)
    return max(16, min(most, power_of_two_above(budget / values_per_lane) // 2))


def power_of_two_above(value: float) -> int:
    """The least power of two that is at least `value`. Few distinct sizes mean few compilations."""
    return 1 << max(0, int(-(-value // 1)) - 1).bit_length()
