"""Direct maximisation of a chain's likelihood."""

import numpy as np

from jaxbridge.inference.chain.surface import Estimate, Surface, Vector

_ROUNDS = 3


def maximise(surface: Surface, tolerance: float, max_iterations: int) -> Estimate:
    """L-BFGS on the square roots of the expected numbers of jumps.

    There complete paths would have the same information in every direction. A rate of zero is an
    ordinary maximum too, where on a logarithmic scale it would be infinitely far away.
    """
    rates, iterations = surface.start(), 0
    for _ in range(_ROUNDS):  # a new round starts with a better scale
        rates, count = _climb(surface, rates, max_iterations - iterations)
        iterations += count
        estimate = surface.judge(rates, iterations)
        if estimate.distance < tolerance or iterations >= max_iterations:
            break
    return estimate


def _climb(surface: Surface, start: Vector, max_iterations: int) -> tuple[Vector, int]:
    from scipy.optimize import minimize  # slow to import

    first = surface.slope(start)
    unit = np.where(first.exposure > 0, 0.25 / np.maximum(first.exposure, 1e-300), start)

    def loss(roots: Vector) -> tuple[float, Vector]:
        value, score, _ = surface.slope(unit * roots**2)
        if not (np.isfinite(value) and np.isfinite(score).all()):
            return 1e3, np.zeros_like(roots)  # worse than the start; infinity would end the search
        return first.value - value, -2 * unit * roots * score

    options = {"maxiter": max_iterations, "gtol": 1e-5, "ftol": 1e-15, "maxcor": 30}
    result = minimize(loss, np.sqrt(start / unit), jac=True, method="L-BFGS-B", options=options)
    return unit * result.x**2, result.nit
