"""Models and bridges that several tests share. Each equation is written again for the oracle."""

import functools
import json
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from oracle import BirthDeath

import jaxbridge as jb


class SquareRoot(jb.Diffusion):
    """CIR as a user would write it, with no closed form."""

    kappa: float = jb.positive()
    mu: float = jb.positive()
    sigma: float = jb.positive()
    domain = (0.0, math.inf)

    def drift(self, x):
        return self.kappa * (self.mu - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x)


class NoisyWell(jb.Diffusion):
    """A double well with state-dependent noise."""

    depth: float = jb.positive()
    sigma: float = jb.positive()

    def drift(self, x):
        return self.depth * (x - x**3)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(1 + x**2 / 2)


def square_root_chain(kappa, mu, sigma, top):
    grid = ((np.arange(700) + 0.5) / 700) ** 2 * top
    return BirthDeath(lambda x: kappa * (mu - x), lambda x: sigma * np.sqrt(x), grid, lower=0)


def noisy_well_chain(depth, sigma):
    grid = np.linspace(-3.5, 3.5, 701)
    return BirthDeath(lambda x: depth * (x - x**3), lambda x: sigma * np.sqrt(1 + x**2 / 2), grid)


def hyperbolic_chain(reach=6):
    return BirthDeath(
        lambda x: -x / np.sqrt(1 + x**2), np.ones_like, np.linspace(-reach, reach, 601)
    )


def logistic_chain(r, capacity, sigma):
    grid = capacity * np.exp(np.linspace(-7, 2, 801))
    return BirthDeath(lambda x: r * x * (1 - x / capacity), lambda x: sigma * x, grid)


class Case(NamedTuple):
    build: object
    chain: object
    interval: tuple


CASES = {
    "ou": Case(
        lambda: jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0),
        lambda: BirthDeath(lambda x: -x / 2, np.ones_like, np.linspace(-6, 6, 601)),
        (-2.0, -2.0, 1.0),
    ),
    "cir": Case(
        lambda: jb.models.CoxIngersollRoss(1.0, 1.0, 0.8),
        lambda: square_root_chain(1.0, 1.0, 0.8, 9),
        (0.4, 1.2, 1.0),
    ),
    "hyperbolic": Case(lambda: jb.models.Hyperbolic(1.0, 1.0), hyperbolic_chain, (0.0, 1.0, 1.0)),
    "logistic": Case(
        lambda: jb.models.Logistic(1.0, 500.0, 0.5),
        lambda: logistic_chain(1.0, 500.0, 0.5),
        (200.0, 500.0, 1.5),
    ),
    "well": Case(lambda: NoisyWell(1.0, 0.8), lambda: noisy_well_chain(1.0, 0.8), (-1.0, 0.5, 1.5)),
}


@functools.cache
def true_midpoint(name):
    return CASES[name].chain().midpoint(*CASES[name].interval)


def ou_series(kappa, mu, sigma, count, gap=1.0, seed=3):
    """Exact stationary OU values, evenly spaced."""
    generator, decay = np.random.default_rng(seed), np.exp(-kappa * gap)
    values = [generator.normal()]
    for _ in range(count - 1):
        values.append(decay * values[-1] + np.sqrt(1 - decay**2) * generator.normal())
    return mu + sigma / np.sqrt(2 * kappa) * np.array(values)


def measured(fine, tau, integrated, points=100):
    """Data a unit of time apart, from a path with `points` values to each unit."""
    means = (fine[:-1] + fine[1:]).reshape(-1, points).mean(1) / 2
    truth = means if integrated else fine[points::points]
    errors = tau * np.random.default_rng(5).normal(size=len(truth))
    return jb.Observations(1.0 + np.arange(len(truth)), truth + errors)


def square_root_series(degrees, count=300):
    """Exact CIR values with κ = μ = 1, half a unit of time apart."""
    generator, decay, values = np.random.default_rng(1), np.exp(-0.5), [1.0]
    scale = (1 - decay) / degrees
    for _ in range(count - 1):
        values.append(scale * generator.noncentral_chisquare(degrees, values[-1] * decay / scale))
    return jb.Observations(np.arange(count) / 2, values)


class Warped(jb.Diffusion):
    """The hyperbolic sine of an OU process."""

    kappa: float = jb.positive()
    mu: float
    sigma: float = jb.positive()

    def drift(self, x):
        return self.kappa * (self.mu - jnp.arcsinh(x)) * jnp.sqrt(1 + x**2) + self.sigma**2 * x / 2

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(1 + x**2)


class Cubic(jb.Diffusion):
    """A drift that is linear in its parameters."""

    constant: float
    linear: float
    square: float
    cube: float
    sigma: float = jb.positive()

    def drift(self, x):
        return self.constant + x * (self.linear + x * (self.square + x * self.cube))

    def diffusion(self, x):
        return self.sigma


class Affine(jb.Diffusion):
    """OU, written so that its drift is linear in its parameters."""

    level: float
    kappa: float = jb.positive()
    sigma: float = jb.positive()

    def drift(self, x):
        return self.level - self.kappa * x

    def diffusion(self, x):
        return self.sigma


def reference_fit(folder, data_set, method):
    references = json.loads((folder / "references.json").read_text())["diffusions"][data_set]
    return references[method] | {"n_obs": references["n_obs"]}


def assert_matches(result, reference, within):
    """`result` has the keys of the command's JSON; parameters are matched by position."""
    estimates, spreads = (
        np.array(list(result[key].values())) for key in ("params", "standard_errors")
    )
    best, errors = (np.array(list(reference[key].values())) for key in ("params", "se"))
    assert result["converged"] is True
    assert result["num_observations"] == reference["n_obs"]
    assert result["log_likelihood"] == pytest.approx(reference["loglik"], abs=0.3)
    np.testing.assert_allclose(spreads, errors, rtol=0.1)
    assert np.abs((estimates - best) / errors).max() < within
