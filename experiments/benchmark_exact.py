"""Speed and memory of the exact algorithms, as ratios within one run.

    python experiments/benchmark_exact.py

Contenders take turns, and each keeps its best time, because a shared machine's speed drifts.
"""

import resource
import sys
import time
from pathlib import Path

import jax
from benchmark import KEY, rate_of

import jaxbridge as jb
from jaxbridge.exact.algorithms import EA1, EA3, AdaptiveLayers

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact.examples import DAI_INTERVAL, DAI_MODEL, Mixture

COUNT, ROUNDS = 200_000, 5
HYPERBOLIC = jb.models.Hyperbolic(1.0, 1.0)
LOGISTIC = jb.models.Logistic(*DAI_MODEL)


def skeletons(method, model, interval, count):
    def run():
        jax.block_until_ready(method.skeletons(KEY, model, *interval, num_samples=count))
        return count

    return rate_of(run)


def bridges(method, steps):
    def run():
        drawn = jb.sample_bridges(
            KEY, HYPERBOLIC, 0.0, 0.0, 1.0, num_samples=COUNT, num_steps=steps, method=method
        )
        return float(jax.block_until_ready(drawn).stats.effective_sample_size)

    return rate_of(run)


def memory():
    """One program, on an interval with few rejections and then on one with many."""
    for interval in [(1500.0, 1500.0, 0.1), DAI_INTERVAL]:
        drawn = EA3(max_points=125).skeletons(
            KEY, LOGISTIC, *interval, num_samples=2000, throw=False
        )
        rate = float(jax.block_until_ready(drawn).acceptance_rate)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1e-6 if sys.platform == "darwin" else 1.024e-3
        print(f"EA3 at an acceptance rate of {rate:.5f}: peak memory {peak:.0f} MB")


def langevin_mixture():
    mixture = Mixture()
    starts = mixture.sample(10_000)
    for call in ("with compilation", "compiled"):
        began = time.perf_counter()
        paths = jb.simulate(KEY, mixture.model, starts, [0, 0.1], method=EA3()).paths
        ends, halfway = jax.device_get(paths)[:, 0, 1], time.perf_counter()
        jb.sample_bridges(
            KEY, mixture.model, starts, ends, 0.1, num_steps=2, method=AdaptiveLayers()
        ).paths.block_until_ready()
        print(
            f"Dai's mixture, {call}: 10,000 free paths in {halfway - began:.2f} s (under 10), "
            f"and bridges between their ends in {time.perf_counter() - halfway:.2f} s"
        )


def main():
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float32")
    memory()
    contenders = {
        "Crossing, 100 steps": bridges(jb.Crossing(), 100),
        "EA1, skeletons": skeletons(EA1(), HYPERBOLIC, (0.0, 0.0, 1.0), COUNT),
        "EA1, 2 steps": bridges(EA1(), 2),
        "Guided, 2 steps": bridges(jb.Guided(substeps=None), 2),
        "EA1, 100 steps": bridges(EA1(), 100),
        "Guided, 100 steps": bridges(jb.Guided(substeps=None), 100),
        "EA3, Dai's case": skeletons(EA3(), LOGISTIC, DAI_INTERVAL, 500),
        "AdaptiveLayers, Dai's case": skeletons(AdaptiveLayers(), LOGISTIC, DAI_INTERVAL, 50_000),
    }
    best = dict.fromkeys(contenders, 0.0)
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            best[name] = max(best[name], contender())
    print(*(f"{name:30}{rate:12,.0f} a second" for name, rate in best.items()), sep="\n")
    for numerator, denominator, target in [
        ("EA1, skeletons", "Crossing, 100 steps", "at least 2"),
        ("AdaptiveLayers, Dai's case", "EA3, Dai's case", "at least 50"),
        ("EA1, 2 steps", "Guided, 2 steps", "Auto takes EA1"),
        ("EA1, 100 steps", "Guided, 100 steps", "Auto takes Guided"),
    ]:
        print(f"{numerator} / {denominator}: {best[numerator] / best[denominator]:.2f} ({target})")
    langevin_mixture()


if __name__ == "__main__":
    main()
