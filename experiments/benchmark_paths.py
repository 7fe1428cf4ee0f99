"""Free paths against Diffrax at equal error, in CPU time.

    python experiments/benchmark_paths.py

The error is that of the mean or of the standard deviation at the end, whichever is larger, in
standard deviations. Each side gets the fewest even steps that bring it within the tolerance. The
default, whose paths choose their own steps for a far smaller error, is timed as well.
"""

import functools
import sys
import time
import warnings
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxbridge as jb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracle import BirthDeath

COUNT, TOLERANCE, ROUNDS, DURATION = 200_000, 0.01, 3, 2.0
KEY = jax.random.key(0)
# Each with a start and the oracle's grid. Heun's rule is for Itô's equation only if σ is constant.
CASES = {
    "OU": (jb.models.OrnsteinUhlenbeck(1.0, 0.0, 1.0), 2.0, (-5, 6), diffrax.Heun),
    "double well": (jb.models.DoubleWell(1.0, 1.0, 0.7), 1.5, (-3, 3), diffrax.Heun),
    "logistic": (jb.models.Logistic(2.0, 1.0, 0.3), 0.1, (0.004, 3.204), diffrax.Euler),
    "CIR": (jb.models.CoxIngersollRoss(1.0, 1.0, 0.5), 2.0, (0.005, 6.005), diffrax.Euler),
    "CIR at zero": (jb.models.CoxIngersollRoss(1.0, 0.04, 0.6), 0.04, None, diffrax.Euler),
}


def true_moments(model, start, span):
    if span is None:
        kappa, mu, sigma = map(float, (model.kappa, model.mu, model.sigma))
        return mu, sigma * np.sqrt(-mu * np.expm1(-2 * kappa * DURATION) / (2 * kappa))
    drift, noise = (
        lambda x, own=own: np.asarray(jnp.vectorize(own)(x), float)
        for own in (model.drift, model.diffusion)
    )
    return BirthDeath(drift, noise, np.linspace(*span, 1201)).free(start, DURATION)[:2]


def ours(model, start, steps):
    method = jb.Auto(substeps=steps)
    result = jb.simulate(KEY, model, start, [0, DURATION], num_samples=COUNT, method=method)
    return result.paths[:, 1]


@functools.partial(jax.jit, static_argnums=(2, 3))
def theirs(model, start, solver, steps):
    """With Diffrax's quickest source of noise, and the coefficients cut off at a bound."""

    def end(key):
        def term(function):
            return lambda _, x, __: function(jnp.maximum(x, model.domain[0]))

        noise = diffrax.ControlTerm(term(model.diffusion), diffrax.UnsafeBrownianPath((), key))
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(term(model.drift)), noise),
            solver(),
            0.0,
            DURATION,
            None,
            start,
            stepsize_controller=diffrax.StepTo(jnp.linspace(0, DURATION, steps + 1)),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        ).ys[0]

    return jnp.maximum(jax.vmap(end)(jax.random.split(KEY, COUNT)), model.domain[0])


def error(draws, truth):
    draws, (mean, spread) = np.asarray(draws, float), truth
    return max(abs(draws.mean() - mean), abs(draws.std() - spread)) / spread


def seconds(draw, steps):
    began = time.process_time()
    draw(steps).block_until_ready()
    return time.process_time() - began


def fewest_steps(draw, truth):
    steps = 4
    while not error(draw(steps), truth) <= TOLERANCE:
        steps *= 2
    return steps


def main():
    warnings.simplefilter("ignore", jb.AccuracyWarning)  # the search begins with too few steps
    print(f"JAX {jax.__version__}, Diffrax {diffrax.__version__}, {COUNT:,} paths in float32")
    for name, (model, start, span, solver) in CASES.items():
        truth = true_moments(model, start, span)
        own = functools.partial(ours, model, start)
        other = functools.partial(theirs, model, start, solver)
        contenders = {
            f"Diffrax, {solver.__name__}": (other, fewest_steps(other, truth)),
            "even steps": (own, fewest_steps(own, truth)),
            "the default": (own, None),
        }
        errors = [error(draw(steps), truth) for draw, steps in contenders.values()]
        rounds = [[seconds(*each) for each in contenders.values()] for _ in range(ROUNDS)]
        best = np.min(rounds, axis=0)
        for (label, (_, steps)), missed, spent in zip(
            contenders.items(), errors, best, strict=True
        ):
            print(
                f"{name:13}{label:16}{steps or '':>4}  error {missed:.4f}  {spent:6.3f} s  "
                f"{best[0] / spent:5.2f} times Diffrax's rate",
                flush=True,
            )


if __name__ == "__main__":
    main()
