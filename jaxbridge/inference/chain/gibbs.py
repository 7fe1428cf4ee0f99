"""Gibbs sampling of a generator (Baltazar-Larios and Esparza, 2.1.2)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import fold_in, split, standard_key
from jaxbridge.core.status import SamplingError, Status
from jaxbridge.engine.method import run_stages
from jaxbridge.inference.chain.imputing import lay_out
from jaxbridge.inference.chain.surface import Surface
from jaxbridge.jump.forecast import most_points
from jaxbridge.jump.prior import GammaPrior
from jaxbridge.jump.problem import JumpProblem, Rates
from jaxbridge.jump.result import totals
from jaxbridge.jump.uniformization import Uniformization
from jaxbridge.jump.verbs import as_jump_paths
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.semigroup import Matrix, generator_of

LogPrior = Callable[[MarkovChain], Any]

_SWEEPS_PER_CALL = 50
_START_SPREAD = 0.3  # of the logarithms, so that chains that have not mixed disagree
_LEAST_RATE = 1e-100  # a gamma draw of a tiny shape can underflow, and zero means "not allowed"


class _Conditional(eqx.Module):
    """The law of the allowed rates, given complete paths."""

    model: MarkovChain
    entries: Int[Array, " rates"]  # in the flattened generator
    log_prior: LogPrior
    shape: Float[Array, " rates"]  # of a gamma prior, or of one that stands in for the real prior
    rate: Float[Array, " rates"]

    def matrix(self, rates: Array) -> Matrix:
        empty = jnp.zeros_like(self.model.generator)
        return empty.ravel().at[self.entries].set(rates).reshape(empty.shape)

    def prior(self, rates: Array) -> Float[Array, ""]:
        generator = generator_of(self.matrix(rates))
        return self.log_prior(eqx.tree_at(lambda model: model.generator, self.model, generator))

    def draw(self, key: PRNGKeyArray, rates: Array, jumps: Matrix, times: Array) -> Array:
        gamma_key, *keys = split(key, 4)
        counts, exposure = jumps.ravel()[self.entries], times[self.entries // len(times)]
        fresh = jax.random.gamma(gamma_key, counts + self.shape) / (exposure + self.rate)
        fresh = jnp.maximum(fresh, _LEAST_RATE)
        if isinstance(self.log_prior, GammaPrior):
            return fresh

        # Each rate gets two Metropolis steps. The gamma draw does well where the paths say more
        # than the prior, and a random walk of a random size where they say less.
        sizes = 10 ** jax.random.uniform(keys[0], rates.shape, minval=-2, maxval=0.5)
        factors = jnp.exp(sizes * jax.random.normal(keys[1], rates.shape))
        levels = jnp.log(jax.random.uniform(keys[2], (2 * len(rates),)))

        def metropolis(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (rates, prior), index, walks = carry, step // 2, step % 2 == 1
            old = rates[index]
            new = jnp.where(walks, jnp.maximum(old * factors[index], _LEAST_RATE), fresh[index])
            ratio = jnp.where(
                walks,
                (counts[index] + 1) * jnp.log(new / old) - exposure[index] * (new - old),
                self.rate[index] * (new - old),
            )
            new_prior = self.prior(rates.at[index].set(new))
            accepted = levels[step] < ratio + new_prior - prior
            rates = rates.at[index].set(jnp.where(accepted, new, old))
            return rates, jnp.where(accepted, new_prior, prior)

        return lax.fori_loop(0, 2 * len(rates), metropolis, (rates, self.prior(rates)))[0]


@compiled
def _sweeps(
    key: PRNGKeyArray, conditional: _Conditional, problem: JumpProblem, weights: Array, rates: Array
) -> tuple[Float[Array, "sweeps rates"], Array]:
    """The draws, and whether every bridge succeeded."""

    def sweep(rates: Array, number: Array) -> tuple[Array, tuple[Array, Array]]:
        path_key, rate_key = split(fold_in(key, number))
        current = dataclasses.replace(problem, unit=Rates(conditional.matrix(rates)))
        bridges = run_stages(path_key, Uniformization(), current, weights.shape[1])
        ok = (bridges.status == Status.OK.value).all()
        jumps, times = jax.tree.map(
            jnp.nan_to_num, totals(as_jump_paths(current, bridges), weights)
        )
        rates = jnp.where(ok, conditional.draw(rate_key, rates, jumps, times), rates)
        return rates, (rates, ok)

    draws, ok = lax.scan(sweep, rates, jnp.arange(_SWEEPS_PER_CALL))[1]
    return draws, ok.all()


def _conditional(surface: Surface, model: MarkovChain, log_prior: LogPrior) -> _Conditional:
    entries: Any = np.flatnonzero(surface.allowed)
    if isinstance(log_prior, GammaPrior):
        shape, rate = (matrix[surface.allowed] for matrix in log_prior._matrices(surface.allowed))
        return _Conditional(model, entries, log_prior, shape, rate)
    # The stand-in is nearly flat. Its rate only keeps the draw finite for a state not visited.
    ones: Any = np.ones(len(entries))
    return _Conditional(model, entries, log_prior, ones, ones * surface.moves.duration.mean() / 10)


def _start(key: PRNGKeyArray, conditional: _Conditional, centres: list[np.ndarray]) -> Any:
    """Scattered around the first centre that the prior allows."""
    noise = _START_SPREAD * np.asarray(jax.random.normal(key, centres[0].shape))
    for rates in (centre * np.exp(share * noise) for centre in centres for share in (1, 0.1, 0)):
        value = np.asarray(conditional.prior(rates))
        if value.shape != ():
            raise ValueError(f"log_prior must return one number, not the shape {value.shape}.")
        if np.isfinite(value):
            return rates
    raise ValueError(f"log_prior must be finite at the model's own rates, but it is {value}.")


def _with_more_room(problem: JumpProblem, rates: Array) -> JumpProblem:
    if problem.max_points >= most_points(len(problem.rates)):
        raise SamplingError(
            f"The Gibbs sampler has reached the rate {float(rates.max()):.3g}, at which a bridge "
            "has too many jumps to hold. The data do not bound it: use a prior that does."
        )
    return dataclasses.replace(
        problem, num_steps=2 * problem.num_steps, max_points=2 * problem.max_points
    )


def run_gibbs(
    key: PRNGKeyArray,
    surface: Surface,
    model: MarkovChain,
    log_prior: LogPrior,
    sizes: tuple[int, int, int],
    report: Callable[[int, int], None],
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Float[np.ndarray, "chains draws states states"]:
    """`sizes` are the draws, the chains and the sweeps to discard first."""
    num_draws, num_chains, num_warmup = sizes
    conditional, layout = _conditional(surface, model, log_prior), lay_out(surface.moves)
    centres = [surface.start(), np.asarray(model.generator)[surface.allowed]]
    roomy = MarkovChain(generator_of(surface.matrix(2 * centres[0]), np))
    family = Uniformization().family
    problem = family.pose(family.check(roomy, *layout[:3]), 1, 1, False)

    calls = -(-(num_warmup + num_draws) // _SWEEPS_PER_CALL)
    chain_keys, history = jax.random.split(standard_key(key), num_chains), []
    if saved := checkpoint.saved:
        history = list(saved["history"])
        problem = dataclasses.replace(problem, num_steps=saved["jumps"], max_points=saved["points"])

    def progress() -> dict[str, Any]:
        return {
            "history": np.stack(history),
            "jumps": problem.num_steps,
            "points": problem.max_points,
        }

    for done in range(len(history), num_chains * calls):
        chain, call = divmod(done, calls)
        call_key, start_key = (
            jax.random.fold_in(chain_keys[chain], number) for number in (call, calls)
        )
        rates = history[-1][-1] if call else _start(start_key, conditional, centres)
        new, ok = _sweeps(call_key, conditional, problem, layout.weights, rates)
        # The same noise in a larger buffer gives the same paths, so this is not a redraw.
        while not ok:
            problem = _with_more_room(problem, new)
            new, ok = _sweeps(call_key, conditional, problem, layout.weights, rates)
        history.append(np.asarray(new))
        total = num_chains * (num_warmup + num_draws)
        report(total * (done + 1) // (num_chains * calls), total)
        checkpoint.save(progress)
    draws = np.reshape(history, (num_chains, calls * _SWEEPS_PER_CALL, -1))[:, num_warmup:]
    kept = np.zeros((num_chains, num_draws, *surface.allowed.shape))
    kept[..., surface.allowed] = draws[:, :num_draws]
    return kept - kept.sum(-1, keepdims=True) * np.eye(len(surface.allowed))
