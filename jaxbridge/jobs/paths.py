"""The jobs `sample` and `impute`, which write paths to a store and can be resumed."""

import contextlib
import functools
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.auto import Auto
from jaxbridge.core.files import write_text
from jaxbridge.core.status import SamplingError, describe_interval, warn
from jaxbridge.data.observations import Observations
from jaxbridge.jobs.chain import given_chain, with_first_rows
from jaxbridge.jobs.config import ChainSettings, FitJob, ImputeJob, PathJob, SampleJob
from jaxbridge.jobs.covariates import covariates_used
from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.fit import estimate, read_file, starting_point
from jaxbridge.jobs.folder import (
    FIT,
    STORE,
    Identity,
    check_folder,
    continued,
    identify,
    prepare_folder,
)
from jaxbridge.jobs.listener import Listener
from jaxbridge.jobs.locks import Locks, occupied
from jaxbridge.jobs.parameters import build_model
from jaxbridge.jobs.processes import Cluster, joined
from jaxbridge.jobs.samplers import find_sampler
from jaxbridge.jobs.sharing import Backlog
from jaxbridge.jobs.store import Labels, PathStore, Place, create_store, require_zarr
from jaxbridge.jobs.whole_paths import (
    WholeDrawing,
    WholeProblem,
    hidden_problem,
    multistate_problem,
)
from jaxbridge.jobs.workers import fill
from jaxbridge.jump.multistate import verbs as multistate
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.jump_process import JumpProcess, is_multistate
from jaxbridge.models.measurement import (
    MEASURED,
    defines_observation,
    is_hidden,
    model_name,
)
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.sampling.building import build_bridge_problem, intervals_between, intervals_of
from jaxbridge.sampling.reporting import warn_about_bridges

_LOG = logging.getLogger("jaxbridge")
_LOOKS, _PAUSE = 75, 1.0  # NFS may take a minute to show the files of another machine


def _parameters(model: Any) -> dict[str, Any]:
    """The model's arrays by name. JSON keeps every bit of them."""
    leaves = jax.tree.leaves_with_path(eqx.filter(model, eqx.is_array))
    return {jax.tree_util.keystr(path).lstrip("."): leaf.tolist() for path, leaf in leaves}


def _with_parameters(model: Any, parameters: dict[str, Any]) -> Any:
    """The model with these values, in the precision that is now set."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    values = [jnp.asarray(np.array(parameters[name])) for name in _parameters(model)]
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), values), rest)


def _describer(job: PathJob, series: Observations | None) -> Callable[[int], str]:
    if series is not None:
        return series.describe
    assert isinstance(job, SampleJob)
    return lambda _: describe_interval((), job.start, job.end, job.duration)


def _sampler(job: PathJob, model: Any, series: Observations | None) -> Any:
    data, own = series, f"This {model_name(model)} has a sampler of its own"
    if (
        data is not None
        and is_hidden(model, data)
        and (job.sampler != "auto" or job.sampler_options)
    ):
        raise ValueError(f"{own}: omit --sampler.")
    if is_multistate(model, data) and job.sampler not in ("auto", "uniformization"):
        raise ValueError(f"{own}: omit --sampler, or name uniformization.")
    return find_sampler(job.sampler, job.sampler_options or {}, model)


def _ends(job: SampleJob, model: Any) -> tuple[Any, ...]:
    """The start, the end, the duration, the start time and the covariates."""
    named = isinstance(model, JumpProcess) and model.states is not None
    start, end = (str(own) if named else own for own in (job.start, job.end))
    return start, end, job.duration, job.start_time or 0.0, job.covariates or {}


def _whole_problem(job: PathJob, model: Any, series: Observations | None) -> WholeProblem:
    room, throw = getattr(_sampler(job, model, series), "max_jumps", None), not job.keep_going
    if series is not None and is_hidden(model, series):
        return hidden_problem(job, model, series)

    def sample(key: Any, count: int, room: int | None) -> JumpPaths:
        if series is not None:
            return multistate.impute(key, model, series, count, room, throw)
        assert isinstance(job, SampleJob)
        start, end, duration, *inputs = _ends(job, model)
        return multistate.sample_bridges(
            key, model, (start, end, [duration], *inputs), count, room, throw
        )

    return multistate_problem(sample, 1 if series is None else len(series.durations), room)


def _drawing(
    job: PathJob, model: Any, series: Observations | None, parameters: dict[str, Any]
) -> Drawing:
    describe, data = _describer(job, series), series
    if data is None:
        assert isinstance(job, SampleJob)
        ends = np.array([origin := job.start_time or 0.0]), np.array([origin + job.duration])
    else:
        ends = data.times[data.start_rows], data.times[data.end_rows]
    rest = np.dtype(job.precision), data, ends, describe, job.num_samples, job.seed
    if is_multistate(model, data) or (data is not None and is_hidden(model, data)):
        model = _with_parameters(model, parameters)
        return WholeDrawing(model, Auto(), _whole_problem(job, model, series), *rest)
    # In float32, times near 1.7e9 are two minutes apart. The workers follow the problem's type.
    with jax.enable_x64(job.precision == "float64" or is_inhomogeneous(model)):
        model = _with_parameters(model, parameters)
        if isinstance(job, SampleJob):
            intervals = intervals_between(model, *_ends(job, model))
        else:
            intervals = intervals_of(model, data)  # type: ignore[arg-type]
        method, problem = build_bridge_problem(
            model,
            intervals,
            job.num_steps,
            _sampler(job, model, series),
            not job.keep_going,
            lambda index: describe((*index, 0)[0]),
        )
        if data is None and problem.batch_shape:
            raise ValueError("start and end must each be one state of the model.")
    return Drawing(model, method, jax.device_get(problem), *rest)


def _labels(drawing: Drawing, series: Observations | None) -> Labels:
    labels = {}
    if drawing.has_jumps and drawing.model.states is not None:
        labels["state"] = ("state", np.array(drawing.model.states))
    if series is not None:
        labels["start_time"] = ("interval", drawing.ends[0])
        labels["end_time"] = ("interval", drawing.ends[1])
        if (subjects := series.subjects) is not None:
            labels["subject"] = ("interval", subjects[series.start_rows].astype(str))
        if series.values.ndim > 1 and not defines_observation(drawing.model):
            labels["coordinate"] = ("coordinate", np.array(series._captions.columns))
    return labels


def _model(job: PathJob, folder: Path, series: Observations | None, listener: Listener) -> Any:
    """The model that the job names. If it is to be fitted, its values are only a start."""
    if job.params is None and isinstance(job, ImputeJob):
        assert series is not None
        return starting_point(_as_fit(job), folder, series, listener)
    params = dict(job.params or {})
    if job.model.lower() == "chain":
        names = job.covariates or () if isinstance(job, SampleJob) else series.covariates  # type: ignore[union-attr]
        given = given_chain(job.chain or ChainSettings(), series, tuple(names))
        params |= given | {name: params[name] for name in params.keys() & {"first_state"}}
    point = np.shape(job.start) if isinstance(job, SampleJob) else series.values.shape[1:]  # type: ignore[union-attr]
    if (kind := MEASURED.get(getattr(job, "observed", None) or "exact")) is None:
        return build_model(job.model, folder, point, params, "params")
    if (tau := params.pop("tau", None)) is None:
        raise ValueError("params must also give tau, the standard deviation of the errors.")
    sizes: Any = np.array(tau, float)  # one, or one for each coordinate
    return kind(build_model(job.model, folder, point, params, "params"), sizes)


def _as_fit(job: ImputeJob) -> FitJob:
    return FitJob(
        job.model, job.data, None, "ml", job.seed, None, job.observed or "exact", chain=job.chain
    )


def _fit_text(store: PathStore) -> str:
    return json.dumps(store.attributes["fit"], indent=2)


def _begin(
    job: PathJob, model: Any, series: Observations | None, identity: Identity, listener: Listener
) -> tuple[Drawing, dict[str, Any]]:
    """Makes the store, after fitting the model if need be. Also gives the model's values."""
    assert job.out is not None
    attributes = identity | {"seed": job.seed, "precision": job.precision}
    _sampler(job, model, series)  # a slip must not cost a fit
    prepare_folder(job.out)
    if job.params is None and isinstance(job, ImputeJob):
        assert series is not None
        result, text = estimate(_as_fit(job), model, series, identity, listener)
        model = result.model
        attributes |= {"fit": json.loads(text), "fit_summary": result.summary()}
    listener.say("Compiling")
    attributes["params"] = parameters = _parameters(model)
    drawing = _drawing(job, model, series, parameters)
    if "fit" not in attributes:  # a fit has told of any that are not used
        given = job.covariates if isinstance(job, SampleJob) else series and series.covariates
        covariates_used(model, given or (), drawing.point, drawing.data)
    create_store(job.out / STORE, attributes, *drawing.layout(), _labels(drawing, series))
    return drawing, parameters


def _do_own_share(
    job: PathJob,
    folder: Path,
    series: Observations | None,
    identity: Identity,
    listener: Listener,
    cluster: Cluster | None,
    locks: Locks,
) -> tuple[PathStore, bool]:
    """The store, and whether it was finished before."""
    assert job.out is not None
    path, written = job.out / STORE, set[Place]()
    drawing = parameters = None
    if is_new := not path.exists():
        model = _model(job, folder, series, listener)
        drawing, parameters = _begin(job, model, series, identity, listener)
    check_folder(job.out, identity)  # another process may have been quicker
    store = PathStore(path)
    if not is_new:
        if "fit" in store.attributes:
            listener.show(store.attributes["fit_summary"], _fit_text(store))
        listener.say("Checking the chunks")
        if len(written := store.written()) == store.num_chunks and not store.needs_mending():
            return store, store.attributes["complete"]
        _LOG.warning("Resuming: %d of %d chunks are done.", len(written), store.num_chunks)
        prepare_folder(job.out)
        store.update(complete=False)
        model = _model(job, folder, series, listener)
    if drawing is None or store.attributes["params"] != parameters:
        drawing = _drawing(job, model, series, store.attributes["params"])
    store.mend(_labels(drawing, series))
    if len(written) < store.num_chunks:
        store.update(**continued(store.attributes, identity, path))
    backlog = Backlog(store, written, locks, cluster, functools.partial(drawing.batch_of, store))
    try:
        fill(store, drawing.suited_to(store), backlog, listener)
    except SamplingError:
        # An empty store would only stand in the way of the mended job.
        is_single = cluster is None and jax.process_count() == 1
        if is_single and locks.shut_out_others() and not store.begun():
            store.remove()
        raise
    return store, False


def _missing(store: PathStore, looks: int) -> int:
    """How many chunks are not to be seen, after so many further looks."""
    places = map(store.place, range(store.num_chunks))
    missing = [place for place in places if not store.holds(place)]
    for look in range(looks):
        if not (missing := [place for place in missing if not store.look_again(place)]):
            break
        if look == 0:
            _LOG.warning("Waiting for %d chunks of other processes to appear.", len(missing))
        time.sleep(_PAUSE)
    return len(missing)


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
    require_zarr()
    is_joined = cluster is not None and cluster.coordinator is not None
    with contextlib.ExitStack() as stay:
        with jax.enable_x64(True), joined(cluster):
            series = (
                read_file(job := with_first_rows(job), folder)
                if isinstance(job, ImputeJob)
                else None
            )
            assert job.out is not None
            if series is not None and not isinstance(series, Observations):
                raise ValueError("A matrix of counts has no times, so there is nothing to impute.")
            identity = identify(job, folder, series)
            check_folder(job.out, identity)
            locks = stay.enter_context(occupied(job.out, shared=True))
            store, was_finished = _do_own_share(
                job, folder, series, identity, listener, cluster, locks
            )
            others_go_on = not is_joined and jax.process_count() > 1  # the caller joined them
        saved = []
        if was_finished:
            _LOG.warning("%s is finished already.", store.path)
        elif missing := _missing(store, _LOOKS if is_joined else 0):
            if others_go_on:
                _LOG.warning("Other processes have %d chunks left.", missing)
                return []
            cause = "Another process stopped, or --out is not a folder that all share"
            raise SamplingError(
                f"{missing} chunks of {store.path} are missing. "
                f"{cause if is_joined else 'Something removed their files'}. Run the job again."
            )
        else:
            store.finish()
            saved.append(store.path)
            _report(store, _describer(job, series))
        if "fit" in store.attributes and not (was_finished and (job.out / FIT).exists()):
            saved.append(job.out / FIT)
            write_text(saved[-1], _fit_text(store))
        return saved
