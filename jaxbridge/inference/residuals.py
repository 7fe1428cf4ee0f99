"""The verb `residuals`."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.checks import cast_floats, check_count, check_key, detached, working_dtype
from jaxbridge.core.compiling import bound, can_read, compiled
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.noise import fold_in, standard_key
from jaxbridge.core.placement import placed
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.progress import counter, watched
from jaxbridge.core.status import Status, warn
from jaxbridge.data.intervals import Intervals, inputs_at
from jaxbridge.data.observations import Observations
from jaxbridge.data.panel import Moves
from jaxbridge.hidden.predictions import hidden_residuals
from jaxbridge.inference.likelihood import Observed
from jaxbridge.likelihoods.base import Model, RowSum
from jaxbridge.likelihoods.factory import likelihood_for
from jaxbridge.likelihoods.transition_laws import chances_below
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.dropped_rows import with_no_more_rows
from jaxbridge.models.inhomogeneous import precisely
from jaxbridge.models.jump_process import is_multistate
from jaxbridge.models.matrices import cholesky, solve
from jaxbridge.models.measurement import Measured, is_hidden
from jaxbridge.models.semigroup import generator_of, propagate
from jaxbridge.models.vector import is_unbounded
from jaxbridge.models.width import path_width
from jaxbridge.paths.boundary import Box
from jaxbridge.paths.stepping import draw_paths
from jaxbridge.paths.walk import Rule

_PATHS_IN_A_BLOCK = 2**14
_RANKING = Rule(fewest=4)  # most gaps of a series are short, and each gets a thousand paths
Flags = Bool[Array, " rows"]
Ranks = tuple[Float[Array, " rows *point"], Flags, Flags]
"""With flags for the rows that are not valid, and for those whose paths may be biased."""


def _decorrelated(points: Float[Array, "points dim"]) -> Float[Array, "points dim"]:
    """Each coordinate less its regression on those before it. All points are treated alike."""
    centred = points - points.mean(0, keepdims=True)
    scaled = centred / centred.std(0, keepdims=True)
    root = cholesky(scaled.T @ scaled / len(points))
    return jax.vmap(lambda point: solve(root, point))(scaled)


def _simulated_ranks(key: PRNGKeyArray, model: Model, rows: Intervals, num_samples: int) -> Ranks:
    path_key, place_key = jax.random.split(key)
    paths, notes = draw_paths(
        path_key,
        model,
        rows.start,
        rows.duration[:, None],
        _RANKING,
        num_samples,
        False,
        inputs_at(rows.inputs, (..., None)),
    )
    points = jnp.concatenate([rows.end[:, None], paths[:, :, 1]], axis=1)
    if not is_unbounded(model):  # paths come only so near a bound, so anything nearer is a tie
        points = Box(*(jnp.asarray(end, points.dtype) for end in model.domain)).clip(points)
    if points.ndim == 3:
        points = jax.vmap(_decorrelated)(points)
    end, ends = points[:, :1], points[:, 1:]
    # A uniform place between its neighbours, and among ties, makes the rank exactly uniform.
    share = jax.random.uniform(place_key, rows.end.shape, ends.dtype)
    below, ties = ((flags).sum(1, dtype=ends.dtype) for flags in (ends < end, ends == end))
    failed = (notes.status != Status.OK.value).any(1).reshape(-1, *[1] * (share.ndim - 1))
    ranks = (below + share * (ties + 1)) / (num_samples + 1)
    invalid = notes.status[:, 0] == Status.INVALID_INPUT.value
    return (
        jnp.where(failed | jnp.isnan(end[:, 0]), jnp.nan, ranks),
        invalid,
        notes.coarse | notes.blurred,
    )


def _exact_ranks(key: PRNGKeyArray, model: MarkovChain, rows: Moves) -> Ranks:
    """A uniform place within the state's share of the distribution function."""
    dtype, states = model.generator.dtype, jnp.arange(model.num_states, dtype=jnp.int32)[None]
    starts = (states == rows.first[:, None]).astype(dtype)
    generator = generator_of(model.generator)
    below, upto = (
        (starts * propagate(generator, ends.astype(dtype), rows.duration.astype(dtype))).sum(1)
        for ends in (states < rows.last[:, None], states <= rows.last[:, None])
    )
    ranks = below + jax.random.uniform(key, below.shape, dtype) * (upto - below)
    invalid = (rows.first < 0) | (rows.last < 0)
    return jnp.where(invalid, jnp.nan, ranks), invalid, jnp.zeros_like(invalid)


@compiled
def _ranks(
    common: tuple[PRNGKeyArray, Model, int], number: Int[Array, ""], rows: Intervals | Moves
) -> Ranks:
    key, model, num_samples = fold_in(standard_key(common[0]), number), *common[1:]
    if isinstance(model, MarkovChain):
        return _exact_ranks(key, model, cast(Moves, rows))
    return _simulated_ranks(key, model, cast(Intervals, rows), num_samples)


@watched("Finding the residuals", "residuals")
@placed(lambda model, data, num_samples: path_width(model, data) * num_samples)
def residuals(
    key: PRNGKeyArray,
    model: Observed | Measured,
    data: Observations,
    *,
    num_samples: int = 1000,
    progress: bool = True,
) -> Float[Array, " intervals *point"]:
    """Where each observation falls in its transition law: independent uniforms, if the model holds.

    Each is a rank among `num_samples` simulated ends, so tails finer than that are not resolved.
    Outside jit, a built-in scalar model with a closed form uses its distribution function instead.
    A vector model has a column for each coordinate, less its regression on those before it. Each
    column is then uniform, and the columns are independent if the transition is normal. For a
    `MarkovChain` the law is exact, with the states in their order and ties broken at random.

    If the state is hidden, the law is that of each value given all earlier rows. The result then
    has the shape of the values, with NaN for those that are missing. Where coordinates are seen
    exactly, it has no row for a subject's first. A linear model with normal errors has exact ones.
    """
    check_key(key)
    check_count("num_samples", num_samples)
    data = with_no_more_rows(model, data)
    if is_multistate(model, data):
        raise ValueError(
            "Residuals are for a plain chain whose states are all seen. Check this model with "
            "jb.jump.prevalence."
        )
    if is_hidden(model, data):
        if not can_read(key, model, data):
            raise ValueError("The residuals of a hidden state are worked out outside jit and vmap.")
        with jax.enable_x64(True):
            ranks = hidden_residuals(key, cast_floats(model, np.float64), data, num_samples)
        return jnp.asarray(ranks.astype(working_dtype(model)))
    size = max(1, sized_up(_PATHS_IN_A_BLOCK, path_width(model, data) * num_samples) // num_samples)

    def rows_of(model: Model, data: Observations) -> Intervals | Moves:
        likelihood = likelihood_for(key, model, data)
        if not isinstance(data, Observations):
            raise ValueError("Counts have no intervals to give residuals: give jb.Observations.")
        return cast(RowSum, likelihood).rows

    def traced(model: Model, key: PRNGKeyArray, data: Observations) -> Array:
        model, rows = detached((cast_floats(model, working_dtype(model)), rows_of(model, data)))
        count = len(rows.duration)
        blocks = jnp.arange(-(-count // min(size, count)) * min(size, count)).reshape(
            -1, min(size, count)
        )

        def of_block(index: Array) -> Array:
            own = jax.tree.map(lambda column: jnp.asarray(column).at[index].get(mode="clip"), rows)
            ranks, _, doubtful = _ranks((key, model, num_samples), index[0], own)
            return jax.vmap(jnp.where, (0, None, 0))(doubtful, jnp.nan, ranks)

        ranks = lax.map(of_block, blocks)
        return ranks.reshape(-1, *ranks.shape[2:])[:count]

    if not can_read(key, model, data):
        return precisely(traced, model, key, data)
    dtype = working_dtype(model)
    with jax.enable_x64(True):  # so that data at a high level keep their digits
        rows = rows_of(model := cast_floats(model, np.float64), data)
        if (chances := chances_below(model, rows)) is not None:
            edge = np.finfo(dtype).epsneg  # so that every normal score is finite
            return jax.device_put(np.clip(chances, edge, 1 - edge).astype(dtype))
        program = bound(_ranks, (key, model, num_samples))
        count = counter("residuals", len(rows.duration))

        def block(number: int, own: Intervals | Moves) -> Ranks:
            ranks = program(np.int32(number), own)
            count(size)
            return ranks

        uniforms, invalid, biased = in_blocks(block, rows, size)
    if invalid.any():
        raise ValueError(
            f"The diffusion of {type(model).__name__} must be positive and continuous at the data, "
            f"but is not in {data.describe(int(invalid.argmax()))}."
        )
    if biased.any():
        warn(
            f"The paths of {biased.sum()} residuals could not be resolved, first in "
            f"{data.describe(int(biased.argmax()))}. They may be biased: leave them out."
        )
    return jnp.asarray(uniforms.astype(dtype))
