"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbridge.jobs.registry import MODELS
from jaxbridge.jobs.samplers import SAMPLERS


def flag(metavar: str, words: str, *names: str, **options: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=words, **options)


def _in_file(metavar: str, words: str) -> Any:
    return flag(metavar, words, rich_help_panel="Reading the file")


def _of_cluster(metavar: str, words: str, *variables: str) -> Any:
    return flag(metavar, words, envvar=list(variables) or None, rich_help_panel="Several machines")


File = Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file.")]
Model = Annotated[str, flag("NAME", f"{', '.join(MODELS)}, or file.py:ClassName.")]
Seed = Annotated[int, flag("N", "The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print the fit as one JSON object.")]

Time = Annotated[
    list[str] | None, _in_file("COL", "The column of times or dates; repeat it for a time of day.")
]
Value = Annotated[
    list[str] | None, _in_file("COL", "The column of values; repeat it for a vector.")
]
Subject = Annotated[
    list[str] | None, _in_file("COL", "The column that tells series apart, or several.")
]
Covariate = Annotated[
    list[str] | None,
    _in_file("COL", "A column that the model reads as u[COL]; repeat it for more."),
]
Missing = Annotated[
    list[str] | None,
    _in_file("CODE", 'A code for a missing value; repeat it for more, or give "" for none.'),
]
Entries = Annotated[
    str | None, _in_file("COL", "The column that marks dated entries into an exact state.")
]
Spacing = Annotated[float | None, _in_file("X", "Space the rows evenly, this far apart.")]
Decimal = Annotated[str | None, _in_file("MARK", "Settle numbers such as 1,234.")]
Sheet = Annotated[str | None, _in_file("NAME", "The sheet of a workbook.")]
DayFirst = Annotated[
    bool | None,
    typer.Option(
        "--day-first/--month-first",
        help="Settle dates such as 01/02/2024.",
        rich_help_panel="Reading the file",
    ),
]

AllowMissing = Annotated[
    bool,
    typer.Option(
        "--allow-missing",
        help="Keep the rows that lack values.",
        rich_help_panel="Reading the file",
    ),
]
Observed = Annotated[str, flag("HOW", "exact, or with an error: noisy or integrated.")]

Allow = Annotated[list[str] | None, flag("FROM:TO,...", "For a chain: the allowed transitions.")]
States = Annotated[list[str] | None, flag("NAME,...", "For a chain: its states in order.")]
Breaks = Annotated[
    list[str] | None, flag("T,...", "For a chain: when its rates change.", "--break")
]
Exact = Annotated[
    list[str] | None, flag("NAME,...", "For a chain: states whose entry times are exact, or all.")
]
Censored = Annotated[
    list[str] | None, flag("LABEL=A,B", "For a chain: a label for several states.")
]
Misclassify = Annotated[
    list[str] | None, flag("FROM:TO,...", "For a chain: true states, and what they may be seen as.")
]
FirstState = Annotated[
    str | None, flag("P,...", "For a misread chain: the chances of each first state, or observed.")
]

Folder = Annotated[Path, flag("DIR", "The paths go to DIR/paths.zarr. Run again to resume.")]
Params = Annotated[list[str] | None, flag("NAME=VALUE", "A parameter of the model.")]
Samples = Annotated[int, flag("N", "The paths to draw for each interval.")]
Steps = Annotated[int, flag("N", "The steps of the output grid in each interval.")]
Sampler = Annotated[str, flag("NAME", f"{', '.join(SAMPLERS)}.")]
SamplerOptions = Annotated[list[str] | None, flag("NAME=VALUE", "An option of the sampler.")]
Precision = Annotated[str, flag("TYPE", "float32 or float64.")]
KeepGoing = Annotated[
    bool, typer.Option("--keep-going", help="Save NaN and a status where a draw fails.")
]

Coordinator = Annotated[str | None, _of_cluster("HOST:PORT", "Where process 0 listens.")]
# Slurm comes last: under mpirun its variables describe the allocation, and not this process.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_NTASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
NumProcesses = Annotated[int | None, _of_cluster("N", "How many share the job.", *SIZE_VARIABLES)]
ProcessId = Annotated[int | None, _of_cluster("I", "This one's number, from 0.", *_RANK_VARIABLES)]
