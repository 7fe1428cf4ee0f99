"""The first call for a user's equation, and the calls after it, in fresh processes with no cache.

    python experiments/benchmark_first_call.py [FOLDER]

FOLDER holds another version of the package, whose first call is then the yardstick.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path


def calls(only_first):
    import jax
    import numpy as np

    import jaxbridge as jb

    def model():
        class Growth(jb.Diffusion):
            rate: float = jb.positive()
            sigma: float = jb.positive()
            domain = (0.0, np.inf)

            def drift(self, x):
                return self.rate * x * (1 - x / 2)

            def diffusion(self, x):
                return self.sigma * x**0.75

        return Growth(1.0, 0.4)

    def seconds(model, end, count):
        began = time.perf_counter()
        jb.sample_bridges(key, model, 1.0, end, 1.0, num_samples=count).paths.block_until_ready()
        return time.perf_counter() - began

    key, first = jax.random.key(0), model()
    cases = {
        "First call": (first, 1.5, 10_000),
        "3,000 samples": (first, 1.5, 3000),
        "7 rows of 1,000": (first, np.linspace(1, 2, 7), 1000),
        "45 rows of 100": (first, np.linspace(1, 2, 45), 100),
        "The class again": (model(), 1.5, 10_000),
        "One draw": (first, 1.5, 1),
    }
    return {name: seconds(*cases[name]) for name in list(cases)[: 1 if only_first else None]}


def in_fresh_process(folder, flag):
    settings = {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, __file__, flag], env=os.environ | settings)
    return json.loads(output)


def main(arguments):
    if arguments in (["--first"], ["--all"]):
        print(json.dumps(calls(arguments == ["--first"])))
        return
    own = in_fresh_process(Path(__file__).parents[1], "--all")
    yardstick = (in_fresh_process(arguments[0], "--first") if arguments else own)["First call"]
    print(f"The yardstick takes {yardstick:.1f} s.")
    for name, seconds in own.items():
        print(f"{name:18}{seconds:8.2f} s{seconds / yardstick:8.3f}")


if __name__ == "__main__":
    main(sys.argv[1:])
