"""From a table of strings to one series: which columns, which rows, and in what order."""

import logging
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbridge.data import columns
from jaxbridge.data.labels import as_number, canonical
from jaxbridge.data.observations import Observations
from jaxbridge.data.table import read_table

_LOG = logging.getLogger("jaxbridge")
_TIME_NAMES = {"t", "time", "times", "date", "day", "days", "year", "years", "timestamp"}
_STATE_NAMES = {"state", "status", "stage", "rating"}
_SUBJECT_NAME = re.compile(
    r"(.*[\W_])?id|ptnum|(subject|subj|patient|person|individual|issuer|firm)[\W_]?(id|no|num)?",
    re.I,
)


class Series(NamedTuple):
    """Observations, with the words to label their axes."""

    data: Observations
    time_label: str
    value_label: str
    value_names: tuple[str, ...] = ()  # of the columns, if there are several


def read_series(
    path: str | os.PathLike[str],
    time: str | None = None,
    value: str | Sequence[str] | None = None,
    subject: str | None = None,
    dt: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    *,
    states: bool = False,
) -> Series:
    """`read_observations`, with the names of the columns that it used."""
    if dt is not None and time is not None:
        raise ValueError("Give either a time column or dt, not both.")
    if dt is not None and not (0 < dt < math.inf):
        raise ValueError(f"dt must be positive and finite, not {dt}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    table, delimiter = read_table(Path(path))
    wanted = [value] if isinstance(value, str) else list(value or ())
    value, more = (wanted[0] if wanted else None), wanted[1:]
    try:
        more = [_find(table, name) for name in more]
        extra, table = table[more], table.drop(columns=more)
        if states and value is None:
            value = _state_column(table, (time, subject))
        time, value, subject = _choose_columns(table, time, value, subject, find_time=dt is None)
        states = states or columns.looks_like_labels(table[value])
        names = time, value, subject
        rows = _parse_rows(table, delimiter, names, dt, day_first, decimal, states)
        for name in more:
            rows = rows[~columns.is_missing(extra[name][rows.index])]
        if len(rows) < len(table):
            _LOG.warning(
                "%s: dropped %d of %d rows, which have no value.",
                path,
                len(table) - len(rows),
                len(table),
            )
        _warn_if_alike(rows["subject"].drop_duplicates(), "subjects", path)
        if states:
            rows = _tidy_states(rows, path)
        ordered = _in_order(rows, table, names)
        if subject is None:
            _warn_if_pooled(table.drop(columns=[time, value], errors="ignore"), path)
        if moved := int((ordered.index != rows.index).sum()):
            _LOG.warning("%s: moved %d rows to put them in order of subject and time.", path, moved)
        if time and "date" in time.casefold() and rows["time"].dtype.kind != "M":
            _LOG.warning(
                "%s: column %r holds numbers, not dates, so they are used as they are. If they are "
                "a spreadsheet's day numbers, rates will be per day.",
                path,
                time,
            )
        subjects = None if subject is None else ordered["subject"].to_numpy()
        times, values = ordered["time"].to_numpy(), ordered["value"].to_numpy()
        if more:
            cells = (extra[name][ordered.index] for name in more)
            others = [columns.parse_numbers(column, delimiter, decimal) for column in cells]
            values = np.column_stack([values, *others])
        data = Observations(times, values, subjects, _from_file=True)
        if skipped := data.num_skipped_subjects:
            _LOG.warning("%s: skipped %d subjects, which have a single observation.", path, skipped)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    time_label = "year" if rows["time"].dtype.kind == "M" else time or "time"
    return Series(data, time_label, ", ".join([value, *more]), (value, *more) if more else ())


def _find(table: pd.DataFrame, name: str) -> str:
    def simplified(text: str) -> str:
        return " ".join(text.split()).casefold()

    matches = [column for column in table.columns if column == name]
    matches = matches or [
        column for column in table.columns if simplified(column) == simplified(str(name))
    ]
    if len(matches) != 1:
        problem = "there is more than one column" if matches else "there is no column"
        raise ValueError(f"{problem} {name!r}. The columns are {_listed(table.columns)}.")
    return matches[0]


def _listed(names: list[str] | pd.Index) -> str:
    return ", ".join(map(repr, names)) or "none"


def _state_column(table: pd.DataFrame, others: tuple[str | None, ...]) -> str | None:
    """The one column that has the name of a state, or else the one that holds words."""
    taken = [_find(table, name) for name in others if name is not None]
    free = [name for name in table.columns if name not in taken]
    candidates = [name for name in free if name.casefold() in _STATE_NAMES] or [
        name
        for name in free
        if columns.looks_like_labels(cells := table[_find(table, name)])
        and not columns.looks_like_dates(cells)
    ]
    return candidates[0] if len(candidates) == 1 else None


def _tidy_states(rows: pd.DataFrame, path: str | os.PathLike[str]) -> pd.DataFrame:
    """Without rows that only repeat another, which say nothing new about a state."""
    if (repeats := rows.duplicated()).any():
        _LOG.warning("%s: dropped %d rows, which repeat others.", path, repeats.sum())
    _warn_if_alike(labels := rows["value"].drop_duplicates(), "states", path)
    if 0 < (words := labels.map(as_number).isna()).sum() < len(labels):
        _LOG.warning(
            "%s: beside the numbers, these are states too: %s.", path, _listed(labels[words])
        )
    return rows[~repeats]


def _warn_if_pooled(unused: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Subjects that are never seen at the same time would pass for one series."""
    for name, cells in unused.items():
        if _SUBJECT_NAME.fullmatch(str(name).strip()) and 1 < cells.nunique() < len(cells):
            _LOG.warning(
                "%s: all rows are taken as one series. If column %r tells subjects apart, name it "
                "with --subject (subject= in Python).",
                path,
                name,
            )


def _warn_if_alike(labels: pd.Series, what: str, path: str | os.PathLike[str]) -> None:
    if (alike := labels.str.casefold().str.rstrip(".").duplicated(keep=False)).any():
        _LOG.warning("%s: these %s are told apart: %s.", path, what, _listed(labels[alike][:10]))


def _choose_columns(
    table: pd.DataFrame, time: str | None, value: str | None, subject: str | None, find_time: bool
) -> tuple[str | None, str, str | None]:
    named = time, value, subject = tuple(
        None if name is None else _find(table, name) for name in (time, value, subject)
    )
    if len(chosen := [name for name in named if name is not None]) != len(set(chosen)):
        raise ValueError("time, value and subject must be different columns.")
    others = (
        {name: table[_find(table, name)] for name in table.columns if name not in named}
        if value is None or (find_time and time is None)
        else {}
    )
    dates = [name for name, cells in others.items() if columns.looks_like_dates(cells)]
    numbers = [
        name for name, cells in others.items() if name not in dates and columns.looks_numeric(cells)
    ]

    if find_time and time is None:
        candidates = dates or [name for name in numbers if name.casefold() in _TIME_NAMES]
        if not candidates and len(numbers) == (2 if value is None else 1):
            # With no name to go by, only a column that runs one way can be the time.
            candidates = [name for name in numbers[:1] if _runs_one_way(others[name])]
        if len(candidates) != 1:
            raise ValueError(
                f"cannot tell which of the columns {_listed(table.columns)} is the time. "
                "Name it with "
                "--time, or space the rows evenly with --dt (time= or dt= in Python)."
            )
        time = candidates[0]
    if value is None:
        candidates = [name for name in numbers if name != time]
        if len(candidates) > 1:
            candidates = [name for name in candidates if name.casefold() not in _TIME_NAMES]
        if len(candidates) != 1:
            raise ValueError(
                f"cannot tell which of the columns {_listed(table.columns)} holds the values; "
                "those "
                f"with numbers are {_listed(candidates)}. Name it with --value (value= in Python)."
            )
        value = candidates[0]
    return time, value, subject


def _runs_one_way(cells: pd.Series) -> bool:
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").dropna()
    return bool(numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing)


def _parse_rows(
    table: pd.DataFrame,
    delimiter: str,
    names: tuple[str | None, str, str | None],
    dt: float | None,
    day_first: bool | None,
    decimal: str | None,
    states: bool,
) -> pd.DataFrame:
    """The rows that have a value, with columns time, value and subject."""
    time, value, subject = names
    kept = table[~(columns.is_missing_label if states else columns.is_missing)(table[value])]
    if len(kept) < 2:
        raise ValueError(f"column {value!r} has {len(kept)} values, and at least two are needed.")
    if time is not None and (absent := columns.is_missing(kept[time])).any():
        raise columns.CellError(kept[time], absent, "is missing, but the row has a value.")
    if subject is not None and (absent := kept[subject] == "").any():
        raise columns.CellError(kept[subject], absent, "is missing, but the row has a value.")

    labels = pd.Series("", index=table.index) if subject is None else table[subject]
    labels = labels.str.normalize("NFKC")
    rows = pd.DataFrame({"subject": labels[kept.index]})
    if states:  # a spreadsheet may have saved the state 1 as 1,0
        rows["value"] = kept[value].str.replace(r"^(\d+),0{1,2}$", r"\1", regex=True).map(canonical)
    else:
        rows["value"] = columns.parse_numbers(kept[value], delimiter, decimal)
    if time is None:  # a row with no value still takes up its place in time
        rows["time"] = labels.groupby(labels).cumcount()[kept.index] * float(dt or 1)
    elif columns.looks_like_dates(kept[time]):
        rows["time"] = columns.parse_dates(kept[time], day_first)
    else:
        rows["time"] = columns.parse_numbers(kept[time], delimiter, decimal)
    return rows


def _in_order(
    rows: pd.DataFrame, table: pd.DataFrame, names: tuple[str | None, str, str | None]
) -> pd.DataFrame:
    time, value, subject = names
    ordered = rows.iloc[np.lexsort((rows["time"], rows["subject"].factorize()[0]))]
    if (repeated := ordered.duplicated(["subject", "time"]).to_numpy()).any():
        second = int(np.argmax(repeated))
        lines = ordered.index[second - 1], ordered.index[second]
        clash = (
            f"lines {lines[0]} and {lines[1]} both have the time {table.at[lines[1], time]!r}, "
            f"with the values {table.at[lines[0], value]!r} and {table.at[lines[1], value]!r}"
        )
        if subject is not None:
            raise ValueError(f"{clash}, for subject {table.at[lines[1], subject]!r}. Remove one.")
        raise ValueError(
            f"{clash}. Remove one, or if the file holds several series, name their column with "
            "--subject (subject= in Python)."
        )
    return ordered
