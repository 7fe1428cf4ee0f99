"""Draws of the path behind indirect observations."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxbridge.bridges.independence import _effective_size as effective_size
from jaxbridge.bridges.result import Bridges, BridgeStats
from jaxbridge.core.checks import cast_floats, check_count, check_key, working_dtype
from jaxbridge.core.compiling import compiled, power_of_two_above
from jaxbridge.core.noise import fold_in, standard_key
from jaxbridge.core.status import Status
from jaxbridge.data.observations import Observations
from jaxbridge.models.measurement import Measured
from jaxbridge.smoothing.blocks import first_chains, recentred, run_sweeps
from jaxbridge.smoothing.layout import Layout, check_model_and_data, lay_out
from jaxbridge.smoothing.target import Normals, Target

BURN_IN, _THINNING, _MOST_CHAINS = 60, 4, 32
_RENEWALS = 3  # that a link needs during the burn-in, on average over the chains


def have_mixed(renewals: Array, sweeps: Array | int) -> Bool[Array, " links"]:
    """From the counts of `run_sweeps`."""
    return renewals.mean(0) >= _RENEWALS * sweeps / BURN_IN


@compiled
def _draw(
    key: PRNGKeyArray, model: Measured, layout: Layout, num_samples: int, substeps: int
) -> Bridges:
    key, target, links = standard_key(key), Target.of(model, layout), layout.data_links
    num_chains = min(num_samples, _MOST_CHAINS)
    length = -(-num_samples // num_chains)

    def next_draw(chains: Normals, index: Array) -> tuple[Normals, Any]:
        count = jnp.where(index == 0, BURN_IN, _THINNING)
        chains, renewals = run_sweeps(fold_in(key, index), target, chains, count)
        paths = jax.vmap(lambda own: target.paths(target.knots(own), own.modes))(chains)[:, links]
        inside = (target.unit.wall_distance(paths) > 0).all(2)
        return chains, (target.unit.from_unit(paths[..., ::substeps]), inside, renewals[:, links])

    _, (paths, inside, renewals) = lax.scan(
        next_draw, first_chains(layout, num_chains), jnp.arange(length)
    )
    paths, inside = paths.transpose(2, 0, 1, 3), inside.transpose(2, 0, 1)
    middles = paths[..., paths.shape[-1] // 2].swapaxes(1, 2)
    paths = paths.reshape(len(links), length * num_chains, -1)[:, :num_samples]
    ok = inside.reshape(len(links), -1)[:, :num_samples] & jnp.isfinite(paths).all(-1)
    stats = BridgeStats(
        acceptance_rate=renewals[0].mean(0) / BURN_IN,
        effective_sample_size=jnp.minimum(
            effective_size(middles, jnp.isfinite(middles)), num_samples
        ),
        mixed=have_mixed(renewals[0], BURN_IN),
        burn_in=jnp.full(len(links), BURN_IN),
        step_too_coarse=jnp.zeros(len(links), bool),
        _stage=jnp.zeros(len(links), jnp.int32),
        _stage_names=("Random blocks",),
        substeps=substeps,
    )
    status = jnp.where(ok, Status.OK.value, Status.NOT_FINITE.value).astype(jnp.int32)
    return Bridges(jnp.where(ok[..., None], paths, jnp.nan), jnp.zeros(()), status, stats)


def smooth(
    key: PRNGKeyArray, model: Measured, data: Observations, num_samples: int, num_steps: int
) -> Bridges:
    """Paths given all the data, one row for each interval. A sample is one path across the rows."""
    check_key(key)
    check_model_and_data(model, data)
    check_count("num_samples", num_samples)
    check_count("num_steps", num_steps)
    model = cast_floats(model, working_dtype(model))
    layout = lay_out(model, data, None)
    substeps = power_of_two_above(layout.num_steps / num_steps)
    layout = recentred(model, dataclasses.replace(layout, num_steps=num_steps * substeps))
    times: Any = np.linspace(
        data.times[data.start_rows], data.times[data.end_rows], num_steps + 1, axis=1
    )
    return dataclasses.replace(_draw(key, model, layout, num_samples, substeps), times=times)
