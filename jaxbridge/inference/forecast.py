"""The verb `forecast`."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from jaxbridge.core.captions import Captions
from jaxbridge.core.checks import cast_floats, check_key, real_array
from jaxbridge.core.placement import placed, size_of
from jaxbridge.core.progress import watched
from jaxbridge.data.covariates import as_columns, for_each_time
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.data.observations import Observations
from jaxbridge.data.panel import observed_states
from jaxbridge.inference.likelihood import Observed
from jaxbridge.inference.result import check_level
from jaxbridge.jump.multistate import verbs as multistate
from jaxbridge.likelihoods.factory import likelihood_for
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.dropped_rows import with_needed_rows
from jaxbridge.models.jump_process import JumpProcess, is_multistate
from jaxbridge.models.measurement import (
    Integrated,
    Measured,
    defines_observation,
    is_hidden,
    process_of,
)
from jaxbridge.models.observing import samples_observations
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.sampling.smoothed import last_states
from jaxbridge.sampling.verbs import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Past(NamedTuple):
    """What the picture of a forecast shows besides its fields."""

    times: np.ndarray = np.zeros(0)  # none, unless the values are on the scale of the state
    values: np.ndarray = np.zeros(0)
    is_exact: bool = False
    level: float = 0.0
    captions: Captions = Captions()


class _Bands(NamedTuple):
    times: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, " times *point"]
    median: Float[np.ndarray, " times *point"]
    lower: Float[np.ndarray, " times *point"]
    upper: Float[np.ndarray, " times *point"]
    paths: Float[np.ndarray, "samples times *point"]


class Forecast(_Bands):
    """The law of the state at later times, with its parameters taken as known.

    It is a tuple of `times`, `mean`, `median`, `lower`, `upper` and `paths`. A vector's coordinates
    come last.
    """

    observations: "Forecast | None" = None
    """That of the values, for `jb.Noisy` or a model with a `sample_observation`."""
    _past = _Past()

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The latest data, and then the median and the band. `ax` is for a scalar state."""
        from jaxbridge.plot.forecast import plot_forecast  # importing jaxbridge must not load it

        return plot_forecast(self, ax)


class _Chances(NamedTuple):
    times: Float[np.ndarray, " times"]
    probabilities: Float[np.ndarray, "times states"]
    states: tuple[str, ...]
    paths: Int[np.ndarray, "samples times"]


class ChainForecast(_Chances):
    """The exact probability of each state at later times, and draws of the states there.

    It is a tuple of `times`, `probabilities`, `states` and `paths`.
    """

    _past = _Past()

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """A line for the probability of each state."""
        from jaxbridge.plot.forecast import plot_chain_forecast

        return plot_chain_forecast(self, ax)


def _with_past(result: Any, model: Any, data: Observations, rows: np.ndarray, level: float) -> Any:
    if defines_observation(model) or isinstance(model, Integrated):
        result._past = _Past(level=level, captions=dataclasses.replace(data._captions, columns=()))
    else:
        is_exact = not (is_hidden(model) or np.isnan(data.values[rows[-1]]).any())
        result._past = _Past(data.times[rows], data.values[rows], is_exact, level, data._captions)
    return result


def _with_bands(times: np.ndarray, drawn: Any, level: float) -> Forecast:
    paths = np.concatenate(np.asarray(drawn))[:, 1:]
    median, lower, upper = np.quantile(paths, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return Forecast(times, paths.mean(0), median, lower, upper, paths)


def _future_covariates(
    data: Observations, row: np.integer, covariates: object, count: int
) -> dict[str, np.ndarray]:
    """At the last row, and at each horizon."""
    given, held = as_columns(covariates), inputs_at(Inputs(data.times, data.covariates), row)[1]
    for name in given.keys() - held.keys():
        raise ValueError(f"The data have no covariate {name!r}; they have {list(held) or 'none'}.")
    for_each_time(given, count)
    return held | {name: np.append(held[name], x) if x.ndim else x for name, x in given.items()}


@overload
def forecast(
    key: PRNGKeyArray,
    model: JumpProcess,
    data: Observations,
    horizons: ArrayLike | Sequence[float],
    **options: object,
) -> ChainForecast: ...
@overload
def forecast(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | Measured,
    data: Observations,
    horizons: ArrayLike | Sequence[float],
    **options: object,
) -> Forecast: ...
@watched("Forecasting", "paths")  # type: ignore[misc]
@placed(lambda data, num_samples: size_of(data.values[0]) * num_samples)
def forecast(
    key: PRNGKeyArray,
    model: Observed | Measured,
    data: Observations,
    horizons: ArrayLike | Sequence[float],
    *,
    level: float = 0.95,
    num_samples: int = 4000,
    subject: Hashable = None,
    covariates: Mapping[str, ArrayLike | Sequence[float]] | None = None,
    progress: bool = True,
) -> Forecast | ChainForecast:
    """Forecasts with pointwise bands, at increasing `horizons` after the last observation.

    With several subjects, name one. If the state is hidden, it is what is forecast, and
    `observations` holds the forecast of the values if the model can draw them.
    For a jump process the result has `probabilities` of its `states` in place of bands.

    A covariate keeps the value of the last row, unless it is in `covariates`. There a number holds
    from the last observation on. One value for each horizon holds from that horizon to the next,
    as a row's does, so the last row's still holds until the first horizon.
    """
    check_key(key)
    likelihood_for(
        key, model, data := with_needed_rows(model, data)
    )  # which checks the two together
    if not isinstance(data, Observations):
        raise ValueError("Counts have no last observation to go on from: give jb.Observations.")
    check_level(level)
    horizons = np.atleast_1d(real_array("horizons", horizons)).astype(float)
    if horizons.ndim != 1 or not (np.diff(horizons, prepend=0) > 0).all():
        raise ValueError(f"horizons must be positive and increasing, not {horizons}.")
    rows = np.arange(len(data))
    if (labels := data.subjects) is not None and (subject is not None or len(set(labels)) > 1):
        rows = rows[labels == subject]
    if len(rows) == 0 or (labels is None and subject is not None):
        raise ValueError(
            f"subject must be one of the data's labels, not {subject!r}. With several subjects, "
            "pass subject= to say whose forecast you want."
        )

    finished = functools.partial(_with_past, model=model, data=data, rows=rows, level=level)
    (start_key, path_key), grid = jax.random.split(key), np.append(0, horizons)
    times, start, count = data.times[rows[-1]] + horizons, data.values[rows[-1:]], num_samples
    with jax.enable_x64(True):  # so that the bands keep their digits at a high level
        process = cast_floats(model, np.float64)
        given = _future_covariates(data, rows[-1], covariates, len(horizons))
        if is_multistate(model, data):
            clock = data.times[rows[-1]] + grid
            chances, drawn = multistate.forecast(key, process, data, rows[-1], clock, given, count)
            return finished(ChainForecast(times, chances, process._labels, drawn))
        if isinstance(model, MarkovChain):
            last = observed_states(data, model.states, model.num_states)[rows[-1]]
            drawn = np.asarray(simulate(path_key, process, last, grid, num_samples=count).paths)
            chances = np.asarray(process.transition_matrix(horizons))[:, last]
            return finished(ChainForecast(times, chances, model._labels, drawn[:, 1:]))
        if is_hidden(model) or np.isnan(start).any():
            start = last_states(start_key, process, data, rows, num_samples)
            process, count = process_of(process) if isinstance(model, Integrated) else process, 1
        is_clocked = is_inhomogeneous(process_of(process)) or samples_observations(process)
        grid = grid + data.times[rows[-1]] * is_clocked
        free = simulate(path_key, process, start, grid, num_samples=count, covariates=given)
    result = finished(_with_bands(times, free.paths, level))
    if free.observations is not None:
        result.observations = _with_bands(times, free.observations, level)
        result.observations._past = _Past(
            data.times[rows], data.values[rows], False, level, data._captions
        )
    return result
