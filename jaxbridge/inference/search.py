"""Climbs a compiled log density from the host, so that one small program serves a whole fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxbridge.inference.optimise import PROXIMITY

Report = Callable[[int, float], None]
"""Is told the iteration, and the distance to the maximum in standard errors."""

_CLOSE = 0.01  # standard errors
_WIDTH = 0.01  # of a difference, in standard errors
_STEPS_A_ROUND = 20
_LONGEST_STEP = 1.5  # of a logarithm
_VAGUEST = 100.0  # the standard error of a logarithm, where the data say nothing
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)


class Point(NamedTuple):
    """A log density at one point."""

    vector: np.ndarray
    value: float
    gradient: np.ndarray
    error: float = 0.0  # of the value

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Objective = Callable[[np.ndarray], Point]


class Peak(NamedTuple):
    """Where a climb ended."""

    point: Point
    covariance: np.ndarray  # with every curvature taken by its size, and none quite zero
    concave: bool
    distance: float  # to the maximum, in standard errors
    num_iterations: int

    @property
    def converged(self) -> bool:
        return self.concave and self.distance < 5 * _CLOSE


def _information(
    objective: Objective, point: Point, widths: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The negative Hessian, by differences of the gradient, and better widths for them."""
    rows, widths = [], widths.copy()
    for index, direction in enumerate(np.eye(len(widths))):
        row = np.zeros(len(widths))
        for _ in range(6):  # nothing tells a parameter's units, so the width is found by trial
            width = widths[index]
            sides = [objective(point.vector + sign * width * direction) for sign in (-1, 1)]
            low, high = (side if side.finite else point for side in sides)
            if low is high:
                widths[index] /= 1000
                continue
            row = (low.gradient - high.gradient) / (high.vector - low.vector)[index]
            wanted = _WIDTH / np.sqrt(max(abs(row[index]), 1e-300))
            widths[index] = min(wanted, 1e4 * width, most[index])
            if 1 / 300 < width / widths[index] < 10:
                break
        rows.append(row)
    return (np.array(rows) + np.array(rows).T) / 2, widths


def _whitening(information: np.ndarray) -> tuple[np.ndarray, float]:
    """W with Wᵀ |information| W = I, and the least eigenvalue on a unit diagonal."""
    diagonal = np.abs(np.diag(information))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * information * scale)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-10)), values.min()


@jax.jit
def _direction(slope: Any, state: Any, position: Any) -> tuple[Any, Any]:
    return _LBFGS.update(slope, state, position)


def _round(
    objective: Objective, point: Point, whitening: np.ndarray, is_logarithm: np.ndarray, most: int
) -> tuple[Point, int]:
    """L-BFGS in whitened coordinates. optax's line searches would compile the objective again."""
    position = np.zeros(whitening.shape[1])
    state = _LBFGS.init(position)
    for count in range(most):
        slope = whitening.T @ point.gradient
        if np.linalg.norm(slope) < _CLOSE / 3:
            return point, count
        descent, state = _direction(-slope, state, position)
        move = -np.asarray(descent)
        if not move @ slope > 0:
            move, state = slope, _LBFGS.init(position)
        move = move / max(1, np.abs(whitening @ move * is_logarithm).max() / _LONGEST_STEP)
        for _ in range(25):
            trial = objective(point.vector + whitening @ move)
            # A gain that the grid's error could explain is no gain.
            gain = trial.value - point.value - max(0, trial.error - point.error - 0.05)
            if trial.finite and gain > 1e-4 * move @ slope:
                break
            move = move / 3
        else:
            return point, count
        point, position = trial, position + move
    return point, most


def climb(
    objective: Objective,
    start: Point,
    is_logarithm: np.ndarray,
    max_iterations: int,
    report: Report = lambda *_: None,
) -> Peak:
    """A local maximum. Each round is preconditioned by the curvature where it begins."""
    point, total, stalled = start, 0, False
    size = np.where(start.vector == 0, 1, np.abs(start.vector))
    widths, most = 1e-4 * np.where(is_logarithm, 1, size), np.where(is_logarithm, _WIDTH, np.inf)
    while True:  # bounded: a round stalls or uses up iterations
        information, widths = _information(objective, point, widths, most)
        root, least = _whitening(information + np.diag(is_logarithm / _VAGUEST**2))
        distance = float(np.linalg.norm(root.T @ point.gradient))
        report(total, distance)
        if stalled or total >= max_iterations or distance < _CLOSE:
            return Peak(point, root @ root.T, bool(least > -1e-4), distance, total)
        damping = PROXIMITY * min(1, distance) ** 2
        whitening, _ = _whitening(information + np.diag(damping * is_logarithm))
        allowed = min(_STEPS_A_ROUND, max_iterations - total)
        point, count = _round(objective, point, whitening, is_logarithm, allowed)
        total, stalled = total + count, count == 0
