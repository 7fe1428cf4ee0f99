"""Speed and memory of fits to an equation alone, as ratios within one run.

python experiments/benchmark_likelihood.py FEDFUNDS.csv
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import minimize

import jaxbridge as jb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cases import SquareRoot
from oracle import maximum, square_root_likelihood

KEY, START = jax.random.key(0), (0.2, 5.0, 0.5)


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def daily_fit(rows):
    """Run in a fresh process, where peak memory means something."""
    times = np.arange(int(rows)) / 250
    values = jb.simulate(KEY, jb.models.CoxIngersollRoss(1.0, 5.0, 0.5), 5.0, times).paths[0]
    data = jb.Observations(times, values)
    took = [seconds(lambda: jb.fit(KEY, SquareRoot(*START), data)) for _ in range(2)]
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([took[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9]))


def main(file):
    (small, _), (large, peak) = (
        json.loads(subprocess.check_output([sys.executable, __file__, "--rows", str(rows)]))
        for rows in (16_000, 160_000)
    )
    print(
        f"160,000 rows: {large:.1f} s, {large / small:.1f} times 16,000 (at most 12); {peak:.2f} GB"
    )

    data = jb.read_observations(file)

    def ours():
        return jb.fit(KEY, SquareRoot(*START), data)

    def exact(logs):
        return square_root_likelihood(*np.exp(logs), data)

    contenders = {
        "ours": ours,
        "Nelder–Mead with standard errors": lambda: maximum(exact, np.log(START)),
        "L-BFGS-B without": lambda: minimize(
            lambda logs: -exact(logs), np.log(START), method="L-BFGS-B"
        ),
    }
    first = seconds(ours)
    best, *others = np.min([list(map(seconds, contenders.values())) for _ in range(7)], axis=0)
    print(f"JAX {jax.__version__}: first fit {first:.1f} s, then {best:.2f} s")
    for name, other in zip(list(contenders)[1:], others, strict=True):
        print(f"against SciPy's {name}, on the closed form: {best / other:.1f} (at most 10)")


if __name__ == "__main__":
    daily_fit(sys.argv[2]) if sys.argv[1] == "--rows" else main(sys.argv[1])
