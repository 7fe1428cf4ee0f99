"""Starting values from the data, by a wide search of an approximate likelihood.

Nothing says what a parameter means or what its unit is, so the search tries random mixtures of the
sizes that the data suggest: levels, rates and noise scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.core.compiling import bound, compiled
from jaxbridge.inference.maximiser import Matrix, Point, maximise
from jaxbridge.inference.objective import Objective
from jaxbridge.likelihoods.approximation import Approximation
from jaxbridge.likelihoods.base import Likelihood, Model
from jaxbridge.models.parameters import HostVector, ParameterSpace, with_floats

_MUCH_BETTER = 10.0  # a gain in the Euler log-likelihood that marks a start as careless
_NUM_GUESSES, _SHORTLIST = 512, 64
_DISTINCT = 0.1  # the least gain in log-likelihood for which another maximum is preferred


class Starts(NamedTuple):
    """Points of an approximate likelihood, which need not be finite."""

    given: Point  # the model's own values
    nearest: Point  # the maximum above those
    best: Point  # that one, unless a higher one was found
    information: Matrix | None = None  # at the best
    margin: float = 0.0  # by which the best must win before the given values are called careless


@compiled
def _values(block: tuple[Likelihood, Model], floats: Float[Array, "guesses floats"]) -> Array:
    return jax.vmap(lambda own: block[0](with_floats(block[1], own)).value)(floats)


def _guesses(
    generator: np.random.Generator, sizes: np.ndarray, around: np.ndarray, space: ParameterSpace
) -> Float[np.ndarray, "guesses parameters"]:
    """Each keeps some of the coordinates of `around`, and takes sizes for the others."""
    shape = (_NUM_GUESSES, len(around))
    picks = generator.choice(sizes, shape)
    normals = generator.normal(size=shape)
    # A bounded parameter has its own scale, so its guesses cover its range.
    logarithms = np.where(space.is_logit, 2 * normals, np.log(picks) + 0.5 * normals)
    fresh = np.where(space.is_logarithm, logarithms, picks * generator.choice([-1, 1], shape))
    kept = generator.uniform(size=shape) < generator.uniform(size=(_NUM_GUESSES, 1))
    kept[np.arange(_NUM_GUESSES), generator.integers(len(around), size=_NUM_GUESSES)] = False
    return np.where(kept, around, fresh)


def _ranker(rough: Approximation, space: ParameterSpace) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the best few guesses, the best first. All are screened on a part of the data."""
    programs = [bound(_values, (part, space.model)) for part in rough.parts()]

    def ranked(guesses: np.ndarray) -> np.ndarray:
        floats = space.floats_at(guesses)
        batches = floats.reshape(-1, _SHORTLIST, floats.shape[1])
        first = np.concatenate([programs[0](batch) for batch in batches])
        kept = np.argsort(-first)[:_SHORTLIST]
        values = first[kept] + np.sum([program(floats[kept]) for program in programs[1:]], axis=0)
        return guesses[kept[np.argsort(-values)]]

    return ranked


def searched_starts(
    rough: Approximation, space: ParameterSpace, max_iterations: int = 100, num_tried: int = 1
) -> Starts:
    """Searches from the model's values and from the `num_tried` best guesses. It needs float64."""
    objective, is_logarithm = Objective(rough, space), space.is_logarithm
    objective.adapt(space.vector)

    def maximum_above(point: Point) -> tuple[Point, Matrix | None]:
        if not point.finite:
            return point, None
        optimum = maximise(objective, point, is_logarithm, max_iterations)
        return optimum.point, rough.stride * optimum.information if optimum.converged else None

    given = objective(space.vector)
    nearest, information = maximum_above(given)
    best, ranked = nearest, _ranker(rough, space)
    generator, sizes = np.random.default_rng(0), rough.sizes()
    for count in range(rough.rounds):
        with np.errstate(all="ignore"):
            around = (best if count else given).vector
            guesses = ranked(_guesses(generator, sizes, around, space))
        # A search settles the noise, and only then can a guess at the drift stand out.
        for guess in guesses[: 1 if count else num_tried]:
            point = objective(guess)
            if count == 0 or not best.finite or point.value > best.value:
                other, matrix = maximum_above(point)
                # Nothing has been learnt of a parameter that the approximation does not read.
                other = (
                    other._replace(vector=np.where(other.gradient == 0, given.vector, other.vector))
                    if rough.is_partial
                    else other
                )
                if other.finite and not (best.finite and other.value < best.value + _DISTINCT):
                    best, information = other, matrix
    return Starts(given, nearest, best, information, _MUCH_BETTER)


def starts_for(likelihood: Likelihood, space: ParameterSpace, max_iterations: int = 100) -> Starts:
    """By the likelihood's own guess, or else by a search. It must have an approximation."""
    rough = likelihood.approximation(space.model)
    assert rough is not None
    if (guess := likelihood.guess(space)) is None:
        return searched_starts(rough, space, max_iterations)
    objective = Objective(rough, space)
    objective.adapt(space.vector)
    given, other = objective(space.vector), objective(guess)
    return Starts(given, other, other)


def careless_start(starts: Starts, bonus: Callable[[HostVector], float] = lambda _: 0) -> bool:
    """Whether the best start beats the given values, with `bonus` added to each."""
    own, new = (point.value + bonus(point.vector) for point in (starts.given, starts.best))
    return bool(np.isfinite(new) and not own + starts.margin >= new)
