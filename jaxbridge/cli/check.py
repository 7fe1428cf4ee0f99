"""`jaxbridge check`: are the laws right on the devices at hand, and how fast are the samplers?"""

import time
from typing import Any

import jax

from jaxbridge.cli.trials import Trial, trials
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.status import SamplingError

_DRAWS_ON_CPU, _DRAWS_PER_GPU = 30_000, 2**20
_LINE = "{:12}{:26}{:>8}{:>9}{:>12}{:>16}  {}"


def _timed(trial: Trial, seed: int, count: int, devices: list[Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(trial.draw(jax.random.key(seed), count, devices=devices))
    return result, time.perf_counter() - began


def _run(trial: Trial, devices: list[Any]) -> bool:
    """Prints a trial's line, and says whether its law is right."""
    count = _DRAWS_ON_CPU if on_cpu() else _DRAWS_PER_GPU * len(devices)
    try:
        runs = [_timed(trial, seed, count, devices) for seed in (0, 1)]
    except (SamplingError, jax.errors.JaxRuntimeError) as error:
        print(_LINE.format(*trial[:2], *[""] * 4, f"FAILED: {error}"), flush=True)
        return False
    misses = [trial.miss(result) for result, _ in runs]
    is_right = all(miss <= allowed for miss, allowed in misses)  # which NaN is not
    miss, allowed = max(misses, key=lambda pair: pair[0] / pair[1])
    figures = f"{miss:.3f}", f"{allowed:.3f}", f"{runs[0][1]:.1f} s", f"{count / runs[1][1]:,.0f}"
    print(_LINE.format(*trial[:2], *figures, "right" if is_right else "WRONG"), flush=True)
    return is_right


def run_check() -> bool:
    """Prints the report, and says whether every law is right."""
    devices, precision = jax.local_devices(), jax.dtypes.canonicalize_dtype(float)
    print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}, in {precision}.")
    print("The error is that of a mean or a standard deviation, in standard deviations.\n")
    print(_LINE.format("Family", "Sampler", "Error", "Allowed", "First call", "Paths a second", ""))
    wrong = sum(not _run(trial, devices) for trial in trials())
    verdict = f"{wrong} laws are not right. Do not trust draws from these devices."
    print(f"\n{verdict if wrong else 'Every law is right.'}")
    return not wrong
