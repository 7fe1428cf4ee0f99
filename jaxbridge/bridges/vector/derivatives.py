"""Derivatives of Gaussian bridges, with the normals behind them held fixed.

The driver's loops have no derivatives in reverse mode, and a call that wants none should not pay
for them. So the paths are drawn as ever. Only a derivative reads the normals back from them, and
follows the steps again.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.vector.demands import forcing_of
from jaxbridge.bridges.vector.gaussian import has_gaussian_bridges, steered_steps
from jaxbridge.bridges.vector.problem import Diffusions, has_own_scale
from jaxbridge.bridges.vector.steering import Gains
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.precision import widened
from jaxbridge.data.intervals import Intervals
from jaxbridge.engine.batch import Arguments
from jaxbridge.engine.result import Bridges
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.inhomogeneous import Model, vector_at
from jaxbridge.models.matrices import State, apply, solve
from jaxbridge.models.timeline import room_for
from jaxbridge.models.vector import VectorDiffusion

Fan = Float[Array, "samples times dim"]


def _retraced(model: Model, row: Intervals, drawn: Fan) -> Fan:
    """The same paths of one interval, as a function of the model and the row."""
    start, end = row.start.ravel(), row.end.ravel()
    if (num_steps := drawn.shape[1] - 1) == 1:
        return jnp.broadcast_to(jnp.stack([start, end]), drawn.shape)
    forcing = forcing_of(*detached((model, jnp.stack([start, end]), row.duration, row.inputs)))
    own = model if row.inputs is not None else vector_at(model, None)
    room = room_for(model, row.inputs, start[None], row.duration[None])
    links, gains = steered_steps(own, row, num_steps, forcing, room)

    def advance(x: State, step: tuple[Array, Array, Gains, State]) -> tuple[State, State]:
        flow, shift, gains, following = step
        mean = gains.steer(apply(flow, x) + shift, jnp.zeros_like(x))
        normals = lax.stop_gradient(solve(gains.squeeze, following - end - mean))
        x = mean + apply(gains.squeeze, normals)
        return x, x + end

    def path(points: Array) -> Array:
        steps = links.flow[:-1], links.shift[:-1], gains, points[1:-1]
        return jnp.vstack([start, lax.scan(advance, start - end, steps)[1], end])

    return jax.vmap(path)(drawn)


@compiled
def _as_a_function(arguments: Arguments, paths: Array, times: Array) -> tuple[Array, Array]:
    model, start, end, duration = arguments[:4]
    inputs = arguments[4] if has_own_scale(arguments) else None
    batch, point = times.shape[:-1], paths.shape[times.ndim + 1 :]
    ends = (jnp.broadcast_to(x, batch + point).reshape(-1, *point) for x in (start, end))
    duration, inputs = jax.tree.map(
        lambda column: jnp.broadcast_to(column, batch).ravel(), (duration, inputs)
    )
    drawn = paths.reshape(len(duration), *paths.shape[len(batch) : len(batch) + 2], -1)
    rows = Intervals._make((*ends, duration, inputs))
    again = jax.vmap(lambda row, own: _retraced(model, row, own))(rows, drawn)
    grid = jnp.outer(duration, jnp.linspace(0, 1, times.shape[-1], dtype=duration.dtype))
    return again.reshape(paths.shape), grid.reshape(times.shape)


@eqx.filter_custom_jvp
def _attached(arguments: Arguments, paths: Array, times: Array) -> tuple[Array, Array]:
    return paths, times


@_attached.def_jvp
def _with_change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    arguments, *drawn = primals

    def retraced(arguments: Arguments) -> tuple[Array, Array]:
        # In float32 the normals could not be read from a coordinate that has little noise.
        return widened(_as_a_function, drawn[0].dtype, arguments, *detached(drawn))

    return _attached(*primals), eqx.filter_jvp(retraced, (arguments,), tangents[:1])[1]


def linear_arguments(model: Any, intervals: tuple[Any, ...]) -> Arguments | None:
    """The checked arguments, if they are traced and the model is a linear diffusion."""
    if not (isinstance(model, Diffusion | VectorDiffusion) and is_traced(model, intervals)):
        return None
    arguments = Diffusions().check(model, *intervals)
    is_linear = has_gaussian_bridges(*detached((*arguments[:2], *arguments[4:])))
    return arguments if is_linear else None


def with_derivatives(bridges: Bridges, arguments: Arguments) -> Bridges:
    """For bridges that were drawn with these arguments `detached`."""
    paths, times = _attached(arguments, bridges.paths, jnp.asarray(bridges.times))
    return dataclasses.replace(bridges, paths=paths, times=times)
