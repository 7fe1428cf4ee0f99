"""How finely time must be cut to follow an equation that changes, and the law of a linear one."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxbridge.core.checks import detached
from jaxbridge.data.intervals import Inputs
from jaxbridge.models.affine import transition
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.inhomogeneous import Model, varies_in_time, vector_at
from jaxbridge.models.matrices import Matrix, State, apply, product
from jaxbridge.models.reach import passed_on
from jaxbridge.models.timeline import partition_of
from jaxbridge.models.vector import confine, covariance_rate, drift_at, is_linear
from jaxbridge.models.vector_stiffness import rates_at
from jaxbridge.numerics.partition import Mesh, Partition, fewest_steps, shares_of_steps

MOST_PIECES = 4096
# With this many times fewer steps than `steps_to_follow`, grids can agree and yet all be wrong.
UNRESOLVED = 8
TOO_ABRUPT = (
    "The equation changes in time more often within one interval than the steps can follow. Add "
    "rows, with missing values if need be, or make the input a covariate."
)
_LEVELS = 8
_OF_A_STEP = 0.003  # the error that steps of order 2 may leave, in standard deviations
_OF_A_LAW = 1e-5
_RELAXATIONS_IN_A_STEP = 0.1


def is_unresolved(forcing: Any, wall: Any, num_steps: int) -> Any:
    """Whether two grids may agree and yet be wrong. Both lose the same paths at a leapt wall."""
    return (forcing > UNRESOLVED * num_steps) | (wall > 2 * num_steps)


def why_steps_fail(forcing: Any, num_steps: int, sticking: Any) -> str:
    """From the steps that each row's change calls for, and its chance of meeting a sticky bound."""
    if np.max(forcing) > 2 * num_steps:
        return (
            "The equation changes quickly in time, or has a narrow wall, which needs "
            f"{np.max(forcing):,.0f} steps to an interval and has {num_steps:,}. Raise num_steps."
        )
    if np.sum(sticking) > 0.1:
        return "Paths linger at a bound where the noise fades, and no grid will help much there."
    return "The gaps are long, or the drift is steep, for these parameters. Raise num_steps."


def _probing_times() -> tuple[np.ndarray, np.ndarray]:
    """Shares of an interval, and for each level what a broken line through some of them misses.

    They are uneven, so that no period can hide between them.
    """
    count = 2**_LEVELS
    jitter = np.pad(np.random.default_rng(0).uniform(-0.4, 0.4, count - 1), 1)
    # A jump at an observation's own time lies in neither interval.
    times, misses = np.clip((np.arange(count + 1) + jitter) / count, 1e-6, 1 - 1e-6), []
    for level in range(_LEVELS):
        stride = count >> level
        left = np.minimum(np.arange(count + 1) // stride * stride, count - stride)
        share = (times - times[left]) / (times[left + stride] - times[left])
        misses.append((left, left + stride, share))
    return times, np.array(misses)


def changes_in_time(model: Model, inputs: Inputs, x: State) -> bool:
    """False for a model that takes the time only to reach the covariates."""

    def coefficients(elapsed: Scalar) -> tuple[State, Matrix]:
        own = vector_at(model, inputs, elapsed)
        return drift_at(own, x), covariance_rate(own, x)

    return varies_in_time(coefficients, x.dtype)


def _probed_steps(
    model: Model, inputs: Inputs, x: State, duration: Scalar, horizon: Scalar | None = None
) -> Scalar:
    """For a whole interval, or for one piece of one that lasts `horizon`.

    Steps within pieces take the drift's mean, so there only the shape of its change counts.
    """
    (times, misses), middle = _probing_times(), vector_at(model, inputs, duration / 2)
    elapsed, whole = duration * times.astype(x.dtype), duration if horizon is None else horizon
    rates = jax.vmap(lambda time: covariance_rate(vector_at(model, inputs, time), x))(elapsed)
    mean = jnp.diag(rates.mean(0))
    spread = jnp.sqrt(mean * whole + jnp.diag(passed_on(middle, x, duration)))
    # At the state itself, a rate that changes may multiply a zero.
    aside = confine(middle, x + spread / 2)
    drifts = jax.vmap(lambda time: drift_at(vector_at(model, inputs, time), aside))(elapsed)
    share = 1e-3 if horizon is None else 1
    spread = jnp.maximum(spread, share * duration * jnp.abs(drifts).mean(0))
    sizes = 2 * jnp.sqrt(jnp.outer(mean, mean))
    curves = jnp.hstack(
        [drifts * (duration / spread)[None], (rates / sizes[None]).reshape(len(times), -1)]
    )
    curves = jnp.nan_to_num(curves, posinf=0, neginf=0)
    left, right = (curves[misses[:, side].astype(np.int32)] for side in (0, 1))
    lines = left + (right - left) * misses[:, 2, :, None].astype(x.dtype)
    errors = jnp.abs(curves[None] - lines).mean(1).max(1) / _OF_A_STEP
    counts = 2 ** np.arange(_LEVELS, dtype=x.dtype)
    return jnp.max(counts * jnp.sqrt(errors), where=errors > 1, initial=1)


def steps_to_follow(
    model: Model, inputs: Inputs, x: State, duration: Scalar, partition: Partition | None = None
) -> Scalar:
    """The steps of order 2 that the change of the equation calls for, near this state."""
    model, inputs, x, duration, partition = detached((model, inputs, x, duration, partition))
    if not changes_in_time(model, inputs, x):
        return jnp.ones_like(duration)
    evenly = _probed_steps(model, inputs, x, duration)
    if partition is None:
        return evenly
    edges, count = partition.edges(duration), partition.num_breaks
    shares, is_plain = shares_of_steps(edges, count), is_linear(vector_at(model, inputs), x)

    def of_piece(search: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        number, most = search
        later, length = inputs.after(edges[number]), edges[number + 1] - edges[number]
        steps = _probed_steps(model, later, x, length, duration)
        if is_plain:  # its steps have order 4
            steps /= 4
        else:  # a pulse of a rate, or of the noise, may do much in little time
            rates = rates_at(vector_at(model, later, length / 2), x)
            steps = jnp.fmax(steps, length * rates.sum() / _RELAXATIONS_IN_A_STEP)
        return number + 1, jnp.fmax(most, steps / shares[number])

    # With this many, a grid that has too few steps for the pieces counts as unresolved.
    first = jnp.int32(0), 2 * UNRESOLVED * (count + 1).astype(duration.dtype)
    pieces = jnp.where(partition.is_whole & (count > 0), count + 1, 0)
    by_pieces = lax.while_loop(lambda search: search[0] < pieces, of_piece, first)[1]
    evenly = jnp.maximum(evenly, jnp.where(count > 1, duration / partition.shortest, 0))
    return jnp.where(pieces > 0, jnp.minimum(by_pieces, 4 * evenly), evenly)


class GaussianStep(NamedTuple):
    """An offset from some centre moves to a normal with mean flow × offset + shift."""

    flow: Matrix
    shift: State
    covariance: Matrix


def gaussian_step(
    model: Model,
    inputs: Inputs,
    centre: State,
    duration: Scalar,
    pieces: int | Int[Array, ""],
    partition: Partition | None = None,
    most: int | None = None,
) -> GaussianStep:
    """The law of a linear model after `duration`, with an error of order 4 in the pieces' length.

    A piece is two exact steps, whose coefficients mix those at its two Gauss points (Blanes and
    Moan 2006). So it is exact if nothing changes, and stable however stiff the model is. A count
    that is traced allows a gradient only if it is at `most` so many.
    """
    count = jnp.asarray(pieces, duration.dtype)
    mesh = None if partition is None else Mesh.over(partition, duration, pieces)
    points = (0.5 + np.array([-1, 1]) * math.sqrt(3) / 6).astype(duration.dtype)
    mixtures = (0.5 + np.array([1, -1]) * math.sqrt(3) / 3).astype(duration.dtype)

    def coefficients(elapsed: Scalar) -> tuple[Matrix, State, Matrix]:
        own = vector_at(model, inputs, elapsed)
        slope = jax.jacfwd(lambda x: drift_at(own, x))(centre)
        return slope, drift_at(own, centre), covariance_rate(own, centre)

    def add_piece(number: Array, law: GaussianStep) -> GaussianStep:
        ends = (jnp.asarray(number, count.dtype) + np.arange(2, dtype=count.dtype)) / count
        begun, length = ends[0] * duration, duration / count
        if mesh is not None:
            begun, length = mesh.step(*ends)
        both = jax.vmap(coefficients)(begun + points * length)

        def half(share: Scalar) -> GaussianStep:
            slope, push, rate = (share * early + (1 - share) * late for early, late in both)
            own = transition(slope, rate, length / 2)
            return GaussianStep(own.flow, apply(own.integral, push), own.covariance)

        for flow, shift, covariance in zip(*jax.vmap(half)(mixtures), strict=True):
            spread = product(flow, law.covariance, flow.T) + covariance
            law = GaussianStep(product(flow, law.flow), apply(flow, law.shift) + shift, spread)
        return law

    identity = jnp.eye(len(centre), dtype=centre.dtype)
    first = GaussianStep(identity, jnp.zeros_like(centre), 0 * identity)
    if most is None:
        return lax.fori_loop(0, pieces, jax.checkpoint(add_piece), first)

    def if_needed(number: Array, law: GaussianStep) -> GaussianStep:
        return lax.cond(number < pieces, add_piece, lambda _, same: same, number, law)

    return lax.fori_loop(np.int32(0), np.int32(most), jax.checkpoint(if_needed), first)


def _distance(law: GaussianStep, other: GaussianStep, centre: State) -> Scalar:
    """In standard deviations, for starts within one of the centre."""
    spread = jnp.sqrt(jnp.abs(jnp.diag(law.covariance)))
    spread += 1e-4 * (jnp.abs(law.shift) + jnp.abs(centre)) + float(jnp.finfo(centre.dtype).tiny)
    means = jnp.abs(law.shift - other.shift) + apply(jnp.abs(law.flow - other.flow), spread)
    changes = jnp.abs(law.covariance - other.covariance) / spread[:, None] / spread[None]
    return jnp.maximum((means / spread).max(), changes.max())


class Converged(NamedTuple):
    law: GaussianStep
    pieces: Int[Array, ""]
    settled: Bool[Array, ""]


def converged_step(
    model: Model,
    inputs: Inputs,
    centre: State,
    duration: Scalar,
    steps: Scalar | None = None,
    room: int = 0,
    at_start: bool = False,
) -> Converged:
    """`gaussian_step` with as many pieces as it needs, and with `room` for so many breaks.

    `steps` may tell what `steps_to_follow` would, if there were no breaks.
    """
    if not changes_in_time(model, inputs, centre):
        return Converged(
            gaussian_step(model, inputs, centre, duration, 1), jnp.int32(1), jnp.array(True)
        )

    partition = partition_of(model, inputs, centre, duration, room, at_start) if room else None
    if steps is None:
        steps = steps_to_follow(model, inputs, centre, duration, partition)
    elif partition is not None:
        steps = jnp.maximum(steps, 4 * fewest_steps(partition, duration))

    def double(state: tuple[GaussianStep, Array, Scalar]) -> tuple[GaussianStep, Array, Scalar]:
        law = gaussian_step(model, inputs, centre, duration, state[1], partition)
        return law, 2 * state[1], _distance(*detached((law, state[0], centre)))

    identity = jnp.eye(len(centre), dtype=centre.dtype)
    far = GaussianStep(jnp.full_like(identity, jnp.inf), centre, identity)
    fewest = jnp.exp2(jnp.ceil(jnp.log2(jnp.clip(steps / 4, 1, MOST_PIECES / 2))))
    law, pieces, distance = lax.while_loop(
        lambda state: (state[2] > 16 * _OF_A_LAW) & (state[1] <= MOST_PIECES),
        double,
        (far, jnp.round(fewest).astype(jnp.int32), jnp.full_like(duration, jnp.inf)),
    )
    return Converged(
        law, pieces // 2, ~(distance > _OF_A_STEP) & ~(steps > UNRESOLVED * MOST_PIECES)
    )
