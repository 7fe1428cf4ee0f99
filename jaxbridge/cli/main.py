"""The `jaxbridge` command. Exit codes: 0 done, 2 bad input, 1 anything else."""

import atexit
import dataclasses
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import jax
import typer

from jaxbridge.cli import options
from jaxbridge.cli.console import Screen, printable
from jaxbridge.cli.options import flag
from jaxbridge.core.limits import exhausted_memory
from jaxbridge.core.optional import MissingLibraryError
from jaxbridge.core.status import SamplingError
from jaxbridge.jobs.config import (
    ChainSettings,
    DataFile,
    FitJob,
    ImputeJob,
    Job,
    SampleJob,
    read_config,
)
from jaxbridge.jobs.fit import run_fit
from jaxbridge.jobs.gpus import share_gpus_by_launcher
from jaxbridge.jobs.parameters import parse_pairs, parse_value
from jaxbridge.jobs.paths import run_paths
from jaxbridge.jobs.processes import Cluster

_FAILURES = (SamplingError, OSError, MemoryError, MissingLibraryError)  # which are not bad input

app = typer.Typer(
    help="Sample bridges of diffusions and jump processes, and fit such models to data.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _cache_compilations() -> None:
    """In the user's cache folder, unless JAX has one. Without any, a run is only slower."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined, unused-ignore]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxbridge"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    # A job compiles many small programs, and by default JAX keeps none of those.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _run_job(job: Job, folder: Path, screen: Screen, cluster: Cluster | None) -> list[Path]:
    if not (is_joined := cluster is not None and cluster.coordinator is not None):
        share_gpus_by_launcher()
    if not isinstance(job, FitJob):
        return run_paths(job, folder, screen, cluster)
    if is_joined:
        raise ValueError("A fit runs on one machine: leave out --coordinator.")
    return run_fit(job, folder, screen)


def _execute(job: Job, folder: Path, as_json: bool = False, cluster: Cluster | None = None) -> None:
    _cache_compilations()
    screen = Screen(as_json)
    kept = (
        f"What was finished is kept in {job.out}; mend this, and run the same command again to "
        "go on."
    )
    try:
        with screen.listening():
            written = _run_job(job, folder, screen, cluster)
    except Exception as error:
        if (detail := exhausted_memory(error)) is not None:
            raise MemoryError(
                f"Out of memory ({detail}). End other programs that use the device, ask for more "
                "memory, or leave a GPU for the CPU with JAX_PLATFORMS=cpu."
                + ("" if job.out is None else f" {kept}")
            ) from None
        if isinstance(error, OSError) and job.out is not None:
            raise OSError(f"{error}. {kept}") from None
        raise
    for path in written:
        screen.note(f"Saved {path}")
    if not screen.converged:
        screen.note("The fit has not converged.")
        raise typer.Exit(1)


def _cluster(coordinator: str | None, size: int | None, number: int | None) -> Cluster | None:
    if coordinator is None and size in (None, 1):
        return None
    if coordinator is None and not os.environ.keys() & options.SIZE_VARIABLES:
        raise ValueError("--num-processes needs --coordinator HOST:PORT.")
    return Cluster(coordinator, size, number)


def _chain(
    states: list[str] | None,
    allow: list[str] | None = None,
    breaks: list[str] | None = None,
    exact: list[str] | None = None,
    misclassify: list[str] | None = None,
    censored: list[str] | None = None,
    first_state: str | None = None,
) -> ChainSettings | None:
    labels: dict[str, str] = {}
    for label, _, members in (text.partition("=") for text in censored or ()):
        if not (label.strip() and members.strip()) or label.strip() in labels:
            raise ValueError(f"Write --censored once for each label, as LABEL=A,B, not {censored}.")
        labels[label.strip()] = members
    settings = ChainSettings(states, allow, breaks, exact, labels, misclassify, first_state)
    return None if settings == ChainSettings() else settings


@app.command()
def fit(
    file: options.File,
    model: options.Model,
    time: options.Time = None,
    value: options.Value = None,
    subject: options.Subject = None,
    covariate: options.Covariate = None,
    dt: options.Spacing = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    allow_missing: options.AllowMissing = False,
    missing: options.Missing = None,
    entries: options.Entries = None,
    method: Annotated[str | None, flag("NAME", "ml (the default), em or bayes.")] = None,
    observed: options.Observed = "exact",
    allow: options.Allow = None,
    states: options.States = None,
    breaks: options.Breaks = None,
    exact: options.Exact = None,
    censored: options.Censored = None,
    misclassify: options.Misclassify = None,
    first_state: options.FirstState = None,
    out: Annotated[Path | None, flag("DIR", "Save fit.json and pictures here.")] = None,
    as_json: options.Json = False,
    seed: options.Seed = 0,
) -> None:
    """Fit a model to a series."""
    data = DataFile(
        file,
        time,
        value or None,
        subject or None,
        dt,
        day_first,
        decimal,
        sheet,
        covariate,
        allow_missing,
        missing or None,
        entries,
    )
    job = FitJob(
        model,
        data,
        None,
        method,
        seed,
        out,
        observed,
        chain=_chain(states, allow, breaks, exact, misclassify, censored, first_state),
    )
    _execute(job, Path(), as_json)


@app.command()
def impute(
    file: options.File,
    model: options.Model,
    samples: options.Samples,
    out: options.Folder,
    time: options.Time = None,
    value: options.Value = None,
    subject: options.Subject = None,
    covariate: options.Covariate = None,
    dt: options.Spacing = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    allow_missing: options.AllowMissing = False,
    missing: options.Missing = None,
    entries: options.Entries = None,
    observed: options.Observed = "exact",
    param: options.Params = None,
    allow: options.Allow = None,
    states: options.States = None,
    breaks: options.Breaks = None,
    exact: options.Exact = None,
    censored: options.Censored = None,
    misclassify: options.Misclassify = None,
    first_state: options.FirstState = None,
    steps: options.Steps = 100,
    sampler: options.Sampler = "auto",
    sampler_option: options.SamplerOptions = None,
    precision: options.Precision = "float64",
    keep_going: options.KeepGoing = False,
    as_json: options.Json = False,
    seed: options.Seed = 0,
    coordinator: options.Coordinator = None,
    num_processes: options.NumProcesses = None,
    process_id: options.ProcessId = None,
) -> None:
    """Draw paths between the observations of a series. Without --param, fit the model first."""
    job = ImputeJob(
        model=model,
        data=DataFile(
            file,
            time,
            value or None,
            subject or None,
            dt,
            day_first,
            decimal,
            sheet,
            covariate,
            allow_missing,
            missing or None,
            entries,
        ),
        params=parse_pairs("--param", param),
        observed=observed,
        chain=_chain(states, allow, breaks, exact, misclassify, censored, first_state),
        num_samples=samples,
        num_steps=steps,
        sampler=sampler,
        sampler_options=parse_pairs("--sampler-option", sampler_option),
        precision=precision,
        keep_going=keep_going,
        seed=seed,
        out=out,
    )
    _execute(job, Path(), as_json, _cluster(coordinator, num_processes, process_id))


@app.command()
def sample(
    model: options.Model,
    start: Annotated[str, flag("A", "The state at the start: a number, x,y,... or a name.")],
    end: Annotated[str, flag("B", "The state at the end.")],
    duration: Annotated[float, flag("T", "The time between the two.")],
    samples: options.Samples,
    out: options.Folder,
    param: options.Params = None,
    start_time: Annotated[float, flag("T0", "The time of the start.")] = 0.0,
    covariate: Annotated[
        list[str] | None, flag("NAME=VALUE", "A number that the model reads as u[NAME].")
    ] = None,
    states: options.States = None,
    steps: options.Steps = 100,
    sampler: options.Sampler = "auto",
    sampler_option: options.SamplerOptions = None,
    precision: options.Precision = "float32",
    keep_going: options.KeepGoing = False,
    seed: options.Seed = 0,
    coordinator: options.Coordinator = None,
    num_processes: options.NumProcesses = None,
    process_id: options.ProcessId = None,
) -> None:
    """Draw bridges from one state to another."""
    job = SampleJob(
        model=model,
        params=parse_pairs("--param", param),
        start=parse_value(start),
        end=parse_value(end),
        duration=duration,
        start_time=start_time,
        covariates=parse_pairs("--covariate", covariate, names_hold_equals=True),
        chain=_chain(states),
        num_samples=samples,
        num_steps=steps,
        sampler=sampler,
        sampler_options=parse_pairs("--sampler-option", sampler_option),
        precision=precision,
        keep_going=keep_going,
        seed=seed,
        out=out,
    )
    _execute(job, Path(), cluster=_cluster(coordinator, num_processes, process_id))


@app.command()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")],
    out: Annotated[Path | None, flag("DIR", "Replaces the config's folder.")] = None,
    as_json: options.Json = False,
    seed: Annotated[int | None, flag("N", "Replaces the config's seed, 0 by default.")] = None,
    keep_going: options.KeepGoing = False,
    coordinator: options.Coordinator = None,
    num_processes: options.NumProcesses = None,
    process_id: options.ProcessId = None,
) -> None:
    """Run the job that a config file describes."""
    job = read_config(config)
    job = dataclasses.replace(job, out=out or job.out, seed=job.seed if seed is None else seed)
    if keep_going:
        if isinstance(job, FitJob):
            raise ValueError("--keep-going is for the jobs sample and impute.")
        job = dataclasses.replace(job, keep_going=True)
    _execute(job, config.parent, as_json, _cluster(coordinator, num_processes, process_id))


@app.command()
def check() -> None:
    """Test samplers, fits and a job on the devices at hand, and measure their speed."""
    from jaxbridge.cli.check import run_check  # no other command needs SciPy's laws

    _cache_compilations()
    share_gpus_by_launcher()
    if not run_check():
        raise typer.Exit(1)


def main(arguments: list[str] | None = None) -> None:
    """Runs the command, and turns the errors that a user can mend into one line."""
    if arguments is None:  # the process is ours, and need not search its modules for garbage
        gc.freeze()
        atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="jaxbridge")
    except (ValueError, NotImplementedError, *_FAILURES) as error:
        print(printable(f"Error: {error}", sys.stderr), file=sys.stderr)
        sys.exit(1 if isinstance(error, _FAILURES) else 2)
