"""The fit job: data in, estimates and a picture out."""

import dataclasses
import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.checks import check_count
from jaxbridge.data.observations import Observations
from jaxbridge.data.series import Series, read_series
from jaxbridge.inference.em import EM
from jaxbridge.inference.fitting import Fit, fit_and_report
from jaxbridge.inference.starting import starting_model
from jaxbridge.jobs.config import FitJob, Simulation
from jaxbridge.jobs.registry import find_model
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.sampling import simulate

FIT_FORMAT = 1


def fit_as_json(result: Fit) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        if isinstance(value, str | int):
            return value
        is_sequence = isinstance(value, np.ndarray | list | tuple)
        return [plain(item) for item in (value if is_sequence else jax.tree.leaves(value))]

    names = ("params", "standard_errors", "log_likelihood", "num_observations", "converged")
    record = {"format": FIT_FORMAT, "model": type(result.model).__name__}
    return json.dumps(plain(record | {name: getattr(result, name) for name in names}), indent=2)


def _simulated(key: PRNGKeyArray, model_class: type[Diffusion], settings: Simulation) -> Series:
    check_count("simulate.num_observations", settings.num_observations, least=2)
    if not 0 < settings.dt < math.inf:
        raise ValueError(f"simulate.dt must be positive, not {settings.dt}.")
    try:
        model = model_class(**settings.params)
    except TypeError:
        names = ", ".join(field.name for field in dataclasses.fields(model_class))
        raise ValueError(
            f"simulate.params must give {names}, not {', '.join(settings.params)}."
        ) from None
    times = settings.dt * np.arange(settings.num_observations)
    values = simulate(key, model, settings.start, times).paths[0]
    return Series(Observations(times, values), "time", "simulated series")


def _prepare_folder(folder: Path) -> None:
    """Finds out before the fit, not after it, that its results cannot be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write to the folder {folder}: {error.strerror}.") from None


def run_fit(
    job: FitJob, folder: Path, say: Callable[[str], None], show: Callable[[Fit], None]
) -> list[Path]:
    """Runs the job in float64 and returns the files that it wrote.

    A model's file is relative to `folder`. `say` is told of progress, and `show` gets the fit as
    soon as there is one.
    """
    with jax.enable_x64(True):
        model_class = find_model(job.model, folder)
        data_key, fit_key, picture_key = jax.random.split(jax.random.key(job.seed), 3)
        if job.simulate is not None:
            say("Simulating the series")
            series = _simulated(data_key, model_class, job.simulate)
        else:
            assert job.data is not None
            series = read_series(*dataclasses.astuple(job.data))
        say("Finding starting values")
        start = starting_model(model_class, series.data)
        if job.out is not None:
            _prepare_folder(job.out)

        def report(iteration: int, distance: float) -> None:
            place = (
                f": {distance:.2g} standard errors from the maximum"
                if math.isfinite(distance)
                else ""
            )
            say(f"EM step {iteration}{place}")

        say("Compiling the EM step")
        result = fit_and_report(fit_key, start, series.data, EM(), (), report)
        show(result)
        if job.out is None:
            return []

        from jaxbridge.plot import save_imputation  # matplotlib is slow to import

        estimates, picture = job.out / "fit.json", job.out / "paths.png"
        estimates.write_text(fit_as_json(result) + "\n")
        say("Imputing paths for the picture")
        save_imputation(picture, picture_key, result.model, series)
        return [estimates, picture]
