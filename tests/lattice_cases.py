"""What the tests and the studies of bridges on a lattice share."""

import jax.numpy as jnp
import numpy as np
from oracle import errors

from jaxbridge.bridges.on_lattice import draw_on_lattice
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem

DRAWS = 10_000
STICKY = (0.5, 0.04, 1.0)


def miss(draws, truth):
    """The worse error of the mean and the standard deviation, in four Monte Carlo errors."""
    noise = 4 * np.sqrt(np.array([1, (truth[2] - 1) / 4]) / len(draws))
    return np.abs(errors(draws, truth[:2]) / noise).max()


def on_lattice(key, model, *interval, num_steps=20):
    """The lattice alone, which spares compiling the stages before it."""
    problem = build_problem(*check_intervals(model, *interval)).on_grid(num_steps, None)
    blank = jnp.zeros((DRAWS, num_steps + 1))
    paths, served = draw_on_lattice(key, problem, np.ones(1, bool), blank)
    return np.asarray(paths) if served[0] else None
