"""Uniformization (Baltazar-Larios and Esparza, 2.2.4)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbridge.bridges.proposal import first_failure
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import on_cpu
from jaxbridge.engine.stage import Stage
from jaxbridge.jump.forecast import log_poisson_tail
from jaxbridge.jump.ladder import log_indicator, log_matmul, log_step, underflows
from jaxbridge.jump.lanes import Path, Record, Uniforms, choose, full_if, repeat, uniform_pair
from jaxbridge.jump.method import JumpMethod, OnePassStage, lost_if
from jaxbridge.jump.problem import JumpInterval, JumpProblem
from jaxbridge.models.semigroup import Matrix

_MOST_LAWS = 2**17
_EXACT_SIZE = 128  # the table is built only once, so it can afford exact logarithms for longer


class Uniformization(JumpMethod):
    """Exact, independent bridges, at a cost that does not depend on how rare the end is.

    The chain takes a step of I + Q/μ at each point of a Poisson process, whose rate μ is that of
    the fastest state. The cost is μ times the duration, so stiff chains are slow.

    Attributes:
        max_jumps: the room for jumps in a path. Steps that stay put take none.
    """

    def stages(self) -> tuple[Stage, ...]:
        return (_UniformizationStage(),)


class _Tables(NamedTuple):
    rate: Float[Array, ""]
    log_step: Float[Array, "states states"]
    log_powers: Float[Array, "points last first"]
    laws: Float[Array, "points last first states"] | None = None

    def next_state_law(self, points: Array, last: Array, state: Array) -> Float[Array, " states"]:
        """Given that the chain goes from `state` to `last` in so many points."""
        if self.laws is not None:
            size = len(self.log_step)  # one index is quicker than three
            row = (points * size + last) * size + state
            return self.laws.reshape(-1, size).at[row].get(wrap_negative_indices=False)
        later, now = self.log_powers[points - 1, last], self.log_powers[points, last, state]
        return jnp.exp(self.log_step[state] + later - now)

    def with_laws(self) -> "_Tables":
        """A small chain has room for every such law, which spares each step its exponentials."""
        if self.log_powers.size * len(self.log_step) > _MOST_LAWS:
            return self
        law = jnp.vectorize(self.next_state_law, signature="(),(),()->(n)")
        return self._replace(laws=law(*jnp.indices(self.log_powers.shape)))


def _log_poisson(mean: Array, most: int) -> Float[Array, " counts"]:
    """In a form whose large terms cancel on the host, in float64."""
    exact = [math.lgamma(k + 1) - k * math.log(k or 1) + k for k in range(most + 1)]
    stirling, counts = np.array(exact, mean.dtype), np.arange(most + 1, dtype=mean.dtype)
    return counts - mean + counts * jnp.log(mean / np.maximum(counts, 1)) - stirling


class _Steps(NamedTuple):
    record: Record
    state: Int[Array, ""]
    points_left: Int[Array, ""]
    log_time_left: Float[Array, ""]  # as a share of the duration


class _UniformizationStage(OnePassStage):
    @property
    def name(self) -> str:
        return "Uniformization"

    def tables(self, rates: Matrix, durations: Array, max_points: int) -> _Tables:
        size, fastest = len(rates), rates.sum(1).max()
        rate = jnp.where(fastest > 0, fastest, 1 / durations.max())
        step = log_step(rates, 1 / rate)

        def multiply(power: Array, _: None) -> tuple[Array, Array]:
            return log_matmul(step, power, _EXACT_SIZE), power.T

        identity = log_indicator(jnp.arange(size), size, rates.dtype)
        powers = lax.scan(multiply, identity, length=max_points + 1)[1]
        return _Tables(rate, step, powers).with_laws()

    def diagnose(self, problem: JumpProblem, interval: JumpInterval) -> tuple[Array, Array]:
        """The distribution function of the number of points, given the ends.

        Its last entry stands for all numbers beyond the table, and overstates their chance.
        """
        tables, most = problem.tables, problem.max_points
        mean = tables.rate * interval.duration
        log_powers = tables.log_powers[:, interval.last, interval.first]
        beyond = log_poisson_tail(mean, jnp.asarray(most + 1, problem.dtype), jnp)
        log_weights = jnp.append(_log_poisson(mean, most) + log_powers, beyond)
        weights = jax.nn.softmax(log_weights)
        # Rounding must not give a chance to a number whose weight is zero.
        totals = jnp.where(weights > 0, lax.associative_scan(jnp.add, weights), 0)
        totals = lax.associative_scan(jnp.maximum, totals)
        lost = underflows(log_powers[log_weights[:-1].argmax()], len(problem.rates), _EXACT_SIZE)
        return first_failure(full_if(weights[-1] > 0.5), lost_if(lost)), totals

    def path(
        self, stream: Stream, problem: JumpProblem, interval: JumpInterval, shared: Array
    ) -> tuple[Path, Array]:
        tables, most = problem.tables, problem.max_points
        noise = functools.partial(uniform_pair, stream, dtype=problem.dtype)
        level = noise(-1)[0] * shared[-1]
        method = "scan" if on_cpu() else "scan_unrolled"
        count = jnp.searchsorted(shared, level, method=method).astype(jnp.int32)

        def to_next_point(uniforms: Uniforms, steps: _Steps) -> _Steps:
            for_time, for_state = uniforms
            left = jnp.maximum(steps.points_left, 1)
            state = choose(tables.next_state_law(left, interval.last, steps.state), for_state)
            state = jnp.where(steps.points_left > 0, state, steps.state)
            # The earliest of k uniform points leaves a share U^(1/k) of the time.
            log_time_left = steps.log_time_left + jnp.log(for_time) / left.astype(problem.dtype)
            time = -interval.duration * jnp.expm1(log_time_left)
            record = steps.record.add(time, state, state != steps.state)
            return _Steps(record, state, left - 1, log_time_left)

        first = _Steps(
            Record.between(interval.start, interval.end, problem.num_steps),
            interval.first,
            jnp.where(count > most, 0, count),
            jnp.zeros_like(level),
        )
        record = repeat(
            noise, lambda steps: steps.points_left > 0, to_next_point, first, most, fuses=True
        ).record
        return record.path, full_if((count > most) | record.overflowed)
