"""Direct maximisation of the likelihood."""

import contextlib
import functools

import equinox as eqx
import numpy as np

from jaxbridge.core.checks import check_count
from jaxbridge.core.feeding import side_by_side
from jaxbridge.core.status import SamplingError, warn
from jaxbridge.inference.confirmation import contradiction
from jaxbridge.inference.guesses import Starts, searched_starts, starts_for
from jaxbridge.inference.identification import VAGUE, assess, beyond_a_plateau
from jaxbridge.inference.maximiser import Matrix, Optimum, Point, Report
from jaxbridge.inference.objective import ROUGH_SEARCH, Objective
from jaxbridge.inference.result import Maximum
from jaxbridge.inference.switches import across_bends, higher_elsewhere, switches_at
from jaxbridge.likelihoods.base import GOOD_ERROR, LARGE_ERROR, FamilyData
from jaxbridge.likelihoods.factory import check_num_steps

_MOST_MOVES = 6
_SMALL_GAIN = 8.0  # for each parameter: a move of four standard errors
_NEAR, _ARRIVED = 1.0, 0.01  # standard errors
_SHRINKING = 0.1
_SETTLED = 0.125  # the gain of a move of half a standard error


class Unresolved(Exception):
    """The likelihood cannot be made accurate near its maximum, but has a fallback."""


class MaximumLikelihood(eqx.Module):
    """Maximises `log_likelihood` by L-BFGS, and takes standard errors from its curvature.

    Attributes:
        closed_form: False computes the densities from the equation even if the model has them.
        num_steps: time steps in an interval. By default they grow until `tolerance` is met.
        tolerance: the most that the grid may move the estimate, in standard errors.
        max_iterations: after these, `fit` gives up and warns.
    """

    closed_form: bool = eqx.field(static=True, default=True, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=0.05, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=500, kw_only=True)

    def __check_init__(self) -> None:
        check_num_steps(self.num_steps)
        check_count("max_iterations", self.max_iterations)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")


def _surely(point: Point) -> float:
    """How high the point is at the least."""
    return point.value - point.error if point.finite and point.error < np.inf else -np.inf


def _suggested(objective: Objective, most: int, quick: bool) -> Starts:
    """The starts that the data suggest. The likelihood and its check compile meanwhile."""
    likelihood, space = objective.likelihood, objective.space

    def search_and_check() -> Starts:
        with contextlib.suppress(ValueError):  # which matters only if this start is taken
            likelihood.check(space.model)
        return starts_for(likelihood, space, most)

    # Rules that were chosen for a careless start would be compiled in vain.
    if quick or not (likelihood.is_local or likelihood.skips_work):
        objective.adapt(space.vector)
        if quick and (rough := objective.likelihood.quick_approximation(space.model)):
            return searched_starts(rough, space, most)._replace(information=None)
        if objective.must_compile():
            return side_by_side(lambda: objective(space.vector), search_and_check)[1]
    return starts_for(likelihood, space, most)


def _first_point(objective: Objective, most: int, quick: bool) -> tuple[Point, Matrix | None]:
    """The best of the model's own values and of those that the data suggest.

    A guess at the information there comes with it.
    """
    likelihood, space, own = objective.likelihood, objective.space, objective.space.vector
    starts = _suggested(objective, min(most, 100), quick)
    first = starts.best.vector if starts.best.finite else own
    objective.adapt(first, thinned=True)
    # A careless start must not be the reason to compile a finer version.
    best, rivals = objective(first), [objective(own)]
    if starts.nearest is not starts.best and starts.nearest.finite:
        rivals.append(objective(starts.nearest.vector))
    rival = max(rivals, key=_surely)
    points = [best, rival]
    if len(rivals) > 1 and rival.finite and rival.error < LARGE_ERROR:
        # They lie under different maxima, and only a search tells which is the higher.
        most = min(most, ROUGH_SEARCH)
        points = [objective.maximise(point, most).point for point in points if point.finite]
    point = max(points, key=_surely)
    if not (point.finite and point.error < GOOD_ERROR):  # or else the check at the end will do
        likelihood.check(space.model_at(point.vector if point.finite else own))
    if point is not best:
        objective.adapt(point.vector, thinned=True)
        point = objective(point.vector)
    if not point.finite:
        raise SamplingError(
            "The likelihood or its gradient is not finite at the model's own values, nor at those "
            f"that the data suggest. {likelihood.not_finite}"
        )
    return point, starts.information if point is best else None


def _approach(objective: Objective, point: Point, most: int, report: Report) -> Optimum:
    """Guides serve only nearby models well, so they follow a first, rough search."""
    used = 0
    for _ in range(_MOST_MOVES):
        optimum = objective.maximise(point, min(most, ROUGH_SEARCH), report)
        gain, used = optimum.point.value - point.value, used + optimum.num_iterations
        objective.adapt(optimum.point.vector, thinned=True)
        if gain < len(point.vector) * _SMALL_GAIN:
            break
        point = objective(optimum.point.vector)
    objective.use(objective.likelihood)
    return optimum._replace(num_iterations=used)


def _follow(objective: Objective, optimum: Optimum, point: Point) -> Optimum | None:
    """Newton's steps from `point` with the information of `optimum`, if the maximum is near it.

    A new information costs two evaluations for each parameter.
    """
    limit = _NEAR if optimum.converged else 0
    for count in range(_MOST_MOVES):
        move = optimum.covariance @ point.gradient
        distance = float(np.sqrt(abs(move @ point.gradient)))
        if not (point.finite and distance < limit):
            break
        if distance < _ARRIVED:
            return optimum._replace(point=point, distance=distance, num_iterations=count)
        # Steps that shrink this fast show that the information still holds.
        point, limit = objective(point.vector + move), max(distance * _SHRINKING, _ARRIVED)
    return None


def _converge(
    method: MaximumLikelihood,
    objective: Objective,
    point: Point,
    guess: Matrix | None,
    report: Report,
) -> tuple[Optimum, float]:
    """The maximum, and how far the likelihood's errors may have moved it, in standard errors."""
    is_local, used, shift = objective.likelihood.is_local, 0, np.inf
    optimum = _approach(objective, point, method.max_iterations, report) if is_local else None
    used, moves = optimum.num_iterations if optimum else 0, 0

    def search(patient: bool = False) -> bool:
        nonlocal optimum, used, shift, moves
        start = point if optimum is None else objective(optimum.point.vector)
        left = max(method.max_iterations - used, 1)
        # On a grid that is plainly too coarse, get only far enough to see if it stays so.
        limit = np.inf if method.num_steps or patient else LARGE_ERROR
        hasty = start.error > limit
        known = optimum.information if optimum and optimum.converged else guess
        found = _follow(objective, optimum, start) if is_local and optimum else None
        optimum = found or objective.maximise(
            start, min(left, ROUGH_SEARCH) if hasty else left, report, known, limit
        )
        used += optimum.num_iterations
        if is_local and optimum.point.value - start.value > _SETTLED and moves < _MOST_MOVES:
            # Along a flat ridge a small gain is a long way, where the guides no longer serve.
            moves += 1
            objective.adapt(optimum.point.vector)
            return search(patient)
        shift = objective.shift(optimum)
        accurate = shift < method.tolerance and optimum.point.error < GOOD_ERROR
        if accurate and hasty and not optimum.converged and used < method.max_iterations:
            return search(patient=True)
        if not is_local:  # a finer version is planned where the search has come to
            objective.adapt(optimum.point.vector)
            if accurate and not optimum.converged and objective.obstacle is not None:
                # The search may have stopped just where a rule ceases to hold.
                objective.estimate, accurate = objective.obstacle, used >= method.max_iterations
        return accurate

    objective.refine_until(search)
    assert optimum is not None
    return optimum._replace(num_iterations=used), shift


def _highest(
    method: MaximumLikelihood,
    objective: Objective,
    data: FamilyData | None,
    report: Report,
    quick: bool,
) -> tuple[Optimum, float]:
    """`_converge`, and again from wherever a plateau or a switch hid a higher point."""
    space = objective.space
    optimum, shift = _converge(
        method, objective, *_first_point(objective, method.max_iterations, quick), report
    )
    for _ in range(len(space.names) + _MOST_MOVES):  # each parameter may have a plateau of its own
        switches = switches_at(objective, optimum.point.vector, data)
        higher = beyond_a_plateau(optimum, space.is_logarithm, objective.probe)
        # A switch that the search has pushed out of the data is known from the start alone.
        if higher is None and (known := switches or switches_at(objective, space.vector, data)):
            higher = higher_elsewhere(objective, optimum, data, known)
        if higher is None:
            return across_bends(objective, optimum, switches) if switches else optimum, shift
        used = optimum.num_iterations
        objective.adapt(higher)
        optimum, shift = _converge(method, objective, objective(higher), None, report)
        optimum = optimum._replace(num_iterations=used + optimum.num_iterations)
    return optimum, shift


def _searched(
    method: MaximumLikelihood, objective: Objective, data: FamilyData | None, report: Report
) -> tuple[Optimum, float]:
    """A likelihood with a fallback has quick starts. Those of the wide search follow a doubt."""
    search = functools.partial(_highest, method, objective, data, report)
    if objective.likelihood.fallback() is None:
        return search(quick=False)
    found: list[tuple[Optimum, float]] = []
    for quick in (True, False):
        with contextlib.suppress(SamplingError):  # for which the fallback will name the cause
            optimum, shift = search(quick=quick)
            is_vague = objective.space.is_logarithm & (np.diag(optimum.covariance) > VAGUE**2)
            if optimum.point.error < LARGE_ERROR:
                found.append((optimum, shift))
                if optimum.converged and not is_vague.any():
                    break
    if not found:
        raise Unresolved
    best = max(found, key=lambda both: _surely(both[0].point))
    objective(best[0].point.vector)  # which brings the lattice back there
    return best


def _flaw(
    method: MaximumLikelihood, objective: Objective, optimum: Optimum, shift: float
) -> str | None:
    """Why the search does not count as converged, with the remedy."""
    if not (error := optimum.point.error) < LARGE_ERROR:
        cause = objective.likelihood.why_coarse()
        return f"the log-likelihood has a grid error of {error:.2g}. {cause}"
    if not shift < max(2 * method.tolerance, 0.1):
        is_noisy = objective.estimate.monte_carlo_error > error
        cause = objective.likelihood.too_noisy if is_noisy else objective.likelihood.why_coarse()
        return (
            f"numerical errors may have moved the estimate by {shift:.2g} standard errors. {cause}"
        )
    if optimum.converged:
        return None
    cause = f"it is {optimum.distance:.2g} standard errors from the maximum"
    if not optimum.concave:
        cause = "the likelihood is not concave there, so there are no standard errors"
    return f"{cause}. Raise max_iterations, start from other values, or fix a parameter."


def run_maximum_likelihood(
    method: MaximumLikelihood, objective: Objective, report: Report, data: FamilyData | None = None
) -> Maximum:
    """Searches from the model of the objective's space. With the `data`, it can move switches.

    It raises `Unresolved` if the likelihood's fallback must serve.
    """
    optimum, shift = _searched(method, objective, data, report)
    space, point, count = objective.space, optimum.point, optimum.num_iterations
    if objective.likelihood.judges_itself:
        assessment = objective.likelihood.assess(space, point.vector)
        return Maximum.judged(assessment, method.tolerance, count, "L-BFGS", "max_iterations")
    flaw = _flaw(method, objective, optimum, shift)
    assessment = assess(objective, optimum)._replace(distance=shift)
    objective.likelihood.check(space.model_at(point.vector))
    if flaw is None and objective.likelihood.is_local:
        objective.adapt(point.vector)
        if found := contradiction(objective, optimum, assessment.flat | assessment.on_boundary):
            flaw = (
                f"{found}. So neither the estimates nor their standard errors can be trusted. "
                "Compare fits from other keys and starts, or use jb.sample_posterior."
            )
    if flaw is not None:
        warn(f"The fit did not converge in {count} iterations: {flaw}")
    return Maximum(assessment, point.error, flaw is None, count, "L-BFGS")
