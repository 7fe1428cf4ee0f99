"""Checks a maximum that was found on a Monte Carlo likelihood, with other noise and other guides.

A search holds its guides and its resamplings, to have something smooth to climb. That surface can
have a maximum and a curvature of its own, which say nothing of the true likelihood.
"""

import numpy as np

from jaxbridge.inference.maximiser import Optimum
from jaxbridge.inference.objective import Objective
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.models.parameters import HostVector, Mask

_REACH = 1.5  # standard errors
_FALL = _REACH**2 / 2
_MOST_SHIFT = 0.4  # standard errors
_MOST_FACTOR = 2.0  # in the curvature
_ERRORS = 3.0  # of the Monte Carlo kind, that a difference may amount to


def _afresh(objective: Objective, vector: HostVector) -> tuple[float, float]:
    """The log-likelihood and its Monte Carlo error, by guides for this very point."""
    space = objective.space
    try:
        likelihood = objective.likelihood.with_fresh_noise().adapted(space.model_at(vector))
    except ValueError:  # the data are impossible there
        return -np.inf, 0.0
    estimate = likelihood.found_in_adapting()
    estimate = estimate or Evaluator(likelihood, space.model)(space.floats_at(vector))[0]
    return float(estimate.value), float(estimate.monte_carlo_error)


def _agree(falls: np.ndarray, expected: np.ndarray, error: float) -> bool:
    """Whether the falls to either side show the same slope and the same curvature."""
    if not np.isfinite(expected).all():
        return False
    allowed, mean = _ERRORS * error, max(expected.mean(), _FALL)
    slope = abs(np.diff(falls - expected)[0]) / 2
    # However noisy the estimates are, a likelihood that does not fall confirms nothing.
    least = max(expected.mean() / _MOST_FACTOR - allowed, _FALL / _MOST_FACTOR**2)
    return bool(
        slope < _MOST_SHIFT * _REACH * mean / _FALL + allowed / 2**0.5
        and least < falls.mean() < mean * _MOST_FACTOR + allowed
    )


def contradiction(objective: Objective, optimum: Optimum, is_vague: Mask) -> str | None:
    """What fresh estimates along each principal direction say against the maximum, if anything.

    Coordinates that the fit has already marked as vague are held.
    """
    centre, free = optimum.point.vector, np.flatnonzero(~is_vague)
    information = optimum.information[np.ix_(free, free)]
    scale = np.diag(information) ** -0.5
    curvatures, axes = np.linalg.eigh(scale[:, None] * information * scale)
    top, error = _afresh(objective, centre)
    if not error < _FALL / 2:
        return f"an estimate with fresh random numbers is too noisy to confirm it, by {error:.2g}"
    if (excess := optimum.point.value - top) > _FALL + _ERRORS * 2**0.5 * error:
        return f"with fresh random numbers, the log-likelihood is lower there by {excess:.2g}"
    for curvature, axis in zip(curvatures, axes.T, strict=True):
        move = np.zeros(len(centre))
        move[free] = _REACH * scale * axis / np.sqrt(abs(curvature))
        sides = centre - move, centre + move
        falls = top - np.array([_afresh(objective, side)[0] for side in sides])
        if _agree(falls, np.full(2, _FALL), error):
            continue
        # A likelihood may be no parabola, and the surface that was searched then says so too.
        held = optimum.point.value - np.array([objective(side).value for side in sides])
        is_steep = ~(falls < 4 * _FALL) & ~(held < 4 * _FALL)
        capped = np.where(is_steep, 4 * _FALL, [falls, held])
        if not _agree(capped[0], capped[1], error):
            name = objective.space.entries[free[np.abs(axis).argmax()]]
            return (
                f"with fresh random numbers, the log-likelihood falls by {falls[0]:.2g} and "
                f"{falls[1]:.2g} at {_REACH} standard errors to either side, mostly in {name}, "
                f"where it should fall by {_FALL:.2g}"
            )
    return None
