"""Maximises a compiled log density from the host, so that one small program serves a whole fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbridge.models.parameters import HostVector, Mask

Matrix = Float[np.ndarray, "parameters parameters"]
Report = Callable[[int, float], None]
"""Is told the iteration, and the distance to the maximum in standard errors."""

# A pull on logarithms towards where they began. It moves no fixed point of an iteration, but keeps
# a flat direction from sending a parameter to 0 or ∞ in one leap.
PROXIMITY = 0.05
_CLOSE, _VERY_CLOSE = 0.01, 1e-4  # standard errors
_WIDTH = 0.01  # of a difference, in standard errors
_STEPS_A_ROUND, _WIDENINGS = 20, 8
_LONGEST_STEP = 1.5  # of a logarithm
_VAGUEST = 100.0  # the standard error of a logarithm, where the data say nothing


class Point(NamedTuple):
    """A log density at one point."""

    vector: HostVector
    value: float
    gradient: HostVector
    error: float = 0.0  # of the value

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Function = Callable[[HostVector], Point]


class Optimum(NamedTuple):
    """Where a search ended."""

    point: Point
    information: Matrix
    covariance: Matrix  # with every curvature taken by its size, and none quite zero
    concave: bool
    distance: float  # to the maximum, in standard errors
    num_iterations: int

    @property
    def converged(self) -> bool:
        return self.concave and self.distance < 5 * _CLOSE


def _information(
    function: Function, point: Point, widths: HostVector, most: HostVector
) -> tuple[Matrix, HostVector]:
    """The negative Hessian, by differences of the gradient, and better widths for them."""
    rows, widths = [], widths.copy()
    for index, direction in enumerate(np.eye(len(widths))):
        row = np.zeros(len(widths))
        for _ in range(6):  # nothing tells a parameter's units, so the width is found by trial
            width = widths[index] = max(widths[index], 1e-14 * abs(point.vector[index]))
            sides = [function(point.vector + sign * width * direction) for sign in (-1, 1)]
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


def _whitening(information: Matrix) -> tuple[Matrix, float]:
    """W with Wᵀ |information| W = I, and the least eigenvalue on a unit diagonal."""
    diagonal = np.abs(np.diag(information))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * information * scale)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-10)), values.min()


def _direction(slope: HostVector, history: list[tuple[HostVector, HostVector]]) -> HostVector:
    """The L-BFGS step of Nocedal (1980), from earlier moves and the falls of the slope in them."""
    move, shares = slope.copy(), []
    for step, fall in reversed(history):
        shares.append(step @ move / (step @ fall))
        move -= shares[-1] * fall
    for (step, fall), share in zip(history, reversed(shares), strict=True):
        move += (share - fall @ move / (step @ fall)) * step
    return move


def _round(
    function: Function, point: Point, whitening: Matrix, is_logarithm: Mask, most: int, close: float
) -> tuple[Point, int]:
    """L-BFGS in whitened coordinates. A library's line search would not know a point's error."""
    history: list[tuple[HostVector, HostVector]] = []
    for count in range(most):
        slope = whitening.T @ point.gradient
        if np.linalg.norm(slope) < close / 3:
            return point, count
        move = _direction(slope, history)
        move = move / max(1, np.abs(whitening @ move * is_logarithm).max() / _LONGEST_STEP)
        for _ in range(25):
            if move @ slope < 4e-15 * abs(point.value):  # rounding would hide the gain
                return point, count
            trial = function(point.vector + whitening @ move)
            # A gain that the grid's error could explain is no gain.
            gain = trial.value - point.value - max(0, trial.error - point.error - 0.05)
            if trial.finite and gain > 1e-4 * move @ slope:
                break
            move = move / 3
        else:
            return point, count
        point, fall = trial, slope - whitening.T @ trial.gradient
        history = [*history, (move, fall)] if move @ fall > 0 else []
    return point, most


def _off_a_saddle(
    function: Function, point: Point, upwards: HostVector, is_logarithm: Mask
) -> Point | None:
    """A higher point along a direction in which the function curves upwards, if there is one."""
    move = upwards / max(1, np.abs(upwards * is_logarithm).max() / _LONGEST_STEP)
    for share in (1, -1, 0.3, -0.3, 0.1, -0.1):
        trial = function(point.vector + share * move)
        if trial.finite and trial.value - point.value > 1e-4 + max(0, trial.error - point.error):
            return trial
    return None


def widened(function: Function, optimum: Optimum, index: int) -> Optimum:
    """With one coordinate's information taken over its standard error, if that is far smaller."""
    point, known = optimum.point, optimum.information[index]
    row, direction = known, np.eye(len(known))[index]
    for _ in range(_WIDENINGS if known[index] > 0 else 0):
        width = row[index] ** -0.5
        low, high = (function(point.vector + sign * width * direction) for sign in (-1, 1))
        if not (low.finite and high.finite and low.gradient[index] > high.gradient[index]):
            break
        row = (low.gradient - high.gradient) / (2 * width)
    if not row[index] < known[index] / 2:
        return optimum
    information = optimum.information.copy()
    information[index], information[:, index] = row, row
    root, least = _whitening(information)
    return optimum._replace(information=information, covariance=root @ root.T, concave=least > 0)


def maximise(
    function: Function,
    start: Point,
    is_logarithm: Mask,
    max_iterations: int,
    report: Report | None = None,
    *,
    guess: Matrix | None = None,
    measure: Callable[[HostVector], Matrix | None] = lambda _: None,
    thorough: bool = False,
    most_error: float = np.inf,
) -> Optimum:
    """A local maximum. Each round is preconditioned by the information where it begins.

    That comes from `measure`, or else from differences of the gradient. A `guess` at it serves the
    first round. A `thorough` search goes far closer than the standard errors call for. A long one
    ends once its error exceeds `most_error`, and so leaves iterations for a finer grid.
    """
    point, total, stalled, information = start, 0, False, guess
    size = np.where(start.vector == 0, 1, np.abs(start.vector))
    widths, most = 1e-4 * np.where(is_logarithm, 1, size), np.where(is_logarithm, _WIDTH, np.inf)
    if guess is not None:
        known = np.diag(guess) > 0
        widths[known] = np.minimum(_WIDTH / np.sqrt(np.diag(guess)[known]), most[known])
    while True:  # bounded: a round stalls or uses up iterations
        if measured := information is None:
            information = measure(point.vector)
        if information is None:
            information, widths = _information(function, point, widths, most)
        root, least = _whitening(information + np.diag(is_logarithm / _VAGUEST**2))
        distance = float(np.linalg.norm(root.T @ point.gradient))
        if report is not None:
            report(total, distance)
        if measured and (stalled or total >= max_iterations or distance < _CLOSE):
            concave = bool(least > -1e-4)
            if (
                concave
                or total >= max_iterations
                or not (higher := _off_a_saddle(function, point, root[:, 0], is_logarithm))
            ):
                return Optimum(point, information, root @ root.T, concave, distance, total)
            point, total, stalled, information = higher, total + 1, False, None
            continue
        damping = PROXIMITY * min(1, distance) ** 2
        whitening, _ = _whitening(information + np.diag(damping * is_logarithm))
        allowed = min(_STEPS_A_ROUND * (2 if thorough else 1), max_iterations - total)
        close = _VERY_CLOSE if thorough else _CLOSE
        point, count = _round(function, point, whitening, is_logarithm, allowed, close)
        total, stalled, information = total + count, measured and count == 0, None
        if total >= _STEPS_A_ROUND and point.error > most_error:
            max_iterations = total
