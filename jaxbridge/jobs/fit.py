"""The fit job: data in, estimates and a picture out."""

import dataclasses
import importlib
import logging
import math
import threading
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.captions import Captions
from jaxbridge.core.checkpoint import Checkpoint, UnfitCheckpointError
from jaxbridge.core.checks import check_count
from jaxbridge.core.displays import place_in_search
from jaxbridge.core.feeding import side_by_side
from jaxbridge.core.files import remove_scratch, replacing, write_text
from jaxbridge.core.optional import require
from jaxbridge.core.platforms import WIDE, on_cpu
from jaxbridge.data.covariates import as_columns, for_each_time
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentations.factory import prefers_em
from jaxbridge.inference.draws import Posterior, require_diagnostics
from jaxbridge.inference.em import EM
from jaxbridge.inference.fitting import Fit, count_observations, fit_and_report
from jaxbridge.inference.likelihood import reported_log_likelihood
from jaxbridge.inference.maximum_likelihood import MaximumLikelihood
from jaxbridge.inference.posterior import sample_and_report
from jaxbridge.inference.starting import starting_measured, starting_model, with_plain_values
from jaxbridge.jobs.chain import (
    chain_prior,
    chain_record,
    read_chain_data,
    starting_chain,
    with_first_rows,
    with_rows_for_chain,
)
from jaxbridge.jobs.config import ChainSettings, FitJob, ImputeJob
from jaxbridge.jobs.covariates import covariates_used
from jaxbridge.jobs.folder import (
    CHECKPOINT,
    FIT,
    Identity,
    check_folder,
    continued,
    identify,
    owner_of,
    owners_in,
    prepare_folder,
)
from jaxbridge.jobs.listener import Listener
from jaxbridge.jobs.locks import occupied
from jaxbridge.jobs.parameters import build_model
from jaxbridge.jobs.priors import read_priors
from jaxbridge.jobs.records import as_json, fit_record, posterior_record, save_draws
from jaxbridge.jobs.registry import find_model
from jaxbridge.jump.multistate.first_state import with_first_state
from jaxbridge.likelihoods.factory import likelihood_width
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.dropped_rows import with_needed_rows
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.measurement import (
    MEASURED,
    Integrated,
    defines_observation,
    is_hidden,
    model_name,
)
from jaxbridge.sampling.verbs import simulate

_LOG = logging.getLogger("jaxbridge")
_POSTERIOR_CHAINS, _POSTERIOR_WARMUP = 4, 300
_WORTH_SHARING = 1000  # intervals; with fewer, more devices only add to the compiling
_SUMMARY = "summary.txt"  # written last, so it marks a finished fit
_DRAWS = "draws.csv"
_USES = ("data", "fit", "paths", "residuals")


def _key(job: FitJob, use: str) -> PRNGKeyArray:
    return jax.random.split(jax.random.key(job.seed), len(_USES))[_USES.index(use)]


def read_file(job: FitJob | ImputeJob, folder: Path) -> Observations:
    """The job's data, which for a chain may be a matrix of counts."""
    assert job.data is not None
    if job.model.lower() == "chain":
        return with_rows_for_chain(read_chain_data(job.data), job.chain or ChainSettings())
    own = find_model(job.model, folder) if ".py:" in job.model else object
    data = job.data.read(states=issubclass(own, JumpProcess) and not defines_observation(own))
    return with_needed_rows(own, data, MEASURED.get(job.observed or "exact"))


def _true_model(job: FitJob, folder: Path) -> Any:
    assert job.simulate is not None
    point_shape = np.shape(job.simulate.start)
    return build_model(job.model, folder, point_shape, job.simulate.params, "simulate.params")


def _simulated(job: FitJob, folder: Path) -> Observations:
    settings: Any = job.simulate
    check_count("simulate.num_observations", settings.num_observations, least=2)
    if not 0 < settings.dt < math.inf:
        raise ValueError(f"simulate.dt must be positive, not {settings.dt}.")
    times = (settings.start_time or 0.0) + settings.dt * np.arange(settings.num_observations)
    columns = for_each_time(as_columns(settings.covariates), len(times))
    model = _true_model(job, folder)
    values = simulate(_key(job, "data"), model, settings.start, times, covariates=columns).paths[0]
    return Observations(
        times, values, covariates=columns, _captions=Captions(columns=("simulated series",))
    )


def starting_point(job: FitJob, folder: Path, series: Observations, listener: Listener) -> Any:
    """The model from which the fit sets out."""
    if job.is_chain:
        if job.simulate is not None:
            return _true_model(job, folder)
        return with_first_state(starting_chain(series, job.chain or ChainSettings()), series)
    model_class = find_model(job.model, folder, series.values.shape[1:])
    listener.say("Finding starting values")
    if job.observed == "exact":
        return starting_model(model_class, series)
    return starting_measured(MEASURED[job.observed], model_class, series)


def _posterior(
    job: FitJob, start: Any, data: Any, listener: Listener, checkpoint: Checkpoint
) -> tuple[Posterior, dict[str, Any]]:
    prior: Any
    if isinstance(start, MarkovChain):
        prior, defaults = chain_prior(job.priors or {}, start, data), None
    else:
        prior, start, defaults = read_priors(job.priors or {}, start)
    if defaults:
        _LOG.warning("Default priors: %s.", "; ".join(defaults))

    def report(done: int, total: int) -> None:
        listener.count(done, total, "draws")

    key, sizes = _key(job, "fit"), (job.num_draws or 1000, _POSTERIOR_CHAINS, _POSTERIOR_WARMUP)
    posterior = sample_and_report(
        key, start, data, prior, sizes, (), True, None, report, checkpoint
    )
    value, _ = reported_log_likelihood(key, posterior.model, data)
    return posterior, posterior_record(posterior, value, count_observations(data)[0])


def _maximum(
    job: FitJob, start: Any, data: Any, listener: Listener, checkpoint: Checkpoint
) -> tuple[Fit, dict[str, Any]]:
    def report(iteration: int, distance: float) -> None:
        listener.step(place_in_search(iteration, distance))

    method = EM() if job.method == "em" else MaximumLikelihood()
    is_large = isinstance(data, Observations) and len(data.durations) >= _WORTH_SHARING
    is_large = is_large and (on_cpu() or likelihood_width(start, data) >= WIDE)
    devices = jax.local_devices() if is_large and not is_hidden(start, data) else None
    result = fit_and_report(_key(job, "fit"), start, data, method, (), report, devices, checkpoint)
    return result, fit_record(result)


def estimate(
    job: FitJob, start: Any, series: Observations, identity: Identity, listener: Listener
) -> tuple[Fit | Posterior, str]:
    """Shows the result of the job's method, and returns it with its JSON."""
    data, used = series, []
    if isinstance(data, Observations):
        used = covariates_used(start, data.covariates, data.values.shape[1:], data)
    listener.say("Compiling")
    path, owner = job.out and job.out / CHECKPOINT, identity
    if path is not None and path.exists():
        owner = identity | continued(owner_of(path), identity, path)
    run: Any = _posterior if job.method == "bayes" else _maximum
    try:
        result, record = run(job, start, data, listener, Checkpoint(path, owner))
    except UnfitCheckpointError as error:
        _LOG.warning("%s So the fit starts again.", error)
        checkpoint = Checkpoint(path, owner)
        checkpoint.saved = None
        result, record = run(job, start, data, listener, checkpoint)
    if job.is_chain:
        record = chain_record(start, record)
    if used:
        record["covariates"] = used
    text = as_json(model_name(start), str(job.method), record | {"job": owner})
    listener.show(_table(job, result), text)
    return result, text


def _table(job: FitJob, result: Fit | Posterior) -> str:
    return result._summary(job.simulate.params if job.simulate else {})


def _save_pictures(job: FitJob, out: Path, model: Any, series: Observations) -> list[Path]:
    from matplotlib.figure import Figure

    from jaxbridge.plot.fitted import draw_fitted

    def saved(kind: Literal["paths", "residuals"]) -> Path:
        draw_fitted(figure := Figure(), kind, _key(job, kind), model, series)
        with replacing(path := out / f"{kind}.png") as scratch:
            figure.savefig(scratch)
        return path

    if not isinstance(model, Diffusion) or is_hidden(model, series):
        return [saved("paths")]
    return side_by_side(lambda: saved("paths"), lambda: saved("residuals"))


def _is_finished(job: FitJob, out: Path, identity: Identity) -> bool:
    """Raises if the folder is another job's."""
    check_folder(out, identity)
    names = (FIT, _SUMMARY, _DRAWS) if job.method == "bayes" else (FIT, _SUMMARY)
    return all((out / name).exists() and (out / name).stat().st_size for name in names)


def _fit(
    job: FitJob, folder: Path, series: Observations | None, identity: Identity, listener: Listener
) -> list[Path]:
    if job.method == "bayes":
        require_diagnostics()
    if job.out is not None:
        require("Saving a fit with its pictures (--out)", "matplotlib")
        # The rest of it is slow to import, and compiling leaves the time for that.
        threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
    if series is None:
        listener.say("Simulating the series")
        series = _simulated(job, folder)
    start, out = starting_point(job, folder, series, listener), job.out
    if out is not None:
        prepare_folder(out)
    result, text = estimate(job, start, series, identity, listener)
    if out is None:
        return []

    written = [out / FIT]
    write_text(written[-1], text)
    if isinstance(result, Posterior):
        written.append(out / _DRAWS)
        with replacing(written[-1]) as scratch:
            save_draws(scratch, result)
    listener.say("Drawing the pictures")
    written += _save_pictures(job, out, result.model, series)
    written.append(out / _SUMMARY)
    write_text(written[-1], _table(job, result))
    (out / CHECKPOINT).unlink(missing_ok=True)
    for path in (*written, out / CHECKPOINT):
        remove_scratch(path)
    return written


def _with_method(job: FitJob, folder: Path, series: Observations | None) -> FitJob:
    """That of `fit`, unless the folder holds a job that was begun by another."""
    if job.method is not None:
        return job
    began = [owner["config"].get("method") for _, owner in owners_in(job.out)]
    if not began and series is not None:
        model_class = find_model(job.model, folder, series.values.shape[1:])
        if issubclass(model_class, Diffusion) and not defines_observation(model_class):
            model = MEASURED[job.observed](with_plain_values(model_class, series)[0], 1.0)
            began = ["em"] * (isinstance(model, Integrated) and prefers_em(model, series))
    return dataclasses.replace(job, method="em" if "em" in began else "ml")


def run_fit(job: FitJob, folder: Path, listener: Listener) -> list[Path]:
    """Does what is left of the job, in float64, and returns the files that it wrote.

    A model's file is relative to `folder`.
    """
    job = with_first_rows(job)
    with jax.enable_x64(True):
        series = None if job.data is None else read_file(job, folder)
        job = _with_method(job, folder, series)
        identity, out = identify(job, folder, series), job.out
        if out is None:
            return _fit(job, folder, series, identity, listener)
        if not _is_finished(job, out, identity):
            with occupied(out, shared=False):
                if not _is_finished(job, out, identity):  # another process may just have left
                    return _fit(job, folder, series, identity, listener)
    _LOG.warning("%s is finished already.", out)
    listener.show(*((out / name).read_text("utf-8").rstrip() for name in (_SUMMARY, FIT)))
    return []
