"""Draws of the path behind indirect observations in random blocks, for paths that touch a bound."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbridge.bridges.independence import effective_size
from jaxbridge.bridges.problem.types import COARSE_STEP
from jaxbridge.core.checks import cast_floats, working_dtype
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import fold_in, standard_key
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import Status
from jaxbridge.data.observations import Observations
from jaxbridge.engine.result import Bridges, BridgeStats
from jaxbridge.models.measurement import Measured
from jaxbridge.smoothing.blocks import first_chains, recentred, run_sweeps
from jaxbridge.smoothing.layout import KnotLayout, diagnose, lay_out
from jaxbridge.smoothing.target import PathNormals, Target

BURN_IN = 60
_FEWEST_SWEEPS, _MOST_SWEEPS = BURN_IN // 3, 640  # in each of the burn-in's last two stretches
_FORGOTTEN = 0.1  # a correlation
_RENEWALS = 3  # that a link needs during the burn-in, on average over the chains


def have_mixed(renewals: Any, sweeps: Array | int) -> Bool[Array, " links"]:
    """From the counts of `run_sweeps`."""
    return renewals.mean(0) >= _RENEWALS * sweeps / BURN_IN


@compiled
def _advance(
    key: PRNGKeyArray, index: Any, target: Target, chains: PathNormals, count: Any, substeps: int
) -> tuple[PathNormals, Float[Array, "links chains times"], Array]:
    """The chains after more sweeps, their paths on the output grid, and their renewals."""
    chains, renewals = run_sweeps(fold_in(standard_key(key), index), target, chains, count)
    links = target.layout.data_links
    paths = jax.vmap(lambda own: target.paths(target.knots(own), own.modes))(chains)[:, links]
    inside = (target.transformed.boundary_distance(paths) > 0).all(2, keepdims=True)
    states = jnp.where(inside, target.transformed.from_lamperti(paths[..., ::substeps]), jnp.nan)
    return chains, states.swapaxes(0, 1), renewals[:, links]


_target_of, _effective_size = compiled(Target.of), compiled(effective_size)


def _memory(before: Array, after: Array) -> float:
    """The correlation across the chains of a link's first state then and now, over all links."""
    states = np.stack([np.asarray(paths)[..., 0] for paths in (before, after)]).astype(float)
    states = states[:, np.isfinite(states).all((0, 2))]
    states -= states.mean(-1, keepdims=True)
    # Unscaled, so that the links of which the data say least count most.
    return float(np.sum(states[0] * states[1]) / max(np.sum(states**2) / 2, 1e-300))


def _draw(
    key: PRNGKeyArray, model: Measured, layout: KnotLayout, num_samples: int, substeps: int
) -> Bridges:
    target, num_chains = _target_of(model, layout), 16 if num_samples <= 16 else 32
    chains = first_chains(layout, num_chains)
    history: list[int] = []

    def advance(count: int) -> tuple[Any, Any]:
        nonlocal chains
        arguments = np.int32(len(history)), target, chains, np.int32(count), substeps
        chains, paths, renewals = _advance(key, *arguments)
        history.append(count)
        return paths, renewals

    count, before = _FEWEST_SWEEPS, advance(_FEWEST_SWEEPS)[0]
    while True:  # bounded: the count doubles
        after = advance(count)[0]
        if (forgotten := _memory(before, after) < _FORGOTTEN) or count >= _MOST_SWEEPS:
            break
        count, before = 2 * count, after
    # One more stretch, so that the draws do not depend on the state that ended the burn-in.
    first, renewals = advance(count)
    burn_in = sum(history)
    later = [advance(count // 5)[0] for _ in range(-(-num_samples // num_chains) - 1)]

    drawn: Any = np.stack([first, *later], axis=1)
    middles = drawn[..., drawn.shape[-1] // 2].swapaxes(1, 2)
    paths = drawn.reshape(len(drawn), -1, drawn.shape[-1])[:, :num_samples]
    ok, renewals = np.isfinite(paths).all(-1), np.asarray(renewals)
    effective = np.minimum(_effective_size(middles, jnp.isfinite(middles)), num_samples)
    links = diagnose(model, layout.anchors, layout.durations, layout.joined).rows
    stats = BridgeStats(
        acceptance_rate=jnp.asarray(renewals.mean(0) / count, paths.dtype),
        effective_sample_size=jnp.asarray(effective),
        mixed=jnp.asarray(have_mixed(renewals, _FEWEST_SWEEPS) & forgotten),
        burn_in=jnp.asarray(np.full(len(paths), burn_in)),
        step_too_coarse=(links.relaxations > COARSE_STEP * layout.num_steps)[layout.data_links],
        _stage=jnp.asarray(np.zeros(len(paths), np.int32)),
        _stage_names=("Random blocks",),
        substeps=substeps,
    )
    status = np.where(ok, Status.OK.value, Status.NOT_FINITE.value).astype(np.int32)
    paths = np.where(ok[..., None], paths, np.nan)
    return Bridges(jnp.asarray(paths), jnp.zeros(()), jnp.asarray(status), stats)


def smooth(
    key: PRNGKeyArray, model: Measured, data: Observations, num_samples: int, num_steps: int
) -> Bridges:
    """Paths given all the data, one row for each interval. A sample is one path across the rows."""
    model = cast_floats(model, working_dtype(model))
    layout = lay_out(model, data, None)
    substeps = power_of_two_above(layout.num_steps / num_steps)
    layout = recentred(model, dataclasses.replace(layout, num_steps=num_steps * substeps))
    times: Any = np.linspace(
        data.times[data.start_rows], data.times[data.end_rows], num_steps + 1, axis=1
    )
    return dataclasses.replace(_draw(key, model, layout, num_samples, substeps), times=times)
