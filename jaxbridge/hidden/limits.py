"""Keeps a value that was recorded at a limit on that limit.

Hidden states are worked out in float64. There the 0.3 of float32 is above the 0.3 in a model's
code, and so a censored value would pass for an exact one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, Float

from jaxbridge.core.precision import is_rounded

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}


def _limits(jaxpr: Any) -> list[Any]:
    """The constants that the code compares with its first input, of two."""
    sources = {id(name): {number} for number, name in enumerate(jaxpr.invars)}
    found = []
    for equation in jaxpr.eqns:
        reads = [sources.get(id(name), set()) for name in equation.invars]
        sources |= dict.fromkeys(map(id, equation.outvars), set().union(*reads))
        if equation.primitive.name in _COMPARISONS and {0} in reads and set() in reads:
            limit = equation.invars[reads.index(set())]
            is_short = isinstance(limit, Literal) and np.all(
                np.float64(np.float32(limit.val)) == limit.val
            )
            found += [limit] * (limit.aval.dtype == np.float64 and not is_short)
    return found


def at_limits(
    log_density: Callable[[Array, Array], Any], values: Float[Array, "*columns"], state: Array
) -> Float[Array, "*columns"]:
    """The values, with those that differ from a limit only by rounding to float32 moved onto it."""
    if values.dtype != np.float64:
        return values
    program = jax.make_jaxpr(log_density)(values, state)
    if not (names := _limits(program.jaxpr)):
        return values
    limits = jax.core.eval_jaxpr(
        program.jaxpr.replace(outvars=names), program.consts, values, state
    )
    for limit in lax.stop_gradient(jnp.concatenate([jnp.ravel(limit) for limit in limits])):
        is_near = lax.reduce_precision(values, 8, 23) == lax.reduce_precision(limit, 8, 23)
        values = jnp.where(is_near & (is_rounded(values) | is_rounded(limit)), limit, values)
    return values
