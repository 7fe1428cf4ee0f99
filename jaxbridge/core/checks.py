"""Checks of arguments that every verb shares."""

import functools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.core.compiling import can_read, is_traced
from jaxbridge.core.masks import unmasked

_HALF_OF_EPSILON, _OF_A_GAP = 2.0**-24, 1e-3  # the rounding of float32, and how much of it is borne


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Requires a Python or NumPy integer that fits the 32-bit counters."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) > 2**30:
        raise ValueError(f"{name} must be at most 2**30, not {value!r}.")


def check_key(key: Any) -> None:
    """Requires one JAX key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == jnp.uint32 and np.ndim(key) == 1):
        raise ValueError(
            f"The first argument must be one JAX key, such as jax.random.key(0), not {key!r}."
        )


def real_array(name: str, value: Any) -> Any:
    """A tracer as it is, and anything else as a NumPy array, which keeps float64 on the host.

    What is masked becomes NaN.
    """
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(unmasked(value))
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, not {value!r}.")
    return array


def held_times(name: str, times: Any, shortest: Any) -> Any:
    """Refuses times in float32 whose distance from 0 has taken the digits that their gaps need.

    Under tracing they become NaN. Whole numbers are taken to be exact while float32 can tell.
    """
    if times.dtype != np.float32:
        return times
    own, gap = detached((times, real_array("duration", shortest)))
    xp: Any = np if can_read(own, gap) else jnp
    error = _HALF_OF_EPSILON * xp.abs(xp.asarray(own)).min()
    is_lost = (error > _OF_A_GAP * xp.min(gap)) & ~((own % 1 == 0).all() & (error < 0.25))
    if xp is jnp:
        return jnp.where(is_lost, jnp.nan, times)
    if is_lost and xp.min(gap) > 0:
        raise ValueError(
            f"{name} is in float32, which near {xp.abs(own).min():.7g} is too coarse for a gap of "
            f"{xp.min(gap):.2g}. Give it in float64, as NumPy does, or count from a nearer origin."
        )
    return times


def working_dtype(*trees: Any) -> np.dtype:
    """The widest float type among the arrays, within JAX's precision setting."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(trees) if hasattr(leaf, "dtype")]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    wide = not floats or any(dtype == np.float64 for dtype in floats)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def cast_floats(tree: Any, dtype: Any) -> Any:
    """The tree with every float array in `dtype`."""

    def cast(leaf: Any) -> Any:
        is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if is_float and leaf.dtype != dtype else leaf

    return jax.tree.map(cast, tree)


def detached(tree: Any) -> Any:
    """The tree with no gradient flowing into its arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def first_index(mask: Any) -> tuple[int, ...]:
    """Where a concrete mask is first true."""
    return tuple(int(index) for index in np.unravel_index(np.argmax(mask), np.shape(mask)))


def subscript(index: tuple[int, ...]) -> str:
    """An index as it is written after a name: `[2, 0]`, or nothing for a scalar."""
    return str(list(index)) if index else ""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(refusal: str, tracers: Any) -> Any:
    return tracers


@_guard.defjvp
def _refuse(refusal: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(refusal)


_OF_DRAWS = (
    "Draws that are accepted or rejected have no derivative in the model or the end points. "
    "Only the bridges of a linear diffusion have one, from jb.Gaussian(). To fit a model, "
    "differentiate jb.log_likelihood, by its default method or by jb.PoissonEstimator(). For "
    "free paths, differentiate jb.simulate. To hold the draws fixed, as EM does, pass the "
    "model and the ends through jax.lax.stop_gradient."
)


def without_derivative(tree: Any, refusal: str = _OF_DRAWS) -> Any:
    """The tree as it is; differentiating through it raises."""
    tracers, rest = eqx.partition(tree, is_traced)
    return eqx.combine(_guard(refusal, tracers), rest) if is_traced(tracers) else tree
