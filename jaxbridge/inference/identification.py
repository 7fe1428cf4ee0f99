"""Whether the data pin each parameter down, found by probing the likelihood around its maximum."""

import itertools
from collections.abc import Callable

import numpy as np

from jaxbridge.inference.maximiser import Optimum, Point
from jaxbridge.inference.objective import Objective
from jaxbridge.likelihoods.base import Assessment
from jaxbridge.models.parameters import VAGUE, HostVector, Mask

_UNCERTAIN = 0.3  # a standard error of a logarithm
# A variance, over what it would be if the other parameters were known.
_ON_A_RIDGE, _COLLINEAR = 20.0, 1e6
_FLAT, _STEEP = 0.25, 6.0  # the fall over two standard errors, which for a parabola is 2
_NO_FALL = 0.01
_FAR, _FARTHEST = 12.0, 50.0  # changes of a logarithm

Ridge = Callable[[HostVector, int], Point]
"""The maximum near a vector, with one coordinate held."""


def _walk(
    optimum: Optimum, is_logarithm: Mask, ridge: Ridge, index: int, sign: int, farthest: float
) -> tuple[float, float, HostVector]:
    """Follows the profile of a logarithm until it falls: how far, the fall, and the last point."""
    error = np.sqrt(optimum.covariance[index, index])
    step, here = min(2 * error, 1), optimum.point.vector
    direction, distance, fall = sign * optimum.covariance[index] / error**2, 0.0, 0.0
    while distance < farthest:
        # Along such a ridge the other parameters go as powers of this one.
        rates = np.divide(direction, here, out=np.zeros_like(here), where=here != 0)
        powers = ~is_logarithm & (np.abs(rates) < 3)
        guess = np.where(powers, here * np.exp(step * rates * powers), here + step * direction)
        point = ridge(guess, index)
        distance, fall = distance + step, optimum.point.value - point.value
        if not fall < _FLAT:
            break
        ratios = np.divide(point.vector, here, out=np.zeros_like(here), where=here != 0)
        as_power = point.vector * np.log(np.where(ratios > 0, ratios, 1))
        direction = np.where(powers & (ratios > 0), as_power, point.vector - here) / step
        step, here = min(2 * step, 3), point.vector
    return distance, fall, here


def beyond_a_plateau(
    optimum: Optimum, is_logarithm: Mask, probe: Callable[[HostVector, bool], float]
) -> HostVector | None:
    """A higher point, if the search stopped where a parameter is too small or large to matter."""
    covariance, uphill = optimum.covariance, np.sign(optimum.covariance @ optimum.point.gradient)
    vague = np.flatnonzero(is_logarithm & (np.diag(covariance) > VAGUE**2))
    # A slope this slight may have the wrong sign, so the other way is tried too.
    for sign, index in itertools.product((1, -1), vague):
        direction = covariance[index] / np.abs(covariance[index] * is_logarithm).max()
        direction *= sign * (uphill[index] or 1)
        best, highest = None, optimum.point.value + 2 * _NO_FALL
        for distance in np.arange(1.5, _FARTHEST, 1.5):
            value = probe(vector := optimum.point.vector + distance * direction, False)
            if value > highest:
                best, highest = vector, value
            elif not value > highest - _FLAT:
                break
        if best is not None:
            return best
    return None


def diagnose(
    optimum: Optimum, is_logarithm: Mask, probe: Callable[[HostVector, bool], float], ridge: Ridge
) -> tuple[HostVector, Mask, Mask]:
    """The standard errors, and masks of the coordinates on a boundary and in a flat direction.

    `probe(vector, careful)` is the log-likelihood. Each probe sets off along the ridge of one
    coordinate. If it drops off, the ridge is curved, its curvature is false, and it is walked.
    """
    covariance, errors = optimum.covariance, np.sqrt(np.diag(optimum.covariance))
    correlation = covariance / np.outer(errors, errors)
    inflation = np.diag(np.linalg.pinv(correlation, hermitian=True, rcond=1e-15))
    vague = np.where(is_logarithm, errors > VAGUE, inflation > _COLLINEAR)
    vague |= np.diag(optimum.information) == 0  # the model makes no use of it
    boundary, flat = np.zeros_like(vague), vague.copy()
    doubtful = is_logarithm & ((errors > _UNCERTAIN) | (inflation > _ON_A_RIDGE))
    for index in np.flatnonzero(doubtful).tolist():
        move = 2 * covariance[index] / errors[index]
        longest = np.abs(move * is_logarithm).max()
        move *= _FAR / longest if vague[index] else min(1, 3 / longest)
        values = [probe(optimum.point.vector + sign * move, not vague[index]) for sign in (-1, 1)]
        falls = np.nan_to_num(optimum.point.value - np.array(values), nan=np.inf)
        boundary[index] = vague[index] and falls.min() < _NO_FALL < falls.max()
        flat[index] |= falls.min() < _FLAT
        drops_off = falls.min() > (_NO_FALL if vague[index] else _STEEP)
        if not (drops_off and inflation[index] > _ON_A_RIDGE):
            continue
        walks = [_walk(optimum, is_logarithm, ridge, index, sign, _FAR) for sign in (-1, 1)]
        flat[index] |= max(walk[0] for walk in walks) > 2 * errors[index]
        for sign, (distance, fall, last) in zip((-1, 1), walks, strict=True):
            if distance >= _FAR and fall < _NO_FALL:
                other = _walk(optimum, is_logarithm, ridge, index, -sign, _FARTHEST)
                boundary[index] = not other[1] < _FLAT
                carried = np.abs(last - optimum.point.vector) > 10 * errors
                vague, flat = vague | carried, flat | carried
                vague[index] = True
    return (
        np.where(vague, np.inf, errors if optimum.concave else np.nan),
        boundary,
        flat & ~boundary,
    )


def assess(objective: Objective, optimum: Optimum) -> Assessment:
    """The standard errors and the doubts at a maximum."""
    space, point, covariance = objective.space, optimum.point, optimum.covariance
    errors, boundary, flat = diagnose(optimum, space.is_logarithm, objective.probe, objective.ridge)
    for index in np.flatnonzero(~space.is_logarithm & objective.likelihood.has_effects):
        move = 2 * covariance[index] / np.sqrt(covariance[index, index])
        values = [objective.probe(point.vector + sign * move, False) for sign in (-1, 1)]
        falls = np.nan_to_num(point.value - np.array(values), nan=np.inf)
        if falls.min() < _NO_FALL < falls.max():
            errors[index], boundary[index], flat[index] = np.inf, True, False
    natural = space.natural_errors(point.vector, errors, covariance)
    return Assessment(
        point.vector, natural, point.value, optimum.distance, boundary, flat, covariance
    )
