"""Observations from a CSV file."""

import os

from jaxbridge.data.observations import Observations


def read_observations(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    value: str | None = None,
    subject: str | None = None,
    dt: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> Observations:
    """Reads one column of values from a CSV file. Dates become years of 365.25 days.

    Rows with no value are dropped and the rest are put in order of time; the logger "jaxbridge"
    counts both. Anything wrong or ambiguous raises `ValueError`, naming the line.

    Args:
        time, value, subject: column names. The first two are found if there is only one choice.
        dt: spaces the rows evenly, and no time column is looked for.
        day_first: settles dates such as 01/02/2024.
        decimal: "." or ",", which settles numbers such as 1,234.
    """
    from jaxbridge.data.series import read_series  # importing jaxbridge must not load pandas

    return read_series(path, time, value, subject, dt, day_first, decimal).data
