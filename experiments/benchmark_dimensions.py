"""What each sampler of vector bridges costs as the dimension grows, which sets the order of `Auto`.

python experiments/benchmark_dimensions.py
"""

import itertools
import time
from functools import partial

import jax

import jaxbridge as jb

KEY = jax.random.key(0)
METHODS = {
    "Coupling": (jb.Coupling(), 4096),
    "Refresh(Coupling)": (jb.Refresh(jb.Coupling()), 256),
    "Guided": (jb.Guided(), 1024),
}

print(f"{'d':>3}{'time':>6}  {'method':24}{'acceptance':>11}{'burn-in':>9}{'µs a draw':>11}")
for dim, duration, name in itertools.product((2, 5, 10, 20), (1.0, 8.0), METHODS):
    model, (method, count) = jb.models.MultivariateHyperbolic(dim / 2.5, dim), METHODS[name]
    ends = [model.sample_stationary(key) for key in jax.random.split(KEY)]
    options = {"num_samples": count, "num_steps": 50, "method": method}
    draw = partial(jb.sample_bridges, KEY, model, *ends, duration, **options)
    stats = jax.block_until_ready(draw()).stats
    began = time.perf_counter()
    jax.block_until_ready(draw())
    cost = 1e6 * (time.perf_counter() - began) / stats.effective_sample_size
    print(
        f"{dim:3}{duration:6g}  {stats.method if name == 'Guided' else name:24}"
        f"{stats.acceptance_rate:11.3f}{stats.burn_in:9}{cost:11.1f}",
        flush=True,
    )
