"""Starting values for the multivariate Ornstein–Uhlenbeck model, by regression."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbridge.inference.parameters import ParameterSpace
from jaxbridge.models.multivariate import MultivariateOrnsteinUhlenbeck


def linear_regression(start: Any, end: Any, duration: Any) -> MultivariateOrnsteinUhlenbeck:
    """The Euler fit. A climb could not take the mean through infinity, so it is fitted too."""
    start, end, root = np.asarray(start), np.asarray(end), np.sqrt(duration)[:, None]
    mean, spread = start.mean(0), start.std(0)
    scale = np.where(spread > 0, spread, 1)
    pulls, moves = (mean - start) / scale * root, (end - start) / scale / root
    design = np.hstack([pulls, root])
    slopes = np.linalg.lstsq(design, moves)[0]
    reversion, residuals = slopes[:-1].T, moves - design @ slopes
    mean = mean + scale * np.linalg.lstsq(reversion, slopes[-1])[0]
    covariance = residuals.T @ residuals / len(moves)
    sizes = np.linalg.eigvalsh(covariance)
    if not sizes[0] > 1e-12 * sizes[-1]:
        raise ValueError(
            "The noise of these data is singular: a column is constant or follows from the others, "
            "or there are too few rows. Drop that column."
        )
    sigma: Any = scale[:, None] * np.linalg.cholesky(covariance)
    return MultivariateOrnsteinUhlenbeck(scale[:, None] * reversion / scale, mean, sigma)


def regressed(space: ParameterSpace, start: Any, end: Any, duration: Any) -> np.ndarray | None:
    """The free parameters of `linear_regression`, if the space is of that model."""
    if type(space.model) is not MultivariateOrnsteinUhlenbeck:
        return None
    model = linear_regression(start, end, duration)
    if space.model.sigma.ndim == 1:
        model = dataclasses.replace(model, sigma=jnp.linalg.norm(model.sigma, axis=1))
    return np.asarray(dataclasses.replace(space, model=model).vector)
