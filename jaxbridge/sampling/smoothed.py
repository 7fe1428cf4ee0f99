"""Chooses the sampler of a hidden diffusion's paths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxbridge.core.checks import cast_floats, working_dtype
from jaxbridge.core.compiling import to_host
from jaxbridge.core.status import Status
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.data.observations import Observations
from jaxbridge.engine.result import Bridges, BridgeStats
from jaxbridge.hidden import predictions, smoother
from jaxbridge.hidden.checks import checked_view
from jaxbridge.hidden.lattice import smoother as lattice
from jaxbridge.hidden.links import links_of, of_subject
from jaxbridge.hidden.view import Hidden
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.sampling.reporting import report_smoothed
from jaxbridge.smoothing import smoother as in_blocks
from jaxbridge.smoothing.layout import reaches_a_bound


def _between(
    key: PRNGKeyArray,
    bridges: Callable[..., Bridges],
    model: Hidden,
    data: Observations,
    ends: np.ndarray,
    num_steps: int,
) -> Bridges:
    """A bridge of the process for each sample and interval."""
    process, inputs = process_of(model), inputs_at(Inputs.of(data), np.s_[:, None])
    given = (
        {"start_time": inputs.time, "covariates": inputs.covariates}
        if is_inhomogeneous(process)
        else {}
    )
    return bridges(
        key,
        process,
        ends[..., 0],
        ends[..., 1],
        data.durations[:, None],
        num_steps=num_steps,
        throw=False,
        **given,
    )


def _on_a_lattice(
    key: PRNGKeyArray,
    bridges: Callable[..., Bridges],
    model: Hidden,
    data: Observations,
    num_samples: int,
    num_steps: int,
) -> Bridges | None:
    """The lattice draws the states at the rows, and bridges join them."""
    (row_key, bridge_key), dtype = jax.random.split(key), working_dtype(model)
    with jax.enable_x64(True):
        view = checked_view(model := cast_floats(model, np.float64), data)
        draw = functools.partial(lattice.smoothed_states, row_key, view, model, data, num_samples)
        found = draw(1)
        if found is not None and found.is_absorbed and num_steps > 1:  # no bridge ends at a bound
            found = draw(num_steps)
        if found is None or (found.is_coarse.any() and not found.is_absorbed):
            return None
        paths, is_coarse, has_mixed = (
            found.states,
            found.is_coarse,
            np.ones(len(found.states), bool),
        )
        if paths.shape[2] <= num_steps:
            joined = to_host(_between(bridge_key, bridges, model, data, paths, num_steps))
            paths, stats = joined.paths[:, :, 0], joined.stats
            is_coarse, has_mixed = stats.step_too_coarse.any(1), stats.mixed.all(1)
    zeros, ok = np.zeros(len(paths), np.int32), np.isfinite(paths).all(2)
    stats = BridgeStats(
        acceptance_rate=jax.device_put(np.ones(len(paths), dtype)),
        effective_sample_size=jax.device_put(np.full(len(paths), num_samples, dtype)),
        mixed=jax.device_put(has_mixed),
        burn_in=jax.device_put(zeros),
        step_too_coarse=jax.device_put(is_coarse),
        _stage=jax.device_put(zeros),
        _stage_names=("Lattice smoother",),
        substeps=1,
    )
    status = np.where(ok, Status.OK.value, Status.NOT_FINITE.value).astype(np.int32)
    times: Any = np.linspace(
        data.times[data.start_rows], data.times[data.end_rows], num_steps + 1, axis=1
    )
    return Bridges(jax.device_put(paths.astype(dtype)), times, jax.device_put(status), stats)


def _without_a_lattice(key: PRNGKeyArray, model: Any, data: Observations, *counts: int) -> Bridges:
    """Random blocks treat a bound exactly. Elsewhere particles are better, and serve any model."""
    smooth = in_blocks.smooth if reaches_a_bound(model, data) else smoother.smooth
    return smooth(key, model, data, *counts)


def smoothed_paths(
    key: PRNGKeyArray,
    bridges: Callable[..., Bridges],
    model: Hidden,
    data: Observations,
    num_samples: int,
    num_steps: int,
) -> Bridges:
    """`bridges` is `sample_bridges`."""
    found = _on_a_lattice(key, bridges, model, data, num_samples, num_steps)
    return _without_a_lattice(key, model, data, num_samples, num_steps) if found is None else found


def last_states(
    key: PRNGKeyArray, model: Hidden, data: Observations, rows: np.ndarray, num_samples: int
) -> Float[np.ndarray, " samples *point"]:
    """Draws of the state at the last of one subject's rows. It needs float64."""
    view = checked_view(model, data)
    links = of_subject(links_of(data, view.integrates, splits=False), data._subject_codes[rows[-1]])
    if (states := lattice.last_states(key, view, model, links, num_samples)) is not None:
        return states
    if len(rows) < 2 or not reaches_a_bound(model, data):
        return predictions.last_states(key, view, model, data, links, num_samples)
    paths = _without_a_lattice(key, model, subject := data._rows(rows), num_samples, 1)
    report_smoothed(paths, True, lambda index: subject.describe(index[0]))
    return np.asarray(paths.paths)[-1, :, -1]
