"""The same work by other means."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

from surveying import EXPERIMENTS, judging
from surveying.case import Absent, SelfTimed, Work, output_of

STEPS, STEP = 100, 0.01
SIMD = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp"
COMPILERS = {
    "crossing_simd.c": f"cc {SIMD}",
    "crossing.cu": "nvcc -O3 -arch=native --use_fast_math",
}


def free_path(xp, scan, drift, start, normals):
    return scan(lambda x, z: (x + drift(x, xp) * STEP + STEP**0.5 * z, x), start, normals)[1]


def crossed(xp, scan, drift, start, end, normals, uniforms):
    """A candidate over time 1 by Euler's steps, and whether its two paths met."""
    forward = free_path(xp, scan, drift, start, normals[0])
    backward = free_path(xp, scan, drift, end, normals[1])[::-1]
    gap = forward - backward
    meets = uniforms < xp.exp(-xp.maximum(gap[:-1] * gap[1:], 0) / STEP)
    steps = xp.arange(STEPS + 1).reshape(-1, *[1] * start.ndim)
    return xp.where(steps <= meets.argmax(0), forward, backward), meets.any(0)


def coupled(xp, scan, drift, start, end, normals, uniforms):
    """The same, where the forward path has the reflected noise of the other."""

    def advance(carry, inputs):
        (x, met), (other, ahead, uniform) = carry, inputs
        here, there = x + drift(x, xp) * STEP, other + drift(other, xp) * STEP
        gap = xp.linalg.norm(there - here, axis=-1, keepdims=True) + 1e-20
        line, shock = (there - here) / gap, ahead - there
        along = xp.sum(line * shock, -1, keepdims=True)
        met = met | (uniform < xp.exp(-xp.maximum(gap * (gap + 2 * along), 0) / (2 * STEP)))
        x = xp.where(met, ahead, here + shock - 2 * along * line)
        return (x, met), x

    backward = free_path(xp, scan, drift, end, normals[0])[::-1]
    inputs = backward[:-1], backward[1:], uniforms
    (_, met), path = scan(advance, (start, xp.zeros(uniforms.shape[1:], bool)), inputs)
    return xp.concatenate([start[None], path]), met


# By the dimension: the candidate, and the shapes of a state and of a step's uniform number.
CANDIDATES = {1: (crossed, (), ()), 2: (coupled, (2,), (1,))}


def numpy_scan(function, carry, inputs):
    outputs = []
    for row in zip(*inputs, strict=True) if isinstance(inputs, tuple) else inputs:
        carry, output = function(carry, row)
        outputs.append(output)
    return carry, np.array(outputs)


def spliced_law(random, drift, dim):
    """The approximate samplers have laws of their own. This is that at half time, from NumPy."""
    (candidate, point, single), count, middles = CANDIDATES[dim], 5000, []
    ends = np.zeros((count, *point)), np.ones((count, *point))
    for _ in range(40):
        normals = random.normal(size=(2, STEPS + 1, count, *point))
        uniforms = random.random((STEPS, count, *single))
        paths, met = candidate(np, numpy_scan, drift, *ends, normals, uniforms)
        middles.append(paths[STEPS // 2, met.ravel()])
    middles = np.concatenate(middles)
    return middles.mean(0), middles.std(0), judging.LAW + judging.ERRORS / len(middles) ** 0.5


def spliced_misses(setting, drift, dim, paths):
    mean, spread, bias = spliced_law(setting.random("spliced"), drift, dim)
    return judging.law(np.asarray(paths[:, paths.shape[1] // 2]), mean, spread, bias=bias)


def plain_vmap(drift, dim, setting):
    """The obvious way in JAX: a while loop for each bridge."""
    candidate, point, single = CANDIDATES[dim]

    def attempt(carry):
        key, uniform_key, *keys = jax.random.split(carry[0], 4)
        normals = [jax.random.normal(each, (STEPS + 1, *point)) for each in keys]
        noise = normals, jax.random.uniform(uniform_key, (STEPS, *single))
        return key, *candidate(jnp, lax.scan, drift, jnp.zeros(point), jnp.ones(point), *noise)

    def bridge(key):
        first = key, jnp.zeros((STEPS + 1, *point)), jnp.zeros(single, bool)
        return lax.while_loop(lambda carry: ~carry[2].all(), attempt, first)[1]

    count = setting.large(50_000)
    draw = jax.jit(lambda key: jax.vmap(bridge)(jax.random.split(key, count)))
    check = functools.partial(spliced_misses, setting, drift, dim)
    return Work(functools.partial(draw, setting.key), check, count)


def native(source, flags, drift, size, setting):
    """These programs work in float32. They give their best rate, and the mean at half time."""
    compiler, *options = COMPILERS[source].split()
    if compiler == "nvcc" and jax.default_backend() != "gpu":
        raise Absent("no GPU")
    output_of(compiler, *options, *flags, EXPERIMENTS / source, "-lm", "-o", "native")
    count = setting.large(size)

    def call():
        rate, mean, _ = output_of("./native", "0", "1", str(count)).split()
        return SelfTimed(count / float(rate), float(mean))

    def check(found):
        mean, spread, bias = spliced_law(setting.random("spliced"), drift, 1)
        return {"a mean": judging.close(found, mean, spread * (bias + judging.ERRORS / count**0.5))}

    return Work(call, check, count, external=True)


def diffrax_ends(model, start, duration, solver, key, count, steps):
    """With Diffrax's quickest source of noise, and the coefficients cut off at a bound."""
    import diffrax

    def term(function):
        return lambda _, x, __: function(jnp.maximum(x, model.domain[0]))

    def end(key):
        noise = diffrax.ControlTerm(term(model.diffusion), diffrax.UnsafeBrownianPath((), key))
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(term(model.drift)), noise),
            getattr(diffrax, solver)(),
            0.0,
            duration,
            None,
            start,
            stepsize_controller=diffrax.StepTo(jnp.linspace(0, duration, steps + 1)),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        ).ys[0]

    return jnp.maximum(jax.vmap(end)(jax.random.split(key, count)), model.domain[0])


def plain_writes(count, bytes_each):
    """One file in pieces of 16 MB, and one `fsync`."""
    piece, size = memoryview(np.random.default_rng(0).bytes(2**24)), count * bytes_each

    def call():
        with open("plain", "wb") as file:
            for offset in range(0, size, len(piece)):
                file.write(piece[: size - offset])
            file.flush()
            os.fsync(file.fileno())

    def read(_):
        written = os.path.getsize("plain")
        os.remove("plain")
        return written

    return Work(call, lambda written: {"the size": abs(written - size) * 2}, count, read)


def scipy_fit(log_likelihood, start, best):
    """L-BFGS-B on a likelihood in NumPy, with no standard errors."""
    return Work(
        lambda: -optimize.minimize(lambda x: -log_likelihood(x), start, method="L-BFGS-B").fun,
        lambda found: {"the maximum": judging.close(found, best, 0.05)},
    )


def in_r(package, matrix, setup, call, numbers, check, count=1):
    """Times `call` in R after a first one. `Q` is the matrix, and `numbers` reads `found`."""
    if output_of("Rscript", "-e", f"cat(requireNamespace('{package}'))") != "TRUE":
        raise Absent(f"no {package} in R")
    script = (
        f"suppressMessages(library({package}));"
        f"Q <- matrix(c({', '.join(map(str, np.ravel(matrix)))}), {len(matrix)}, byrow=TRUE);"
        f"{setup}; run <- function() {call}; found <- run();"
        f"cat(system.time(run())[['elapsed']], {numbers})"
    )

    def timed():
        seconds, *found = map(float, output_of("Rscript", "-e", script).split())
        return SelfTimed(seconds, np.array(found))

    return Work(timed, check, count, external=True)
