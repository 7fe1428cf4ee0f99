"""Whether the data pin each parameter down, found by probing the likelihood around its maximum."""

from collections.abc import Callable

import numpy as np

from jaxbridge.inference.search import Peak

_UNCERTAIN, _VAGUE = 0.3, 5.0  # standard errors of a logarithm
_COLLINEAR = 1e6  # a variance, over what it would be if the other parameters were known
_FLAT = 0.25  # the fall over two standard errors, which for a parabola is 2
_NO_FALL = 0.01


def diagnose(
    peak: Peak, is_logarithm: np.ndarray, height: Callable[[np.ndarray, bool], float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard errors, and masks of the coordinates on a boundary and in a flat direction.

    `height(vector, careful)` is the log-likelihood. Each probe follows the ridge of one coordinate.
    """
    covariance, errors = peak.covariance, np.sqrt(np.diag(peak.covariance))
    correlation = covariance / np.outer(errors, errors)
    collinear = np.diag(np.linalg.pinv(correlation, hermitian=True, rcond=1e-15)) > _COLLINEAR
    vague = np.where(is_logarithm, errors > _VAGUE, collinear)
    boundary, flat = np.zeros_like(vague), vague.copy()
    for index in np.flatnonzero(is_logarithm & (errors > _UNCERTAIN)):
        move = 2 * covariance[index] / errors[index]
        longest = np.abs(move * is_logarithm).max()
        move *= 12 / longest if vague[index] else min(1, 3 / longest)
        heights = [height(peak.point.vector + sign * move, not vague[index]) for sign in (-1, 1)]
        falls = np.nan_to_num(peak.point.value - np.array(heights), nan=np.inf)
        boundary[index] = vague[index] and falls.min() < _NO_FALL < falls.max()
        flat[index] = not boundary[index] and (vague[index] or falls.min() < _FLAT)
    return np.where(vague, np.inf, errors if peak.concave else np.nan), boundary, flat
