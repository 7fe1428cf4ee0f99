"""The fit job: data in, estimates and a picture out."""

import dataclasses
import logging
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
from jaxbridge.inference.chain.likelihood import chain_log_likelihood
from jaxbridge.inference.chain.verbs import count_observations
from jaxbridge.inference.convergence import log_likelihood_with_error
from jaxbridge.inference.draws import Posterior
from jaxbridge.inference.em import EM
from jaxbridge.inference.fitting import Fit, fit_and_report
from jaxbridge.inference.maximum_likelihood import MaximumLikelihood
from jaxbridge.inference.posterior import sample_and_report
from jaxbridge.inference.starting import starting_measured, starting_model
from jaxbridge.jobs.chain import chain_prior, chain_record, read_chain_data, starting_chain
from jaxbridge.jobs.config import ChainSettings, FitJob, Simulation
from jaxbridge.jobs.priors import read_priors
from jaxbridge.jobs.records import as_json, fit_record, posterior_record, save_draws
from jaxbridge.jobs.registry import find_model
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.measurement import Integrated, Measured, Noisy, model_name
from jaxbridge.sampling import simulate
from jaxbridge.smoothing.layout import Model

Say = Callable[[str], None]
_POSTERIOR_CHAINS, _POSTERIOR_WARMUP = 4, 300


def _simulated(key: PRNGKeyArray, model_class: Any, settings: Simulation) -> Series:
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


def _estimate(
    key: PRNGKeyArray, job: FitJob, start: Model | MarkovChain, data: Any, say: Say
) -> tuple[Fit | Posterior, dict[str, Any]]:
    """The result of the job's method, and its record."""
    say("Compiling")
    if job.method == "bayes":
        prior: Any
        if isinstance(start, MarkovChain):
            prior, defaults = chain_prior(job.priors or {}, start, data), None
        else:
            prior, start, defaults = read_priors(job.priors or {}, start)
        if defaults:
            logging.getLogger("jaxbridge").warning("Default priors: %s.", "; ".join(defaults))
        sizes = (job.num_draws or 1000, _POSTERIOR_CHAINS, _POSTERIOR_WARMUP)
        posterior = sample_and_report(
            key,
            start,
            data,
            prior,
            sizes,
            (),
            True,
            None,
            lambda *done: say("Draw {} of {}".format(*done)),
        )
        if isinstance(start, MarkovChain):
            height = float(chain_log_likelihood(posterior.model, data))
            return posterior, posterior_record(posterior, height, count_observations(data)[0])
        height, _ = log_likelihood_with_error(key, posterior.model, data)
        return posterior, posterior_record(posterior, height, len(data))

    def report(iteration: int, distance: float) -> None:
        place = f": {distance:.2g} standard errors from the maximum"
        say(f"Step {iteration}{place if math.isfinite(distance) else ''}")

    method = {None: None, "ml": MaximumLikelihood(), "em": EM()}[job.method]
    result = fit_and_report(key, start, data, method, (), report)
    return result, fit_record(result)


def _save_numbers(folder: Path, text: str, result: Fit | Posterior) -> list[Path]:
    written = [folder / "fit.json"]
    written[-1].write_text(text + "\n")
    if isinstance(result, Posterior):
        written.append(folder / "draws.csv")
        save_draws(written[-1], result)
    return written


def _run_chain_fit(job: FitJob, say: Say, show: Callable[[str, str], None]) -> list[Path]:
    data_key, fit_key, path_key = jax.random.split(jax.random.key(job.seed), 3)
    data: Any
    if job.simulate is not None:
        data, time_label, *_ = _simulated(data_key, MarkovChain, job.simulate)
        start = MarkovChain(**job.simulate.params)
    else:
        assert job.data is not None
        data, time_label = read_chain_data(job.data)
        start = starting_chain(data, job.chain or ChainSettings())
    if job.out is not None:
        _prepare_folder(job.out)
    result, record = _estimate(fit_key, job, start, data, say)
    text = as_json("MarkovChain", job.method or "ml", chain_record(start, record))
    show(result._summary(job.simulate.params if job.simulate else {}), text)
    if job.out is None:
        return []

    from jaxbridge.plot_chain import save_chain_picture  # matplotlib is slow to import

    written = _save_numbers(job.out, text, result)
    say("Drawing the picture")
    save_chain_picture(job.out / "paths.png", path_key, result.model, data, time_label)
    return [*written, job.out / "paths.png"]


def run_fit(job: FitJob, folder: Path, say: Say, show: Callable[[str, str], None]) -> list[Path]:
    """Runs the job in float64 and returns the files that it wrote.

    A model's file is relative to `folder`. `say` is told of progress, and `show` gets the result as
    a table and as JSON, as soon as there is one.
    """
    with jax.enable_x64(True):
        if job.is_chain:
            return _run_chain_fit(job, say, show)
        model_class = find_model(job.model, folder)
        data_key, fit_key, path_key, residual_key = jax.random.split(jax.random.key(job.seed), 4)
        if job.simulate is not None:
            say("Simulating the series")
            series = _simulated(data_key, model_class, job.simulate)
        else:
            assert job.data is not None
            series = read_series(*dataclasses.astuple(job.data))
        say("Finding starting values")
        start: Model
        if job.observed == "exact":
            start = starting_model(model_class, series.data)
        else:
            kind = Noisy if job.observed == "noisy" else Integrated
            start = starting_measured(kind, model_class, series.data)
        if job.out is not None:
            _prepare_folder(job.out)

        result, record = _estimate(fit_key, job, start, series.data, say)
        method = job.method or ("em" if isinstance(start, Measured) else "ml")
        text = as_json(model_name(start), method, record)
        show(result._summary(job.simulate.params if job.simulate else {}), text)
        if job.out is None:
            return []

        from jaxbridge.plot import save_imputation, save_residuals  # matplotlib is slow to import

        written = _save_numbers(job.out, text, result)
        say("Drawing the pictures")
        written.append(job.out / "paths.png")
        save_imputation(written[-1], path_key, result.model, series)
        if not isinstance(start, Measured):
            written.append(job.out / "residuals.png")
            save_residuals(written[-1], residual_key, result.model, series)
        return written
