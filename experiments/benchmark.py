"""Speed, memory and compile time of the bridge samplers, as ratios within one run.

    python experiments/benchmark.py

It needs a C compiler for the baseline, and a machine that is otherwise idle. Contenders take turns,
and each keeps its best time, because a shared machine's speed drifts.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbridge as jb
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.core.platforms import lane_count

jax.config.update("jax_num_cpu_devices", 2)
COUNT, STEPS, ROUNDS = 200_000, 100, 7
KEY = jax.random.key(0)
MODELS = {
    "OU": jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0),
    "hyperbolic": jb.models.Hyperbolic(1.0, 1.0),
}


def sample(model, method, count=COUNT, duration=1.0, devices=None):
    steps = round(STEPS * duration)
    bridges = jb.sample_bridges(
        KEY,
        model,
        0.0,
        1.0,
        duration,
        num_samples=count,
        num_steps=steps,
        method=method,
        devices=devices,
    )
    return jax.block_until_ready(bridges)


def rate_of(function):
    """A contender: runs `function`, which returns how much it did, and gives that per second."""

    def contender():
        began = time.perf_counter()
        return function() / (time.perf_counter() - began)

    return contender


def library(model, method, **options):
    return rate_of(lambda: float(sample(model, method, **options).stats.effective_sample_size))


def baseline(folder, name):
    program = Path(folder) / name
    flags = ["-O3", "-march=native", "-ffast-math", *["-DHYPERBOLIC"] * (name == "hyperbolic")]
    subprocess.run(
        ["cc", *flags, Path(__file__).with_name("crossing.c"), "-lm", "-o", program], check=True
    )
    return lambda: float(subprocess.check_output([program, "0", "1", str(COUNT)]).split()[0])


@jax.jit
@jax.vmap
def plain_bridges(key):
    """The obvious way in JAX: one while loop for each OU bridge, under vmap."""
    step = 1 / STEPS

    def free_path(key, start):
        def advance(x, normal):
            return x - 0.5 * x * step + step**0.5 * normal, x

        return lax.scan(advance, start, jax.random.normal(key, (STEPS + 1,)))[1]

    def attempt(carry):
        key, *keys = jax.random.split(carry[0], 4)
        forward, backward = free_path(keys[0], 0.0), free_path(keys[1], 1.0)[::-1]
        gap = forward - backward
        met = jax.random.uniform(keys[2], (STEPS,)) < jnp.exp(-gap[:-1] * gap[1:] / step)
        return (
            key,
            met.any(),
            jnp.where(jnp.arange(STEPS + 1) <= jnp.argmax(met), forward, backward),
        )

    return lax.while_loop(lambda carry: ~carry[1], attempt, (key, False, jnp.zeros(STEPS + 1)))[2]


def noise_alone(key, rounds):
    """The normals of this many rounds of `Crossing` candidates, written to memory and no more."""
    lanes = jnp.arange(lane_count(STEPS) + 16)

    def one_round(index, _):
        streams = jax.vmap(
            lambda lane: Stream.of(fold_in(key, index), lane).normal_pairs(STEPS + 1, jnp.float32)
        )
        return streams(lanes).T

    return lax.fori_loop(0, rounds, one_round, jnp.zeros((STEPS + 1, len(lanes)), jnp.complex64))


def noise_for_bridges():
    candidates = COUNT / float(sample(MODELS["OU"], jb.Crossing()).stats.acceptance_rate)
    rounds, function = (
        round(candidates / (lane_count(STEPS) + 16)),
        compiled(noise_alone, rejects=True),
    )
    return rate_of(lambda: function(KEY, rounds).block_until_ready().size and COUNT)


def free_paths():
    times, method = np.linspace(0, 1, STEPS + 1), jb.Euler(substeps=1)
    paths = jb.simulate(KEY, MODELS["OU"], 0.0, times, num_samples=COUNT, method=method).paths
    return len(paths.block_until_ready())


@jax.jit
@jax.vmap
def diffrax_paths(key):
    """The same Euler paths, with Diffrax's quickest source of noise."""
    noise = diffrax.ControlTerm(lambda *_: 1.0, diffrax.UnsafeBrownianPath((), key))
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda _, x, __: -0.5 * x), noise)
    return diffrax.diffeqsolve(
        terms,
        diffrax.Euler(),
        0.0,
        1.0,
        None,
        0.0,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.StepTo(jnp.linspace(0, 1, STEPS + 1)),
        adjoint=diffrax.ForwardMode(),
        max_steps=STEPS,
    ).ys


def first_call(method, count):
    """Run in a fresh process, where nothing is compiled and peak memory means something."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        size = sample(MODELS["OU"], getattr(jb, method)(), int(count)).paths.nbytes
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(
        json.dumps({"compile": seconds[0] - seconds[1], "peak": peak / 1e9, "output": size / 1e9})
    )


def main():
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float32, 0 → 1, {STEPS} steps")
    # First, because a child process inherits its parent's peak memory.
    for method in ("Crossing", "Auto"):
        for count in (COUNT, 10 * COUNT):
            child = json.loads(
                subprocess.check_output([sys.executable, __file__, method, str(count)])
            )
            print(
                f"{method}, {count:,} bridges: compiles in {child['compile']:.1f} s; peak memory "
                f"{child['peak']:.2f} GB against a limit of {2 * child['output'] + 0.6:.2f} GB"
            )

    keys = jax.random.split(KEY, COUNT // 10)
    with tempfile.TemporaryDirectory() as folder:
        contenders = {"plain vmap": rate_of(lambda: len(plain_bridges(keys).block_until_ready()))}
        for name, model in MODELS.items():
            contenders[f"C, {name}"] = baseline(folder, name)
            contenders[f"Crossing, {name}"] = library(model, jb.Crossing())
            both = library(model, jb.Crossing(), devices=jax.devices())
            contenders[f"Crossing, {name}, two devices"] = both
            contenders[f"Auto, {name}"] = library(model, jb.Auto())
        contenders["its noise alone"] = noise_for_bridges()
        contenders["free paths"] = rate_of(free_paths)
        contenders["Diffrax"] = rate_of(lambda: len(diffrax_paths(keys).block_until_ready()))
        for method in (jb.Crossing(), jb.Auto()):
            long = library(MODELS["OU"], method, count=COUNT // 10, duration=10.0)
            contenders[f"{type(method).__name__}, OU, ten times as long"] = long
        best = dict.fromkeys(contenders, 0.0)
        for _ in range(ROUNDS):
            for name, contender in contenders.items():
                best[name] = max(best[name], contender())

    print(*(f"{name:36}{rate:12,.0f} paths/s" for name, rate in best.items()), sep="\n")
    for numerator, denominator, factor, target in [
        ("Crossing, OU", "C, OU", 1, "at least 0.7"),
        ("Crossing, hyperbolic", "C, hyperbolic", 1, "at least 1.7"),
        ("Crossing, OU, two devices", "C, OU", 1, "at least 1.25, with a goal of 2"),
        ("Crossing, hyperbolic, two devices", "C, hyperbolic", 1, "at least 3.2, with a goal of 5"),
        ("Crossing, OU", "its noise alone", 1, "the share of the time that is noise"),
        ("free paths", "Diffrax", 1, "no target"),
        ("Crossing, OU", "plain vmap", 1, "at least 10"),
        ("Auto, OU", "Crossing, OU", 1, "at least 0.25"),
        ("Auto, hyperbolic", "Crossing, hyperbolic", 1, "at least 0.25"),
        ("Crossing, OU", "Crossing, OU, ten times as long", 0.1, "a step's cost, at most 1.6"),
        ("Auto, OU", "Auto, OU, ten times as long", 0.1, "a step's cost, at most 1.6"),
    ]:
        ratio = factor * best[numerator] / best[denominator]
        print(f"{numerator} / {denominator}: {ratio:.2f} ({target})")


if __name__ == "__main__":
    first_call(*sys.argv[1:]) if sys.argv[1:] else main()
