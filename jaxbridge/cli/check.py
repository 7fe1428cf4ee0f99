"""`jaxbridge check`: are the answers right on the devices at hand, and how fast do they come?"""

import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbridge.cli.inference_trials import inference_checks
from jaxbridge.cli.trials import OU_PARAMS, Check, ou_midpoint, trials
from jaxbridge.core.optional import MissingLibraryError
from jaxbridge.core.platforms import on_cpu
from jaxbridge.jobs.config import SampleJob
from jaxbridge.jobs.folder import STORE
from jaxbridge.jobs.paths import run_paths
from jaxbridge.jobs.store import require_zarr

_DRAWS_ON_CPU, _DRAWS_PER_GPU = 30_000, 2**20
_DRAWS_OF_JOB = 100_000  # which make several chunks
_LINE = "{:12}{:26}{:>8}{:>9}{:>12}{:>23}  {}"


class _Silent:
    """A job's `Listener`."""

    say = step = count = show = staticmethod(lambda *_: None)


def _job(precision: str) -> Check:
    ends = {"start": 0.2, "end": 1.5, "duration": 1.0}
    settings: dict[str, Any] = {"model": "ou", "params": OU_PARAMS, "sampler": "gaussian", **ends}

    def run() -> np.ndarray:
        with tempfile.TemporaryDirectory() as name:
            out = Path(name)
            job = SampleJob(**settings, num_samples=_DRAWS_OF_JOB, precision=precision, out=out)
            run_paths(job, out, _Silent(), None)
            return require_zarr().open_array(out / STORE / "paths", mode="r")[...]

    def miss(paths: np.ndarray) -> tuple[float, float]:
        return ou_midpoint(**ends).miss(paths[:, paths.shape[1] // 2].astype(float), len(paths))

    return Check("Job", "Through to disk", run, miss)


def _checks(devices: list[Any], precision: str) -> list[Check]:
    count = _DRAWS_ON_CPU if on_cpu() else _DRAWS_PER_GPU * len(devices)
    samplers = [trial.as_check(count, devices) for trial in trials()]
    return [*samplers, *inference_checks(devices), _job(precision)]


def _timed(check: Check) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(check.run()), time.perf_counter() - began


def _are_equal(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _run(check: Check) -> str:
    """Prints a check's line, and returns its verdict."""
    figures, cause = [""] * 4, ""
    try:
        (result, first), (again, second) = _timed(check), _timed(check)
        miss, allowed = check.miss(result)
        rate = f"{check.num_paths / second:,.0f} paths/s" if check.num_paths else f"{second:.2f} s"
        figures = [f"{miss:.3f}", f"{allowed:.3f}", f"{first:.1f} s", rate]
        verdict = "right" if _are_equal(result, again) else "NOT REPEATABLE"
        if not miss <= allowed:  # as NaN is not
            verdict = "WRONG"
    except Exception as error:  # whatever a new platform does, the other checks have more to tell
        verdict = "skipped" if isinstance(error, MissingLibraryError) else "FAILED"
        cause = f": {str(error) or type(error).__name__}"
    print(_LINE.format(check.family, check.name, *figures, verdict + cause), flush=True)
    return verdict


def run_check() -> bool:
    """Prints the report, and says whether nothing was amiss."""
    devices, precision = jax.local_devices(), str(jax.dtypes.canonicalize_dtype(float))
    print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}, in {precision}.")
    print("Errors are in standard deviations. Each call is made twice, with one key.\n")
    print(_LINE.format("Family", "Method", "Error", "Allowed", "First call", "Second call", ""))
    with jax.default_device(devices[0]):  # or small work would go to the host's CPU
        verdicts = [_run(check) for check in _checks(devices, precision)]
    right, skipped = verdicts.count("right"), verdicts.count("skipped")
    if wrong := len(verdicts) - right - skipped:
        print(f"\n{wrong} of {len(verdicts)} checks did not pass. Do not trust these devices.")
    else:
        print(f"\nEvery law is right{f', of those tried: {skipped} skipped' * bool(skipped)}.")
    return not wrong
