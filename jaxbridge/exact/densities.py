"""Unbiased estimates of transition densities, as methods for `log_likelihood`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import pdtrc

from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.checks import check_count, without_derivative
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.noise import Stream, standard_key
from jaxbridge.core.status import SamplingError, Status
from jaxbridge.exact.algorithms import EA1, EA2
from jaxbridge.exact.bounds import potential
from jaxbridge.exact.bridging import Sampler, legs_of
from jaxbridge.exact.brownian import brownian_point, depth_at, log_point_density
from jaxbridge.exact.candidate import Ticket, first_that_holds, in_lanes
from jaxbridge.exact.filling import bracket
from jaxbridge.exact.free import in_blocks
from jaxbridge.exact.pieces import Travellers, cross_gap
from jaxbridge.exact.proposals import NEGLIGIBLE, Leg
from jaxbridge.lamperti.smoothness import noise_jumps
from jaxbridge.models.diffusion import Diffusion, Scalar, noise_at

Rows = Float[Array, " rows"]
Estimates = tuple[Rows, Rows, Int[Array, " rows"]]  # log densities, their variances, statuses


class RaoBlackwell(eqx.Module):
    """Unbiased transition densities from exact free paths (Beskos et al. 2006, section 6.1).

    Each path runs a little past the next observation, and gives the density there given its
    skeleton. The estimate jumps as the parameters move, so it has no gradient, and it is poor for
    an outlier, which few free paths come near.

    Attributes:
        algorithm: `EA1()` or `EA2()`.
        num_samples: paths for each interval.
    """

    algorithm: EA1 | EA2 = EA1()
    num_samples: int = eqx.field(static=True, default=1024, kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_samples", self.num_samples, least=2)
        if not isinstance(self.algorithm, EA1 | EA2):
            raise ValueError(f"algorithm must be jb.EA1() or jb.EA2(), not {self.algorithm!r}.")

    def _log_densities(
        self, key: PRNGKeyArray, model: Diffusion, start: Any, end: Any, duration: Any
    ) -> tuple[Rows, Rows]:
        problem = build_problem(*without_derivative(check_intervals(model, start, end, duration)))
        estimates = _by_skeletons(key, self.algorithm._sampler(), problem, int(self.num_samples))
        return _checked(self, estimates)


class PoissonEstimator(eqx.Module):
    """Unbiased transition densities that are smooth in the parameters, for a fixed key.

    It weighs Brownian bridges at the times of a Poisson process whose rate is held fixed, and needs
    no bound on the drift. The weights can be negative; where their mean is, the result is NaN.

    Attributes:
        num_samples: bridges for each interval.
        num_points: the mean number of Poisson points on a bridge. Long gaps need more.
    """

    num_samples: int = eqx.field(static=True, default=128, kw_only=True)
    num_points: int = eqx.field(static=True, default=8, kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_samples", self.num_samples, least=2)
        check_count("num_points", self.num_points)

    def _log_densities(
        self, key: PRNGKeyArray, model: Diffusion, start: Any, end: Any, duration: Any
    ) -> tuple[Rows, Rows]:
        problem = build_problem(*check_intervals(model, start, end, duration))
        estimates = _by_poisson_points(key, problem, int(self.num_samples), int(self.num_points))
        return _checked(self, estimates)


def _checked(method: Any, estimates: Estimates) -> tuple[Rows, Rows]:
    log_density, variance, status = estimates
    if not is_traced(status) and (codes := np.asarray(status)).any():
        row = np.flatnonzero(codes)[0]
        raise SamplingError(
            f"{type(method).__name__} failed for interval [{row}], where the default method of "
            f"log_likelihood may do better: {Status(codes[row]).message}"
        )
    return log_density, variance


def _mean(weights: Float[Array, "rows samples"], log_scale: Rows, status: Array) -> Estimates:
    mean = weights.mean(1)
    variance = lax.stop_gradient(weights.var(1, ddof=1) / mean**2) / weights.shape[1]
    # A factor, unlike a `where`, makes the gradient NaN too.
    failure = jnp.where((status == Status.OK.value) & (mean >= 0), 1, jnp.nan)
    return (log_scale + jnp.log(mean)) * failure, variance * failure, status


def _skeleton_densities(
    key: PRNGKeyArray, sampler: Sampler, problem: Problem, num_samples: int
) -> Estimates:
    form = sampler.proposal.form

    def given_skeleton(ticket: Ticket, time: Scalar, end: Scalar) -> Scalar:
        known = bracket(form, ticket, time[None])
        height = ticket.outline.sign * (end - ticket.outline.origin)
        before, after = time - known.left_time, known.right_time - time
        return log_point_density(known.left, known.right, before, after, height, form.split)[0]

    def draw(key: PRNGKeyArray, indices: Array) -> tuple[Array, Array]:
        rows = problem.row(indices)
        travellers = Travellers(rows.start, rows.duration, problem.row_status[indices])
        crossed = cross_gap(
            key, sampler, problem.transformed, travellers, rows.duration, overshoot=0.5
        )
        log_densities = in_lanes(
            given_skeleton, indices.size, crossed.tickets, crossed.left, rows.end
        )
        return log_densities, crossed.travellers.status

    log_densities, status = in_blocks(standard_key(key), draw, problem.num_rows, num_samples)
    largest = jnp.nan_to_num(log_densities.max(1))
    log_noise = jnp.log(noise_at(problem.transformed.model, problem.rows.end_state))
    return _mean(jnp.exp(log_densities - largest[:, None]), largest - log_noise, status.max(1))


_by_skeletons = compiled(_skeleton_densities, rejects=True)


@compiled
def _by_poisson_points(
    key: PRNGKeyArray, problem: Problem, num_samples: int, num_points: int
) -> Estimates:
    """exp(−∫φ) is exp(−cT) times the mean of ∏(1 + (c − φ)/λ) over Poisson times of rate λ."""
    transformed, rows, dtype = problem.transformed, problem.rows, problem.dtype
    counts = np.arange(4 * num_points + 32)
    most_points = int(np.argmax(pdtrc(counts, num_points) < NEGLIGIBLE))

    def along(row: Any, fraction: Array, noise: Array) -> Array:
        y = row.start + fraction * (row.end - row.start) + jnp.sqrt(row.duration) * noise
        return potential(transformed, y)

    # Any constant c is right, and one near the mean of φ makes the factors nearly 1.
    probes = np.array([[0.21, 0.21, 0.79, 0.79], [-0.41, 0.41, -0.41, 0.41]], dtype)
    centres = jax.vmap(lambda row: jax.vmap(along, (None, 0, 0))(row, *probes).mean())(rows)

    def weigh(stream: Stream, index: Array) -> tuple[Scalar, Array]:
        row = problem.row(index)

        def advance(carry: Any, count: Any) -> tuple[Any, None]:
            last, noise, weight = carry
            wait, normal = stream.uniform_at(count, dtype), stream.normal_at(count, dtype)
            fraction = jnp.minimum(last - jnp.log(wait) / num_points, 1)
            noise = brownian_point(noise, 0 * noise, fraction - last, 1 - fraction, normal)
            factor = 1 + (centres[index] - along(row, fraction, noise)) * row.duration / num_points
            return (fraction, noise, weight * jnp.where(fraction < 1, factor, 1)), None

        zero = jnp.zeros((), dtype)
        (fraction, _, weight), _ = lax.scan(
            advance, (zero, zero, zero + 1), counts[: most_points + 1]
        )
        return weight, fraction < 1

    @jax.checkpoint
    def draw(key: PRNGKeyArray, indices: Array) -> tuple[Array, Array]:
        lanes = jnp.arange(indices.size)
        return jax.vmap(lambda lane, index: weigh(Stream.of(key, lane), index))(lanes, indices)

    weights, overflowed = in_blocks(standard_key(key), draw, problem.num_rows, num_samples)
    near_boundary = jnp.zeros_like(rows.valid)
    for boundary in transformed.boundaries:
        level = 2 * boundary.distance(rows.start) * boundary.distance(rows.end) / rows.duration
        near_boundary |= level < -math.log(NEGLIGIBLE)

    def meets_noise_jump(leg: Leg) -> Array:
        span = leg.widened(depth_at(-jnp.log(jnp.array(NEGLIGIBLE, dtype)), leg.gap, leg.duration))
        return noise_jumps(transformed, transformed.from_lamperti(jnp.linspace(*span, 257))).any()

    jumps = problem.drift_jumps | jax.vmap(meets_noise_jump)(legs_of(problem))
    status = first_that_holds(
        (~rows.valid, Status.INVALID_INPUT),
        (near_boundary, Status.NO_BOUNDS),
        (jumps, Status.DRIFT_JUMPS),
        (overflowed.any(1), Status.BUFFER_FULL),
        (~jnp.isfinite(weights).all(1), Status.NOT_FINITE),
    )
    leading = jax.vmap(transformed.log_leading_density)(
        rows.start_state, rows.end_state, rows.duration
    )
    return _mean(weights, leading - centres * rows.duration, status)
