"""Work in float64 inside a program that is otherwise in float32.

`jax.enable_x64` holds only while code is traced. JAX differentiates, batches and lowers that code
later, outside the setting, and then fails on its float64 values. So the code is sealed into one
operation whose operands and results are all 32 bits wide, and each of whose rules turns the setting
on again.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, UInt32

from jaxbridge.core.checks import cast_floats
from jaxbridge.core.compiling import inside_jit, is_traced
from jaxbridge.core.stamps import put_together, take_apart

Result = TypeVar("Result")

_sealed = Primitive("in_float64")
_sealed.multiple_results = True


class _Program:
    """Traced code, wrapped so that no pass of JAX looks inside it without the setting."""

    def __init__(self, traced: Any, in_turn: bool) -> None:
        self.function, self.in_turn = jaxpr_as_fun(traced), in_turn
        self.in_avals, self.out_avals = traced.in_avals, traced.out_avals


def as_words(values: Float[np.ndarray, "*shape"]) -> UInt32[np.ndarray, "*shape 2"]:
    """The bits of float64 numbers, which `jit` passes on whole whatever its precision."""
    return np.ascontiguousarray(values).view(np.uint32).reshape(*np.shape(values), 2)


def from_words(words: UInt32[Array | np.ndarray, "*shape 2"]) -> Float[Array, "*shape"]:
    """The inverse of `as_words`, where float64 is enabled."""
    return lax.bitcast_convert_type(words, np.float64)


def is_rounded(values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Which numbers float32 holds, as it does all that have passed through it."""
    return lax.reduce_precision(lax.stop_gradient(values), 8, 23) == values


def restored(
    values: Float[Array, "*shape"], words: UInt32[Array | np.ndarray, "*shape 2"]
) -> Float[Array, "*shape"]:
    """The values with the digits back that float32 took, wherever they have not changed since."""
    whole = from_words(words)
    same = (whole.astype(np.float32) == values.astype(np.float32)) & is_rounded(values)
    return values + lax.stop_gradient(jnp.where(same, whole - values, 0))


def _trace(function: Callable[..., Any], operands: Any) -> Any:
    with jax.enable_x64(True):
        shapes = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
        return jax.make_jaxpr(function)(*shapes)


def _seal(function: Callable[..., Any], *operands: Any, in_turn: bool = False) -> list[Array]:
    """The flat function as one operation. The members of a batch may be taken `in_turn`."""
    arrays = [jnp.asarray(operand) for operand in operands]
    return _sealed.bind(*arrays, program=_Program(_trace(function, arrays), in_turn))


@_sealed.def_impl
def _run(*operands: Any, program: _Program) -> list[Array]:
    with jax.enable_x64(True):
        return program.function(*operands)


_sealed.def_abstract_eval(lambda *_, program: program.out_avals)


def _lower(context: Any, *operands: Any, program: _Program) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run, multiple_results=True)(context, *operands, program=program)


def _batch(operands: Any, axes: Any, *, program: _Program) -> tuple[list[Array], list[int]]:
    batched = [axis is not None for axis in axes]

    def one_by_one(*operands: Any) -> list[Array]:
        pairs = zip(_those(operands, batched), _those(axes, batched), strict=True)
        members = [jnp.moveaxis(operand, axis, 0) for operand, axis in pairs]
        return lax.map(
            lambda member: _in_some(program.function, operands, batched)(*member), members
        )

    function = one_by_one if program.in_turn else jax.vmap(program.function, tuple(axes))
    results = _seal(function, *operands, in_turn=program.in_turn)
    return results, [0] * len(results)


def _in_some(function: Callable[..., Any], operands: Any, chosen: list[bool]) -> Callable[..., Any]:
    """The function of the chosen operands alone."""

    def of_some(*some: Any) -> Any:
        left = iter(some)
        return function(
            *(next(left) if flag else fixed for fixed, flag in zip(operands, chosen, strict=True))
        )

    return of_some


def _those(items: Any, chosen: list[bool]) -> tuple[Any, ...]:
    return tuple(item for item, flag in zip(items, chosen, strict=True) if flag)


def _push_forward(
    operands: Any, tangents: Any, *, program: _Program
) -> tuple[list[Array], list[Array]]:
    moving, count = [not isinstance(tangent, ad.Zero) for tangent in tangents], len(operands)

    def change(*both: Any) -> Any:
        function = _in_some(program.function, both[:count], moving)
        return jax.jvp(function, _those(both[:count], moving), both[count:])[1]

    values = _sealed.bind(*operands, program=program)
    return values, _seal(change, *operands, *_those(tangents, moving), in_turn=program.in_turn)


def _transpose(cotangents: Any, *operands: Any, program: _Program) -> list[Any]:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    known = [not flag for flag in linear]
    zeros = [np.zeros(shape.shape, shape.dtype) for shape in _those(program.in_avals, linear)]

    def pull(*both: Any) -> Any:
        fixed, given = both[: sum(known)], both[sum(known) :]

        def function(*free: Any) -> Any:
            left = iter(fixed), iter(free)
            return program.function(*(next(left[flag]) for flag in linear))

        return jax.vjp(function, *zeros)[1](list(given))

    given = *_those(operands, known), *map(ad.instantiate_zeros, cotangents)
    pulled = iter(_seal(pull, *given, in_turn=program.in_turn))
    return [next(pulled) if flag else None for flag in linear]


mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch
ad.primitive_jvps[_sealed] = _push_forward
ad.primitive_transposes[_sealed] = _transpose


def in_float64(
    function: Callable[..., tuple[Array, ...]], dtype: Any, *arguments: Any, in_turn: bool = False
) -> tuple[Array, ...]:
    """Calls the function on its arguments in float64, and rounds its results to `dtype`.

    It returns numbers, of which only the first has derivatives. Arrays that are in float64 on the
    host keep all their digits. Under `vmap`, a function that skips work by branches does better to
    take the members `in_turn`: side by side they would run every branch, and hold all at once.
    """
    if not (is_traced(arguments) or inside_jit()):
        with jax.enable_x64(True):
            results = cast_floats(function(*cast_floats(arguments, np.float64)), dtype)
        if not is_traced(results):  # as they are if the function closes over a tracer
            return tuple(results)

    arrays, structure = take_apart(arguments)
    on_host = [not isinstance(leaf, jax.Array) and leaf.dtype == np.float64 for leaf in arrays]
    operands = [
        jnp.asarray(as_words(leaf) if flag else leaf)
        for leaf, flag in zip(arrays, on_host, strict=True)
    ]

    def in_full(*operands: Any) -> list[Array]:
        pairs = zip(operands, on_host, strict=True)
        leaves = [from_words(leaf) if flag else leaf for leaf, flag in pairs]
        results = function(*put_together(cast_floats(leaves, np.float64), structure))
        value, *rest = cast_floats(results, dtype)
        return [value, *lax.stop_gradient(rest)]

    flat, hoisted = _closed(in_full, operands)
    return _with_gradient_rule(flat, functools.partial(_seal, in_turn=in_turn))(*hoisted, *operands)


def if_wanted(function: Callable[[], Result], wanted: Any, otherwise: Result) -> Result:
    """`lax.cond` in float64, for a tree whose first leaf is a number and alone has derivatives.

    The gradient is taken within the branch. So one that is skipped costs nothing, and a loop of
    them keeps none of their workings.
    """
    blank, structure = jax.tree.flatten(otherwise)
    flat, hoisted = _closed(lambda *_: jax.tree.leaves(function()), blank)

    def run(function: Callable[..., list[Array]], wanted: Array, *operands: Any) -> Any:
        program = _trace(function, (wanted, *operands))
        gradient = [jnp.zeros(x.shape, x.dtype) for x in program.out_avals[: -len(blank)]]
        skipped = [*gradient, *operands[-len(blank) :]]
        return lax.cond(wanted, lambda: jaxpr_as_fun(program)(wanted, *operands), lambda: skipped)

    chosen = _with_gradient_rule(lambda _, *operands: flat(*operands), run)
    return jax.tree.unflatten(structure, chosen(wanted, *hoisted, *lax.stop_gradient(blank)))


def _closed(function: Callable[..., Any], operands: Any) -> tuple[Callable[..., list[Array]], Any]:
    """The function with the tracers that it closes over as its first operands, and those."""
    program = _trace(function, operands)
    hoisted = [is_traced(constant) for constant in program.consts]
    constants = [
        None if flag else value for value, flag in zip(program.consts, hoisted, strict=True)
    ]
    body, count = program.jaxpr, sum(hoisted)

    def flat(*all_operands: Any) -> list[Array]:
        left = iter(all_operands[:count])
        filled = [next(left) if value is None else value for value in constants]
        return jax.core.eval_jaxpr(body, filled, *all_operands[count:])

    return flat, _those(program.consts, hoisted)


def widened(function: Callable[..., Result], dtype: Any, *arguments: Any) -> Result:
    """Calls the function in float64, and rounds the tree that it gives to `dtype`."""

    def wide() -> Result:
        return cast_floats(function(*cast_floats(arguments, np.float64)), dtype)

    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return wide()
    if not (is_traced(arguments) or inside_jit()):
        with jax.enable_x64(True):
            return wide()
    seen: list[Any] = []

    def as_floats() -> list[Array]:
        """The rules of the sealed operation know no other kind of number."""
        arrays, structure = take_apart(wide())
        seen[:] = [leaf.dtype for leaf in arrays], structure
        return [jnp.asarray(leaf, np.float32) for leaf in arrays]

    flat, hoisted = _closed(as_floats, ())
    pairs = zip(_seal(flat, *hoisted), seen[0], strict=True)
    return put_together((x.astype(jax.dtypes.canonicalize_dtype(to)) for x, to in pairs), seen[1])


def _no_change(result: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(result).to_tangent_aval())


def _with_gradient_rule(
    flat: Callable[..., list[Array]], run: Callable[..., list[Array]]
) -> Callable[..., tuple[Array, ...]]:
    """The function as it is `run`. Its first result is a scalar, and alone has derivatives."""

    @jax.custom_jvp
    def evaluate(*operands: Any) -> list[Array]:
        return run(flat, *operands)

    def with_gradient(operands: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        # One pass gives the value and the gradient, where the general rules would take two.
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def both(*operands: Any) -> list[Array]:
            def height(some: tuple[Any, ...]) -> tuple[Array, list[Array]]:
                results = _in_some(flat, operands, moving)(*some)
                return results[0], results

            gradient, results = jax.grad(height, has_aux=True)(_those(operands, moving))
            return [*gradient, *results]

        outputs = run(both, *operands)
        gradient, results = outputs[: sum(moving)], outputs[sum(moving) :]
        pairs = zip(gradient, _those(tangents, moving), strict=True)
        change = sum((jnp.sum(slope * move) for slope, move in pairs), jnp.zeros_like(results[0]))
        return results, [change, *map(_no_change, results[1:])]

    evaluate.defjvp(with_gradient, symbolic_zeros=True)
    return lambda *operands: tuple(evaluate(*operands))
