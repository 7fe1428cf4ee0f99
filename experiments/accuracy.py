"""Each sampler's midpoint law against the oracle of the tests, as a Markdown table.

python experiments/accuracy.py
"""

import sys
from pathlib import Path

import jax

import jaxbridge as jb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cases import CASES, true_midpoint
from oracle import errors

DRAWS, STEPS = 200_000, 200
METHODS = {
    "Auto": jb.Auto(),
    "Guided": jb.Guided(),
    "Refresh": jb.Refresh(jb.Crossing()),
    "PseudoMarginal": jb.PseudoMarginal(jb.Crossing()),
    "Crossing": jb.Crossing(),
}

print("| Model |", " | ".join(METHODS), "|")
print("|---" * (len(METHODS) + 1) + "|")
for row, (name, case) in enumerate(CASES.items()):
    cells = []
    for column, method in enumerate(METHODS.values()):
        key = jax.random.key(10 * row + column)
        bridges = jb.sample_bridges(
            key, case.build(), *case.interval, num_samples=DRAWS, num_steps=STEPS, method=method
        )
        cells.append(
            "{:+.3f}, {:+.3f}".format(*errors(bridges.paths[:, STEPS // 2], true_midpoint(name)))
        )
    print(f"| {name} |", " | ".join(cells), "|", flush=True)
