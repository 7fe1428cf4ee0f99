"""The jobs `sample` and `impute`, which write paths to a store and can be resumed."""

import json
import logging
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.core.files import write_text
from jaxbridge.core.status import SamplingError, describe_interval, warn
from jaxbridge.data.observations import Observations
from jaxbridge.data.series import Series
from jaxbridge.jobs.config import FitJob, ImputeJob, PathJob, SampleJob
from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.fit import estimate, read_file, starting_point
from jaxbridge.jobs.folder import (
    FIT,
    STORE,
    Identity,
    check_folder,
    check_same_draws,
    identify,
    prepare_folder,
)
from jaxbridge.jobs.listener import Listener
from jaxbridge.jobs.parameters import build_model
from jaxbridge.jobs.processes import Cluster, joined
from jaxbridge.jobs.samplers import find_sampler
from jaxbridge.jobs.store import PathStore, Place, create_store
from jaxbridge.jobs.workers import fill
from jaxbridge.models.chain import MarkovChain
from jaxbridge.sampling.posing import intervals_of, pose_bridges
from jaxbridge.sampling.reporting import warn_about_bridges

_LOG = logging.getLogger("jaxbridge")


def _parameters(model: Any) -> dict[str, Any]:
    """The model's arrays by name. JSON keeps every bit of them."""
    leaves = jax.tree.leaves_with_path(eqx.filter(model, eqx.is_array))
    return {jax.tree_util.keystr(path).lstrip("."): leaf.tolist() for path, leaf in leaves}


def _with_parameters(model: Any, parameters: dict[str, Any]) -> Any:
    """The model with these values, in the precision that is now set."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    values = [jnp.asarray(np.array(parameters[name])) for name in _parameters(model)]
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), values), rest)


def _describer(job: PathJob, series: Series | None) -> Callable[[int], str]:
    if series is not None:
        return series.data.describe
    assert isinstance(job, SampleJob)
    return lambda _: describe_interval((), job.start, job.end, job.duration)


def _drawing(
    job: PathJob, model: Any, series: Series | None, parameters: dict[str, Any]
) -> Drawing:
    describe, data = _describer(job, series), None if series is None else series.data
    with jax.enable_x64(job.precision == "float64"):
        model = _with_parameters(model, parameters)
        intervals: tuple[Any, ...]
        if data is None:
            assert isinstance(job, SampleJob)
            named = isinstance(model, MarkovChain) and model.states is not None
            intervals = (
                *(str(end) if named else end for end in (job.start, job.end)),
                job.duration,
            )
            ends = np.zeros(1), np.array([job.duration])
        else:
            intervals = intervals_of(model, data)
            ends = data.times[data.start_rows], data.times[data.end_rows]
        sampler = find_sampler(job.sampler, job.sampler_options or {}, model)
        method, problem = pose_bridges(
            model,
            intervals,
            job.num_steps,
            sampler,
            not job.keep_going,
            lambda index: describe((*index, 0)[0]),
        )
        if data is None and problem.batch_shape:
            raise ValueError("start and end must each be one state of the model.")
    problem = jax.device_get(problem)
    return Drawing(model, method, problem, data, ends, describe, job.num_samples, job.seed)


def _labels(drawing: Drawing, series: Series | None) -> dict[str, tuple[str, np.ndarray]]:
    labels = {}
    if drawing.has_jumps and drawing.model.states is not None:
        labels["state"] = ("state", np.array(drawing.model.states))
    if series is not None:
        labels["start_time"] = ("interval", drawing.ends[0])
        labels["end_time"] = ("interval", drawing.ends[1])
        if (subjects := series.data.subjects) is not None:
            labels["subject"] = ("interval", subjects[series.data.start_rows].astype(str))
        if series.value_names:
            labels["coordinate"] = ("coordinate", np.array(series.value_names))
    return labels


def _model(job: PathJob, folder: Path, series: Series | None, listener: Listener) -> Any:
    """The model that the job names. If it is to be fitted, its values are only a start."""
    if job.params is None and isinstance(job, ImputeJob):
        assert series is not None
        return starting_point(_as_fit(job), folder, series, listener)
    params = dict(job.params or {})
    if job.chain is not None and job.chain.states:
        params["states"] = job.chain.states
    point = np.shape(job.start) if isinstance(job, SampleJob) else series.data.values.shape[1:]  # type: ignore[union-attr]
    return build_model(job.model, folder, point, params, "params")


def _as_fit(job: ImputeJob) -> FitJob:
    return FitJob(job.model, job.data, seed=job.seed, chain=job.chain)


def _fit_text(store: PathStore) -> str:
    return json.dumps(store.attributes["fit"], indent=2)


def _do_own_share(
    job: PathJob, folder: Path, series: Series | None, identity: Identity, listener: Listener
) -> tuple[PathStore, bool]:
    """The store, and whether it was finished before."""
    assert job.out is not None
    path, written = job.out / STORE, set[Place]()
    if path.exists():
        store = PathStore(path)
        if "fit" in store.attributes:
            listener.show(store.attributes["fit_summary"], _fit_text(store))
        if len(written := store.written()) == math.prod(store.grid):
            return store, store.attributes["complete"]
        check_same_draws(store.attributes, identity, path)
        store.mark(complete=False)
        _LOG.warning("Resuming: %d of %d chunks are done.", len(written), math.prod(store.grid))

    model, drawing, parameters = _model(job, folder, series, listener), None, None
    if not path.exists():
        attributes = identity | {"seed": job.seed, "precision": job.precision}
        find_sampler(job.sampler, job.sampler_options or {}, model)  # a slip must not cost a fit
        if job.params is None and isinstance(job, ImputeJob):
            assert series is not None
            prepare_folder(job.out)
            result, text = estimate(_as_fit(job), model, series, identity, listener)
            model = result.model
            attributes |= {"fit": json.loads(text), "fit_summary": result.summary()}
        listener.say("Compiling")
        attributes["params"] = parameters = _parameters(model)
        drawing = _drawing(job, model, series, parameters)
        layout = drawing.layout()
        prepare_folder(job.out)
        create_store(path, attributes, *layout, _labels(drawing, series))
    check_folder(job.out, identity)  # another process may have been quicker
    store = PathStore(path)
    check_same_draws(store.attributes, identity, path)
    if drawing is None or store.attributes["params"] != parameters:
        drawing = _drawing(job, model, series, store.attributes["params"])
    try:
        fill(store, drawing, written, listener)
    except SamplingError:
        # An empty store would only stand in the way of the mended job.
        if jax.process_count() == 1 and not store.written():
            shutil.rmtree(path)
        raise
    return store, False


def _report(store: PathStore, describe: Callable[[int], str]) -> None:
    """Doubts about any chunk, whichever run drew it."""
    coarse, mixed = store.read("step_too_coarse").any(axis=1), store.read("mixed").all(axis=1)
    warn_about_bridges(coarse, mixed, lambda index: describe(index[0]))
    if (failures := store.read("failures").sum(axis=1)).any():
        warn(
            f"{failures.sum():,} draws failed, first for {describe(int(np.argmax(failures > 0)))}. "
            "The variable status says why."
        )


def run_paths(
    job: PathJob, folder: Path, listener: Listener, cluster: Cluster | None
) -> list[Path]:
    """Does what is left of the job, and returns what it wrote. A model's file is in `folder`."""
    if job.out is None:
        raise ValueError("The paths need a folder: give --out, or out in the config.")
    with jax.enable_x64(True), joined(cluster):
        series = read_file(job) if isinstance(job, ImputeJob) else None
        if series is not None and not isinstance(series.data, Observations):
            raise ValueError("A matrix of counts has no times, so there is nothing to impute.")
        identity = identify(job, folder, None if series is None else series.data)
        check_folder(job.out, identity)
        store, was_finished = _do_own_share(job, folder, series, identity, listener)
        alone = cluster is not None or jax.process_count() == 1
    if was_finished:
        _LOG.warning("%s is finished already.", store.path)
        return []
    if missing := math.prod(store.grid) - len(store.written()):
        if alone:  # the others have ended too
            raise SamplingError(f"Another process left {missing} chunks undone. Run the job again.")
        _LOG.warning("Other processes have %d chunks left.", missing)
        return []
    _report(store, _describer(job, series))
    saved = [store.path]
    if "fit" in store.attributes:
        saved.append(job.out / FIT)
        write_text(saved[-1], _fit_text(store))
    if cluster is None or cluster.process_id == 0:
        store.sweep()
        store.mark(complete=True)
    return saved
