"""Compilation, and telling concrete values from traced ones."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.core.platforms import on_cpu, on_platform_of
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
# Otherwise a loop copies most of what it carries at each turn, with a kernel for each copy.
_FEWER_COPIES = ("xla_cpu_copy_insertion_use_region_analysis", True)
# Level 0 compiles sooner still, but its code is three times as slow.
_NO_OPTIMISATION = ("xla_backend_optimization_level", 0)
_LITTLE_OPTIMISATION = (
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether a program is being staged, in which even an operation on constants is traced."""
    return is_traced(jnp.negative(0))


def can_read(*trees: Any) -> bool:
    """Whether results computed from these will be concrete."""
    return not (is_traced(trees) or inside_jit())


def namespace(*arrays: Any) -> Any:
    """NumPy if all are on the host, where work of any shape needs no compiling, and else JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def to_host(tree: Any) -> Any:
    """The tree with its concrete arrays in NumPy."""

    def moved(leaf: Any) -> Any:
        stays = isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array)
        return leaf if stays or not isinstance(leaf.dtype, np.dtype) else np.asarray(leaf)

    return jax.tree.map(moved, tree)


@functools.cache
def _nothing() -> Any:
    return jax.jit(lambda: ()).lower()


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of the compiler has the option."""
    try:
        _nothing().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


_numbers, _numbering = itertools.count(), threading.RLock()


@functools.lru_cache(2**13)  # as many as JAX keeps programs
def _number_of(_: Hashable) -> int:
    return next(_numbers)


@jax.tree_util.register_static
class _Frame(int):
    """All of a tree but its arrays. The names of users' classes do not count in comparisons.

    Equal frames are one integer. Were they compared in Python, a thread could be switched out in
    the middle of a search of JAX's cache, and the process crash when another had changed that.
    """

    definition: Any
    parts: list[Any]
    devices: list[Any]

    def __new__(cls, tree: Any, arrays: list[Any]) -> Self:
        """Appends the tree's arrays to `arrays`."""
        nodes, definition = jax.tree.flatten(tree, is_user_code)
        parts: list[Any] = []
        for node in nodes:
            if is_array(node):
                arrays.append(node)
                parts.append(None)
            elif is_user_code(node):
                own, structure = take_apart(node)
                arrays += own
                parts.append(_Module(stamp_of(structure), structure))
            else:
                parts.append((type(node), node))  # so that 1, 1.0 and True differ
        with _numbering:
            frame = super().__new__(cls, _number_of((definition, tuple(parts), on_cpu())))
        frame.definition, frame.parts = definition, parts
        frame.devices = [node for node in nodes if isinstance(node, jax.Device)]
        return frame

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


class Bound:
    """A compiled function that has its first argument, and is called with the others."""

    def __init__(
        self,
        plain: Any,
        tuned: Callable[[], Any],
        met: set[int],
        common: Any,
        place: Callable[[list[Any]], list[Any]],
    ) -> None:
        first: list[Any] = []
        self._plain, self._tuned, self._met = plain, tuned, met
        self._frame = _Frame((common,), first)
        self._first, self._staged = place(first), is_traced(first) or inside_jit()

    def _prepared(self, args: tuple[Any, ...]) -> tuple[Any, tuple[_Frame, _Frame], list[Any]]:
        rest: list[Any] = []
        frames = self._frame, _Frame(args, rest)
        with on_platform_of(frames[1].devices):
            is_plain = self._staged or is_traced(rest) or not on_cpu()
            return self._plain if is_plain else self._tuned(), frames, rest

    def __call__(self, *args: Any, **gift: Any) -> Any:
        program, frames, rest = self._prepared(args)
        frame, arrays = program(frames, self._first, rest, gift)
        if program is not self._plain and arrays:
            jax.block_until_ready(arrays[0])  # Ctrl-C ends this wait, but would not end NumPy's
        return frame.filled(arrays, *frames)

    def shapes(self, *args: Any) -> Any:
        """Those of the result. This traces the function, but does not compile it."""
        program, frames, rest = self._prepared(args)
        frame, arrays = program.eval_shape(frames, self._first, rest, {})
        return frame.filled(arrays, *frames)

    def is_new(self, *args: Any) -> bool:
        """True when first asked about such arguments: a hint that a call would have to compile."""
        _, frames, rest = self._prepared(args)
        signature = hash((frames, *((x.shape, x.dtype) for x in (*self._first, *rest))))
        is_new = signature not in self._met
        self._met.add(signature)
        return is_new


def compiled(
    function: Function,
    *,
    rejects: bool = False,
    merge_loops: bool = True,
    brief: bool = False,
    crude: bool = False,
) -> Function:
    """`jax.jit` of a function's arrays, with one program for all models that have one stamp.

    An array that is given as `into=` is handed on under that name, and its memory is donated.
    Our compiler options apply wherever JAX allows them: outside a trace. `rejects` says that the
    function spends its time in the rejection loop. `merge_loops` lets the compiler turn a loop that
    looks small into one kernel. A `brief` function has too little work to repay much optimisation.
    A `crude` one repays none: it has many small kernels, or spends its time in matrix products.
    """

    def flat(frames: tuple[_Frame, _Frame], first: list[Any], rest: list[Any], gift: Any) -> Any:
        # A GPU would otherwise round the factors of a model's own products to 10 bits.
        with jax.default_matmul_precision("highest"), on_platform_of(frames[1].devices):
            result = function(*frames[0].filled(first), *frames[1].filled(rest), **gift)
        arrays: list[Any] = []
        return _Frame(result, arrays), arrays

    flat.__name__ = flat.__qualname__ = function.__name__
    plain = jax.jit(flat, donate_argnums=3)

    @functools.cache  # lazily, so that importing jaxbridge starts no backend
    def tuned() -> Any:
        wanted: list[tuple[str, Any]] = [_WIDE_VECTORS]
        wanted.append(_FEWER_COPIES if rejects else _QUICK_GENERATOR)
        if not merge_loops:
            wanted.append(_SEPARATE_KERNELS)
        if brief:
            wanted += _LITTLE_OPTIMISATION
        if crude:
            wanted.append(_NO_OPTIMISATION)
        options = dict(option for option in wanted if _is_known(*option))
        return jax.jit(flat, donate_argnums=3, compiler_options=options)

    met: set[int] = set()

    def given(common: Any, place: Callable[[list[Any]], list[Any]] = list) -> Bound:
        return Bound(plain, tuned, met, common, place)

    @functools.wraps(function)
    def call(common: Any, *args: Any, **gift: Any) -> Any:
        return given(common)(*args, **gift)

    call.given = given  # type: ignore[attr-defined]
    return cast(Function, call)


def bound(program: Any, common: Any, device: Any = None, often: bool = False) -> Bound:
    """A compiled function with its first argument, taken apart once and put on `device`.

    None stands for the default device. Arrays that are used `often` are copied there only once.
    """

    def place(arrays: list[Any]) -> list[Any]:
        if device is not None:
            return jax.device_put(arrays, device)
        arrays = [to_host(leaf) if getattr(leaf, "committed", False) else leaf for leaf in arrays]
        return jax.device_put(arrays) if often else arrays

    return program.given(common, place)
