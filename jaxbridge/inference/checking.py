"""Checks of a fitted model: residuals and forecasts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxbridge.core.checks import (
    cast_floats,
    check_count,
    check_key,
    detached,
    real_array,
    working_dtype,
)
from jaxbridge.core.compiling import compiled, inside_jit, is_traced
from jaxbridge.core.noise import fold_in, standard_key
from jaxbridge.core.platforms import lane_count
from jaxbridge.core.status import Status, warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.likelihood import data_intervals
from jaxbridge.inference.result import check_level
from jaxbridge.models.diffusion import Diffusion, noise_at
from jaxbridge.models.measurement import Integrated, Measured, process_of
from jaxbridge.paths.stepping import draw_paths
from jaxbridge.paths.walk import Rule
from jaxbridge.sampling.verbs import impute, simulate
from jaxbridge.smoothing.layout import Model, check_model_and_data, first_anchors, levels_of

_RANKING = Rule(fewest=4)  # most gaps of a series are short, and each gets a thousand paths


@compiled
def _ranks(
    key: PRNGKeyArray, model: Diffusion, intervals: tuple[Array, Array, Array], num_samples: int
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"], Bool[Array, " rows"]]:
    """With flags for the rows that are not valid, and for those whose paths may be biased."""
    key, count = standard_key(key), len(intervals[0])

    def rank(rows: Array) -> tuple[Array, Array, Array]:
        start, end, duration = (column[rows] for column in intervals)
        path_key, place_key = jax.random.split(fold_in(key, rows[0]))
        paths, notes = draw_paths(
            path_key, model, start, duration[:, None], _RANKING, num_samples, False
        )
        ends, end = paths[:, :, 1], end[:, None]
        # A uniform place between its neighbours, and among ties, makes the rank exactly uniform.
        share = jax.random.uniform(place_key, rows.shape, ends.dtype)
        place = (ends < end).sum(1) + share * ((ends == end).sum(1) + 1)
        failed = (notes.status != Status.OK.value).any(1) | jnp.isnan(end[:, 0])
        invalid = notes.status[:, 0] == Status.INVALID_INPUT.value
        ranks = jnp.where(failed, jnp.nan, place / (num_samples + 1))
        return ranks, invalid, notes.coarse | notes.blurred

    batch = min(count, max(1, 16 * lane_count(1) // num_samples))
    rows = jnp.arange(-(-count // batch) * batch, dtype=jnp.int32).reshape(-1, batch)
    return jax.tree.map(lambda part: part.ravel()[:count], lax.map(rank, rows))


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
    if is_traced(key, model, data) or inside_jit():
        model, intervals = detached(data_intervals(model, data))
        ranks, _, doubtful = _ranks(key, model, intervals, num_samples)
        return jnp.where(doubtful, jnp.nan, ranks)
    dtype = working_dtype(model)
    with jax.enable_x64(True):  # so that data at a high level keep their digits
        drawn = _ranks(key, *data_intervals(cast_floats(model, np.float64), data), num_samples)
        uniforms, invalid, biased = map(np.asarray, drawn)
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


def _future(
    key: PRNGKeyArray,
    model: Model,
    data: Observations,
    rows: np.ndarray,
    horizons: np.ndarray,
    num_samples: int,
) -> Float[np.ndarray, "samples times"]:
    """Paths that go on from the last of these rows."""
    start_key, path_key = jax.random.split(key)
    start, count = np.asarray(data.values)[rows[-1:]], num_samples
    if isinstance(model, Measured):
        recent = rows[-_rows_that_matter(model, data, rows) :]
        own = Observations(data.times[recent], data.values[recent])
        smoothed = impute(start_key, model, own, num_samples=num_samples, num_steps=1)
        start, count = np.asarray(smoothed.paths)[-1, :, -1], 1
    times = np.append(0, horizons)
    drawn = simulate(path_key, process_of(model), start, times, num_samples=count).paths
    return np.asarray(drawn).reshape(num_samples, -1)[:, 1:]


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

    with jax.enable_x64(True):  # so that the bands keep their digits at a high level
        paths = _future(key, cast_floats(model, np.float64), data, rows, horizons, num_samples)
    median, lower, upper = np.quantile(paths, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return Forecast(data.times[rows[-1]] + horizons, paths.mean(0), median, lower, upper, paths)
