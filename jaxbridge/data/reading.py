"""Observations from a file."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxbridge.core.optional import require
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.observations import Observations


def require_reader() -> None:
    require("Reading a file", "pandas", "pyarrow")


def read_observations(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    subject: str | Sequence[str] | None = None,
    dt: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    states: bool = False,
    covariates: str | Sequence[str] | None = None,
    entries: str | Sequence[bool] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    allow_missing: bool = False,
) -> Observations:
    """Reads a CSV, TSV, xlsx or Parquet file. Dates become years of 365.25 days.

    Rows with no value are dropped and the rest are put in order of time; the logger "jaxbridge"
    counts both. Anything wrong or ambiguous raises `ValueError`, naming the line. For a jump
    process the values are labels, whether words or numbers.

    Args:
        time, value, subject: column names. The first two are found if there is only one choice.
            Several names for `value` give a vector, and a row that lacks any of them is dropped.
            Several for `subject` tell the series apart together. Two for `time` are a date and
            a time of day.
        dt: spaces the rows evenly, and no time column is looked for.
        day_first: settles dates such as 01/02/2024.
        decimal: "." or ",", which settles numbers such as 1,234.
        sheet: of a workbook; needed only if several hold data.
        states: reads the values as labels even if most of them are numbers, as in 1, 2, dead.
        covariates: column names, which become the keys of `data.covariates` as they are typed
            here. Numbers stay numbers, and true and false become 1 and 0. A column of words gives
            indicators "name=level" for all but its first level in sorted order.
        entries: the column that marks dated entries into an `exact` state, or a boolean for each
            row of the file.
        missing: further codes for a missing value or covariate, such as `[-9999, "BLQ"]`. Without
            it, a number like -9999 far outside the others is refused; `[]` keeps it.
        allow_missing: keeps a row that has a time but lacks numbers, with NaN in their place.
    """
    require_reader()
    from jaxbridge.data.series import read_series  # importing jaxbridge must not load pandas

    names = time, value, subject, covariates
    return read_series(
        Path(path), names, dt, day_first, decimal, sheet, states, missing, entries, allow_missing
    )


def read_transition_counts(
    path: str | os.PathLike[str],
    *,
    dt: float = 1.0,
    decimal: str | None = None,
    sheet: str | None = None,
) -> TransitionCounts:
    """Reads a matrix of counts whose rows and columns are named by their states.

    A state that was never left, such as default, needs no row. `dt` is the time between the two
    observations, and `decimal` and `sheet` are as in `read_observations`.
    """
    require_reader()
    from jaxbridge.data.count_table import read_count_table

    return read_count_table(Path(path), dt, decimal, sheet)
