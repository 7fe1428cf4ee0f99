"""The cost of vector bridges, as ratios within one run.

    python experiments/benchmark_vector.py [coupling] [dimensions]

Contenders take turns, and each keeps its best time. Compilation is left out.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from benchmark_jump import race, timed
from jax import lax

import jaxbridge as jb

KEY, STEPS, COUNT = jax.random.key(0), 50, 50_000
REVERSION = np.array([[1.5, 1], [1, 1.5]], np.float32)


def bridges(model, start, end, method, count=COUNT, duration=1.0):
    options = {"num_samples": count, "num_steps": STEPS, "method": method}
    return jb.sample_bridges(KEY, model, start, end, duration, **options)


def plain_bridge(key):
    """The reflected bridge as one would first write it: Euler steps, and a loop of its own."""
    step, origin, reversion = 1 / STEPS, jnp.zeros(2), jnp.asarray(REVERSION)

    def retreat(x, shock):
        return x - reversion @ x * step + shock, x

    def advance(carry, inputs):
        (x, met), (other, ahead, uniform) = carry, inputs
        here, there = x - reversion @ x * step, other - reversion @ other * step
        gap = jnp.linalg.norm(there - here)
        line, shock = (there - here) / gap, ahead - there
        met |= uniform < jnp.exp(-gap * (gap + 2 * line @ shock) / (2 * step))
        x = jnp.where(met, ahead, here + shock - 2 * (line @ shock) * line)
        return (x, met), x

    def attempt(state):
        key, normal_key, uniform_key = jax.random.split(state[0], 3)
        shocks = step**0.5 * jax.random.normal(normal_key, (STEPS + 1, 2))
        backward = lax.scan(retreat, origin, shocks, reverse=True)[1]
        inputs = backward[:-1], backward[1:], jax.random.uniform(uniform_key, (STEPS,))
        (_, met), path = lax.scan(advance, (origin, False), inputs)
        return key, met, path

    return lax.while_loop(lambda state: ~state[1], attempt, (key, False, jnp.zeros((STEPS, 2))))[2]


def coupling():
    model = jb.models.MultivariateOrnsteinUhlenbeck(REVERSION, np.zeros(2), np.eye(2))
    scalar, origin = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0), np.zeros(2)
    plain = jax.jit(lambda key: jax.vmap(plain_bridge)(jax.random.split(key, COUNT)))
    corrected = jb.PseudoMarginal(jb.Coupling())
    times = race(
        {
            "Coupling": timed(lambda: bridges(model, origin, origin, jb.Coupling())),
            "scalar Crossing": timed(lambda: bridges(scalar, 0.0, 0.0, jb.Crossing())),
            "vmap of while_loop": timed(lambda: plain(KEY)),
            "Gaussian": timed(lambda: bridges(model, origin, origin, jb.Gaussian())),
            "PseudoMarginal(Coupling)": timed(lambda: bridges(model, origin, origin, corrected)),
        }
    )
    print(f"{COUNT:,} OU bridges of {STEPS} steps, from the origin to the origin")
    for name, seconds in times.items():
        print(f"  {name:26}{seconds:8.3f} s")
    print(f"Coupling / Crossing: {times['Coupling'] / times['scalar Crossing']:.1f} (at most 4)")
    print(f"vmap / Coupling: {times['vmap of while_loop'] / times['Coupling']:.1f} (at least 5)")


def dimensions():
    """The hyperbolic model between two stationary points, where Auto has a choice to make."""
    methods = {
        "Coupling": (jb.Coupling(), 4096),
        "Refresh(Coupling)": (jb.Refresh(jb.Coupling()), 256),
        "Guided": (jb.Guided(), 1024),
    }
    print(f"\n{'d':>3}{'time':>6}  {'method':24}{'acceptance':>11}{'burn-in':>9}{'µs a draw':>11}")
    for dim in (2, 5, 10, 20):
        model = jb.models.MultivariateHyperbolic(dim / 2.5, dim)
        ends = [model.sample_stationary(key) for key in jax.random.split(KEY)]
        for duration in (1.0, 8.0):
            for name, (method, count) in methods.items():
                arguments = model, *ends, method, count, duration
                stats = jax.block_until_ready(bridges(*arguments)).stats
                began = time.perf_counter()
                jax.block_until_ready(bridges(*arguments))
                cost = 1e6 * (time.perf_counter() - began) / stats.effective_sample_size
                print(
                    f"{dim:3}{duration:6g}  {stats.method if name == 'Guided' else name:24}"
                    f"{stats.acceptance_rate:11.3f}{stats.burn_in:9}{cost:11.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    for part in (coupling, dimensions):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
