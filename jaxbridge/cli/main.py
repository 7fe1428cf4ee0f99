"""The `jaxbridge` command. Exit codes: 0 done, 2 bad input, 1 anything else."""

import dataclasses
import logging
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from jaxbridge.core.status import SamplingError
from jaxbridge.jobs.config import ChainSettings, DataFile, FitJob, read_config
from jaxbridge.jobs.fit import run_fit
from jaxbridge.jobs.registry import MODELS

app = typer.Typer(
    help="Fit diffusions and jump processes to data observed at discrete times.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Save fit.json and pictures here.")]
Json = Annotated[bool, typer.Option("--json", help="Print the fit as one JSON object.")]


def _execute(job: FitJob, folder: Path, as_json: bool) -> None:
    # Text from the user's files must not be read as markup.
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    bar = Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    task = bar.add_task("Reading", total=None)

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            console.print(record.getMessage())

    def say(message: str) -> None:
        bar.update(task, description=message)
        if not console.is_terminal:
            console.print(message)

    def show(table: str, record: str) -> None:
        if console.is_terminal:
            bar.stop()
        print(record if as_json else table, flush=True)
        bar.start()

    logger, notes = logging.getLogger("jaxbridge"), Notes()
    logger.addHandler(notes)
    try:
        with bar, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.print(f"Warning: {message}")
            written = run_fit(job, folder, say, show)
    finally:
        logger.removeHandler(notes)
    for path in written:
        console.print(f"Saved {path}")


@app.command()
def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV file.")],
    model: Annotated[
        str, typer.Option(metavar="NAME", help=f"{', '.join(MODELS)}, chain, or file.py:ClassName.")
    ],
    time: Annotated[
        str | None, typer.Option(metavar="COL", help="The column of times or dates.")
    ] = None,
    value: Annotated[
        list[str] | None,
        typer.Option(metavar="COL", help="The column of values; repeat it for a vector."),
    ] = None,
    subject: Annotated[
        str | None, typer.Option(metavar="COL", help="The column that tells series apart.")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(metavar="X", help="Space the rows evenly, this far apart.")
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="Settle dates such as 01/02/2024."),
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="Settle numbers such as 1,234.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="ml (the default), em or bayes.")
    ] = None,
    observed: Annotated[
        str, typer.Option(metavar="HOW", help="exact, or with an error: noisy or integrated.")
    ] = "exact",
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="FROM:TO,...", help="For a chain: the allowed transitions."),
    ] = None,
    states: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="For a chain: its states in order.")
    ] = None,
    out: Out = None,
    as_json: Json = False,
    seed: Annotated[int, typer.Option(help="The random seed.")] = 0,
) -> None:
    """Fit a model to a series."""
    data = DataFile(file, time, value or None, subject, dt, day_first, decimal)
    chain = ChainSettings(states, allow) if states or allow else None
    _execute(FitJob(model, data, None, method, seed, out, observed, chain=chain), Path(), as_json)


@app.command()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")],
    out: Out = None,
    as_json: Json = False,
    seed: Annotated[
        int | None, typer.Option(help="Replaces the config's seed, which is 0 by default.")
    ] = None,
) -> None:
    """Run the job that a config file describes."""
    job = read_config(config)
    job = dataclasses.replace(job, out=out or job.out, seed=job.seed if seed is None else seed)
    _execute(job, config.parent, as_json)


def main(arguments: list[str] | None = None) -> None:
    """Runs the command, and turns the errors that a user can mend into one line."""
    try:
        app(arguments, prog_name="jaxbridge")
    except (ValueError, NotImplementedError, SamplingError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, SamplingError | OSError) else 2)
