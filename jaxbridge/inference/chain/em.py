"""EM for a chain, with an exact E-step or a sampled one (Baltazar-Larios and Esparza, 2.1.1)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import Devices
from jaxbridge.data.panel import ChainData, Moves
from jaxbridge.engine.method import Method
from jaxbridge.inference.chain.imputing import Layout, lay_out
from jaxbridge.inference.chain.likelihood import checked_moves, expected_totals
from jaxbridge.inference.chain.surface import Estimate, Surface
from jaxbridge.inference.search import Report
from jaxbridge.jump.result import totals
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.semigroup import Matrix, generator_of, off_diagonal
from jaxbridge.sampling.posing import method_for
from jaxbridge.sampling.verbs import sample_bridges

_BRIDGES_PER_STEP = 2**18
_JUDGE_EVERY = 5
# A rate that no bridge happened to use would otherwise be zero for ever. In jumps.
_LEAST_COUNT = 0.1


class ChainEMInfo(NamedTuple):
    """The E-step under the model that a step began with: totals over all the data."""

    transitions: Matrix
    occupation: Float[Array, " states"]
    ok: Bool[Array, ""]  # if not, the new model holds NaN


def check_nothing_fixed(fixed: Iterable[str]) -> None:
    if tuple(fixed):
        raise ValueError(
            "The generator is a chain's only parameter, so nothing can be fixed. To hold a rate at "
            "zero, make it zero in the model."
        )


def sampler_of(model: MarkovChain, sampler: Method, num_samples: int | None) -> Method | None:
    """None for the exact E-step, which `EM` takes unless it is told how to sample."""
    return None if isinstance(sampler, Auto) and num_samples is None else method_for(model, sampler)


def _default_samples(layout: Layout) -> int:
    return int(np.clip(_BRIDGES_PER_STEP // layout.weights.size, 8, 4096))


@compiled
def _maximised(
    model: MarkovChain, jumps: Matrix, times: Array, least: Any
) -> tuple[MarkovChain, ChainEMInfo]:
    rates = off_diagonal(model.generator)
    ok = jnp.isfinite(jumps).all() & jnp.isfinite(times).all()
    visited = (times > 0)[:, None]
    new = jnp.maximum(jumps, least) / jnp.where(visited, times[:, None], 1)
    generator = jnp.where(ok, generator_of(jnp.where((rates > 0) & visited, new, rates)), jnp.nan)
    return eqx.tree_at(lambda old: old.generator, model, generator), ChainEMInfo(jumps, times, ok)


@compiled
def _exact_step(
    model: MarkovChain, moves: Moves, devices: Devices
) -> tuple[MarkovChain, ChainEMInfo]:
    rates = off_diagonal(model.generator)
    _, gradient, times = expected_totals(rates, moves, devices)
    known = (moves.first >= 0).all() & (moves.last >= 0).all() & (rates >= 0).all()
    return _maximised(model, rates * gradient, jnp.where(known, times, jnp.nan), times[0] * 0)


def _sampled_step(
    key: PRNGKeyArray,
    model: MarkovChain,
    layout: Layout,
    sampler: Method,
    num_samples: int,
    devices: Devices,
) -> tuple[MarkovChain, ChainEMInfo]:
    """With `num_samples` bridges for each move."""
    draws = num_samples * layout.weights.shape[1]
    paths = sample_bridges(
        key, detached(model), *layout[:3], num_samples=draws, method=sampler, devices=devices
    )
    jumps, times = totals(paths, layout.weights / num_samples)
    return _maximised(model, jumps, times, np.asarray(_LEAST_COUNT / num_samples, times.dtype))


def em_step(
    key: PRNGKeyArray,
    model: MarkovChain,
    data: ChainData,
    sampler: Method,
    num_samples: int | None,
    devices: Devices = None,
) -> tuple[MarkovChain, ChainEMInfo]:
    """One step, which works under jit."""
    moves, method = checked_moves(model, data), sampler_of(model, sampler, num_samples)
    if method is None:
        return _exact_step(model, moves, devices)
    layout = lay_out(moves, favour_rare=True)
    return _sampled_step(
        key, model, layout, method, num_samples or _default_samples(layout), devices
    )


def run_em(
    key: PRNGKeyArray,
    surface: Surface,
    model: MarkovChain,
    sampler: Method | None,
    num_samples: int | None,
    tolerance: float,
    max_iterations: int,
    report: Report,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Estimate:
    """Iterates until the estimate is within `tolerance` standard errors of the maximum.

    With a sampler, the estimate is the mean of the later half of the iterates. The exact
    derivatives only measure how far off it is, and say which small rates belong at zero.
    """
    rates = surface.start()
    if sampler is not None:
        layout = lay_out(surface.moves, favour_rare=True)
        count = num_samples or _default_samples(layout)
        model = MarkovChain(generator_of(surface.matrix(rates), np), model.states)
    iteration, iterates = 0, []
    if saved := checkpoint.saved:
        iteration, rates, iterates = saved["iteration"], saved["rates"], list(saved["iterates"])
        model = MarkovChain(saved["generator"], model.states)

    def progress() -> dict[str, Any]:
        place = {"iteration": iteration, "rates": rates, "generator": model.generator}
        return place | {"iterates": np.array(iterates)}

    while iteration < max_iterations:
        checkpoint.save(progress)
        iteration += 1
        if sampler is None:
            _, score, exposure = surface.slope(rates)
            rates = rates * (1 + score / np.where(exposure > 0, exposure, np.inf))
        else:
            step_key = jax.random.fold_in(key, iteration)
            model, _ = _sampled_step(step_key, model, layout, sampler, count, surface.devices)
            iterates.append(np.asarray(model.generator)[surface.allowed])
            rates = np.mean(iterates[iteration // 2 :], axis=0)
        if iteration % _JUDGE_EVERY == 0 or iteration == max_iterations:
            estimate = surface.judge(rates, iteration)
            report(iteration, estimate.distance)
            if estimate.distance < tolerance:
                break
    return estimate
