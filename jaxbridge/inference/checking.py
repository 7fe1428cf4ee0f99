"""Checks of a fitted model: residuals and forecasts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbridge.bridges.problem import Problem, pose
from jaxbridge.core.checks import check_count, check_key, real_array, working_dtype
from jaxbridge.core.compiling import compiled, lane_count
from jaxbridge.core.noise import Stream, standard_key
from jaxbridge.data.observations import Observations
from jaxbridge.inference.likelihood import data_intervals
from jaxbridge.inference.result import check_level
from jaxbridge.models.diffusion import Diffusion, noise_at
from jaxbridge.models.measurement import Integrated, Measured, process_of
from jaxbridge.paths.schemes import unit_step
from jaxbridge.sampling.verbs import impute, simulate
from jaxbridge.smoothing.layout import Model, check_model_and_data, first_anchors, levels_of


@compiled
def _ranks(key: PRNGKeyArray, problem: Problem, num_samples: int, pairs: Array) -> Array:
    key, dtype = standard_key(key), problem.dtype

    def rank(index: Array) -> Array:
        row, stream = problem.row(index), Stream.of(key, index)
        step = row.duration / (2 * pairs).astype(dtype)
        advance = jax.vmap(
            lambda y, normal: unit_step(problem.unit, y, step, jnp.sqrt(step) * normal)
        )

        def two_steps(pair: Array, points: Array) -> Array:
            normals = stream.normal_pairs(num_samples, dtype, pair * num_samples)
            halves = jnp.stack([normals.real, normals.imag])
            return lax.scan(lambda points, half: (advance(points, half), None), points, halves)[0]

        ends = lax.fori_loop(0, pairs, two_steps, jnp.full(num_samples, row.start))
        # A uniform place between its neighbours makes the rank exactly uniform.
        place = jnp.sum(ends < row.end, dtype=dtype) + stream.uniforms(1, dtype)[0]
        return jnp.where(row.valid & jnp.isfinite(ends).all(), place / (num_samples + 1), jnp.nan)

    batch = max(1, 16 * lane_count(1) // num_samples)
    rows = jnp.arange(-(-problem.num_rows // batch) * batch).reshape(-1, batch)
    return lax.map(jax.vmap(rank), rows).ravel()[: problem.num_rows]


def residuals(
    key: PRNGKeyArray, model: Diffusion, data: Observations, *, num_samples: int = 1000
) -> Float[Array, " intervals"]:
    """Where each observation falls in its transition law: independent uniforms, if the model holds.

    Each is a rank among `num_samples` simulated ends, so tails finer than that are not resolved.
    """
    check_key(key)
    check_count("num_samples", num_samples)
    if isinstance(model, Measured):
        raise ValueError("Residuals from the transition law need exact observations of the state.")
    model, intervals = data_intervals(model, data)
    problem = pose(model, *intervals)
    return _ranks(key, problem, num_samples, jnp.int32(np.ceil(problem.enough_steps() / 2)))


class Forecast(NamedTuple):
    """The law of the state at later times, with its parameters taken as known."""

    times: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, " times"]
    median: Float[np.ndarray, " times"]
    lower: Float[np.ndarray, " times"]
    upper: Float[np.ndarray, " times"]
    paths: Float[np.ndarray, "samples times"]


def _rows_that_matter(model: Measured, data: Observations, rows: np.ndarray) -> int:
    """How far back values still say something of the last state: the further, the noisier."""
    gaps, levels = np.diff(data.times[rows]), levels_of(type(model), data)[rows]
    states = jnp.asarray(first_anchors(model.process, levels)[1:], working_dtype(model))
    error = float(model.tau) / (gaps if isinstance(model, Integrated) else 1)
    # Each value lets the filter forget about this share of the past.
    shares = np.minimum(np.asarray(noise_at(model.process, states)) * np.sqrt(gaps) / error, 1)
    return max(200, 2 + int(np.searchsorted(np.cumsum(shares[::-1]), 20)))


def forecast(
    key: PRNGKeyArray,
    model: Model,
    data: Observations,
    horizons: ArrayLike,
    *,
    level: float = 0.95,
    num_samples: int = 4000,
    subject: Any = None,
) -> Forecast:
    """Forecasts with pointwise bands, at increasing `horizons` after the last observation.

    With several subjects, name one. For indirect observations it is the state that is forecast.
    """
    check_key(key)
    check_model_and_data(model, data)
    check_level(level)
    horizons = np.atleast_1d(real_array("horizons", horizons)).astype(float)
    if horizons.ndim != 1 or not (np.diff(horizons, prepend=0) > 0).all():
        raise ValueError(f"horizons must be positive and increasing, not {horizons}.")
    rows = np.arange(len(data))
    if (labels := data.subjects) is not None and (subject is not None or len(set(labels)) > 1):
        rows = rows[labels == subject]
    if len(rows) == 0 or (labels is None and subject is not None):
        raise ValueError(f"subject must be one of the data's labels, not {subject!r}.")

    start_key, path_key = jax.random.split(key)
    start, count = np.asarray(data.values)[rows[-1:]], num_samples
    if isinstance(model, Measured):
        recent = rows[-_rows_that_matter(model, data, rows) :]
        own = Observations(data.times[recent], data.values[recent])
        smoothed = impute(start_key, model, own, num_samples=num_samples, num_steps=1)
        start, count = np.asarray(smoothed.paths)[-1, :, -1], 1
    times = np.append(0, horizons)
    drawn = simulate(path_key, process_of(model), start, times, num_samples=count).paths
    paths = np.asarray(drawn).reshape(num_samples, -1)[:, 1:]
    median, lower, upper = np.quantile(paths, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return Forecast(data.times[rows[-1]] + horizons, paths.mean(0), median, lower, upper, paths)
