"""Tries each verb on the seeded models of tests/zoo, and counts the verdicts.

    python experiments/run_zoo.py [--seeds 16] [--families ou,cir] [--verbs fit] [--jobs 2]

It prints each case that is not right, and exits with 1 if any is silently wrong.
"""

import argparse
import collections
import multiprocessing
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
from zoo.families import FAMILIES
from zoo.trials import HIDDEN, VERBS, WIDER, judge

OUTCOMES = ("right", "loud", "wrong")


def run(task):
    """One family and one verb, in a process of their own, which frees their programs."""
    name, verb, seeds, precisions = task
    began, counts, worst = time.perf_counter(), collections.Counter(), 0
    for precision in precisions:
        for seed in seeds:
            # Each precision has cases of its own.
            number = 2 * seed + (precision == "float64")
            outcome, miss, note = judge(name, verb, number, getattr(np, precision))
            counts[outcome] += 1
            if outcome == "right":
                worst = max(worst, miss)
            else:
                print(f"  {outcome} by {miss:.3g}: {name} {verb} {number} {note}", flush=True)
    print(
        f"{name} {verb}: {dict(counts)}; the worst right case used {worst:.0%} of its allowance; "
        f"{time.perf_counter() - began:.0f} s",
        flush=True,
    )
    return verb, counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=16, help="for each family, verb and precision")
    parser.add_argument(
        "--fit-seeds", type=int, default=5, help="the same for fits, which are dear"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    verbs = dict.fromkeys(FAMILIES, VERBS) | {
        name: own.verbs for name, own in (WIDER | HIDDEN).items()
    }
    choices = {"families": verbs, "verbs": [*VERBS, "impute"], "precisions": ("float32", "float64")}
    for option, everything in choices.items():
        parser.add_argument(f"--{option}", type=lambda text: text.split(","), default=everything)
    options = parser.parse_args()
    counts = dict.fromkeys(options.verbs, options.seeds) | {"fit": options.fit_seeds}
    tasks = [
        (
            name,
            verb,
            range(options.first_seed, options.first_seed + counts[verb]),
            options.precisions,
        )
        for verb in options.verbs
        for name in options.families
        if verb in verbs[name]
    ]
    totals = collections.defaultdict(collections.Counter)
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=1) as pool:
        for verb, verdicts in pool.imap_unordered(run, tasks):
            totals[verb] += verdicts
    totals["all"] = sum(totals.values(), collections.Counter())
    print(f"\n{'':16}" + "".join(f"{outcome:>8}" for outcome in OUTCOMES))
    for verb, counts in totals.items():
        print(f"{verb:16}" + "".join(f"{counts[outcome]:8}" for outcome in OUTCOMES))
    sys.exit(bool(totals["all"]["wrong"]))


if __name__ == "__main__":
    main()
