"""From a file to observations: the arguments, the choice of columns, and what is left in doubt."""

import contextlib
import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbridge.data import columns
from jaxbridge.data.cells import (
    CellError,
    Note,
    first_present,
)
from jaxbridge.data.choosing import Names, choose_columns, clock_columns
from jaxbridge.data.dates import parse_dates
from jaxbridge.data.missing import without_codes, without_placeholders
from jaxbridge.data.names import reshape_hint
from jaxbridge.data.observations import Observations
from jaxbridge.data.rows import Rows, quiet, read_numbers
from jaxbridge.data.table import read_table
from jaxbridge.data.text import STRINGS

_LOG = logging.getLogger("jaxbridge")
_SUBJECT_NAME = re.compile(
    r"(.*[\W_])?id|ptnum|(subject|subj|patient|person|individual|issuer|firm)[\W_]?(id|no|num)?",
    re.I,
)
_ENTRIES = "(entries)"  # the column for those that are given as booleans


def _several(names: Any) -> tuple[str, ...]:
    return () if names is None else tuple(map(str, np.ravel(np.array(names, object))))


def read_series(
    path: Path,
    columns_named: tuple[Any, ...],
    dt: float | None,
    day_first: bool | None,
    decimal: str | None,
    sheet: str | None,
    states: bool,
    missing: Any,
    entries: Any,
    allow_missing: bool,
) -> Observations:
    """The work of `read_observations`."""
    given = Names(*map(_several, columns_named))
    if dt is not None and given.times:
        raise ValueError("Give either a time column or dt, not both.")
    if dt is not None and not (0 < dt < math.inf):
        raise ValueError(f"dt must be positive and finite, not {dt}.")
    if len(given.times) > 2:
        raise ValueError("time is one column, or two that hold a date and a time of day.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if states and len(given.values) > 1:
        raise ValueError("The states of a jump process are one column, not several.")
    codes = None if missing is None else list(filter(None, map(str.strip, _several(missing))))
    table, delimiter, empty_rows = read_table(path, sheet, decimal)
    if entries is not None and not isinstance(entries, str):
        if np.shape(entries) != (len(table),):
            raise ValueError(f"entries must name a column, or be {len(table)} booleans.")
        table[_ENTRIES], entries = pd.array(_several(entries), STRINGS), _ENTRIES
    given, marks = given._replace(entries=_several(entries)), (delimiter, decimal)

    def note(text: str) -> None:
        _LOG.warning("%s: %s", path, text)

    names = None
    try:
        plain = table.mask(table.isin(codes).to_numpy(), "") if codes else table
        names = choose_columns(plain, given, note, find_time=dt is None, states=states)
        table = without_codes(table, names, codes or [], lambda cells: read_numbers(cells, marks))
        table = without_placeholders(table, names, note)
        if len(names.times) == 1 and not given.times:
            names = _with_clock(table, names, note)
        states = states or (
            len(names.values) == 1 and columns.looks_like_labels(table[names.values[0]])
        )
        if not names.times and len(empty_rows):
            table = _with_empty_rows(table, empty_rows, names, note)
        sources = dict(zip(given.covariates, names.covariates, strict=True))
        reader = Rows(table, names, sources, marks, dt and float(dt), day_first, states, codes)
        data = reader.read(allow_missing, note)
    except ValueError as error:
        raise ValueError(f"{path}: {error}{_if_wide(table, names)}") from None
    _mention_doubts(table, names, data, note)
    _mention_unused_times(table, names, data._dated, day_first, note)
    return data


def _if_wide(table: pd.DataFrame, names: Names | None) -> str:
    if names is not None:
        subjects = table[list(names.subjects)]
        return reshape_hint(
            (), is_sure=len(table) > 1 and bool(names.subjects) and not subjects.duplicated().any()
        )
    is_bare = len(table) > 0 and table.columns[0] == "1"  # a header of numbers is taken as data
    if is_bare:
        return reshape_hint(table.iloc[0]) * (len(table.columns) > 2 and table.iloc[0, 0].isalpha())
    return reshape_hint(table.columns.unique())


def _with_clock(table: pd.DataFrame, names: Names, note: Note) -> Names:
    """If the dates alone would put several rows at one time."""
    clocks, dates = clock_columns(table, names), table[names.times[0]]
    if len(clocks) != 1 or not columns.looks_like_dates(dates):
        return names
    if not table[[*names.times, *names.subjects]].duplicated().any():
        return names
    note(f"the times of day in column {clocks[0]!r} are joined to the dates in {dates.name!r}.")
    return names._replace(times=(*names.times, *clocks))


def _with_empty_rows(
    table: pd.DataFrame, lines: pd.Index, names: Names, note: Note
) -> pd.DataFrame:
    """A missed observation leaves a whole row empty only if the file holds nothing but values."""
    if len(table.columns) == len(names.values) and (np.diff(table.index) == 1).any():
        return table.reindex(table.index.union(lines), fill_value="")
    note(
        f"{len(lines)} empty rows, the first on line {lines[0]}, take up no time. If they stand "
        "for missed observations, write NA in them."
    )
    return table


def _mention_unused_times(
    table: pd.DataFrame, names: Names, dated: bool, day_first: bool | None, note: Note
) -> None:
    for name in clock_columns(table, names) if dated and len(names.times) == 1 else ():
        note(
            f"the times of day in column {name!r} are not used. To join them to the dates, repeat "
            f"--time (time={[*names.times, name]} in Python)."
        )
    for name, column in () if names.times else table.head(2000).items():
        if name in sum(names, ()) or len(cells := first_present(column)) < 2:
            continue
        if columns.looks_like_dates(cells):
            with contextlib.suppress(CellError):
                dates = parse_dates(column.loc[cells.index], day_first, quiet)
                if np.mean(dates[1:] < dates[:-1]) > 0.5:
                    note(
                        f"column {name!r} has the newest row first, but with dt the rows are "
                        "taken as they stand, so time runs backwards. Leave out dt, or sort them."
                    )


def _mention_doubts(table: pd.DataFrame, names: Names, data: Observations, note: Note) -> None:
    for name, cells in () if names.subjects else table.items():
        # Subjects that are never seen at the same time would pass for one series.
        unused = name not in (*names.times, *names.values)
        if unused and _SUBJECT_NAME.fullmatch(name) and 1 < cells.nunique() < len(cells):
            note(
                f"all rows are taken as one series. If column {name!r} tells subjects apart, name "
                "it with --subject (subject= in Python)."
            )
    # A spreadsheet counts days from 1900, and this range is 1954 to 2063.
    serial = data.times.min() > 20_000 and data.times.max() < 60_000
    for name in names.times[:1]:
        if ("date" in name.casefold() or serial) and not data._dated:
            note(
                f"column {name!r} holds numbers, not dates, so they are used as they are. If they "
                "are a spreadsheet's day numbers, rates will be per day."
            )
        if columns.looks_like_short_days(cells := first_present(table[name])):
            note(
                f"{cells.iloc[0]!r} in column {name!r} is read as "
                f"{'a year and a month' if data._dated else 'a number'}. If it is a day, written "
                "yymmdd, give the years four digits."
            )
    if skipped := data.num_skipped_subjects:
        note(f"skipped {skipped} subjects, which have a single observation.")
