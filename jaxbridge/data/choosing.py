"""Which columns of a table hold the time, the values, the subject and the covariates."""

import re
from typing import NamedTuple

import pandas as pd

from jaxbridge.data import columns
from jaxbridge.data.cells import Note, first_present
from jaxbridge.data.dates import CLOCK
from jaxbridge.data.names import OTHER_NAMES, matching, without_case
from jaxbridge.data.units import bare, usual_unit

_TIME_NAMES = {"t", "time", "times", "date", "day", "days", "year", "years", "timestamp"}
_STATE_NAMES = {"state", "status", "stage", "rating"}
_LOOSE_TIME_NAME = re.compile(
    r"(time|age|(year|month|week|day|hour|minute|second|generation)s?)([\W_].*)?", re.I
)
_MONTH_NAME = re.compile(r"date|datum|time|month|monat|mois|period|yy|^(ym|mes|t)$", re.I)


class Names(NamedTuple):
    times: tuple[str, ...]  # none, one, or a date and a time of day
    values: tuple[str, ...]
    subjects: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    entries: tuple[str, ...] = ()  # none or one


def _find(table: pd.DataFrame, name: str, note: Note | None = None) -> str:
    matches = matching(str(name), table.columns, table.attrs.get(OTHER_NAMES))
    if len(matches) != 1:
        problem = "there is more than one column" if matches else "there is no column"
        raise ValueError(f"{problem} {name!r}. The columns are {listed(table.columns)}.")
    if note is not None and without_case(matches[0]) != without_case(str(name)):
        note(f"{name!r} is taken to mean the column {matches[0]!r}.")
    return matches[0]


def listed(names: list[str] | pd.Index) -> str:
    return ", ".join(map(repr, names)) or "none"


def _state_column(table: pd.DataFrame, others: tuple[str, ...]) -> tuple[str, ...]:
    """The one column that has the name of a state, or else the one that holds words."""
    free = [name for name in table.columns if name not in others]
    candidates = [name for name in free if name.casefold() in _STATE_NAMES] or [
        name
        for name in free
        if columns.looks_like_labels(cells := table[_find(table, name)])
        and not columns.looks_like_dates(cells)
    ]
    return tuple(candidates) if len(candidates) == 1 else ()


def _date_columns(
    table: pd.DataFrame, free: list[str], given: Names, find_time: bool, note: Note
) -> list[str]:
    """Without numbers that only look like 202401, where the time is to be had elsewhere."""
    dates = [name for name in free if columns.looks_like_dates(table[name])]
    doubtful = [
        name
        for name in dates
        if not _MONTH_NAME.search(name) and columns.looks_like_numeric_months(table[name])
    ]
    if not doubtful:
        return dates
    sure = [name for name in dates if name not in doubtful]
    numbers = [name for name in free if name not in dates and columns.looks_numeric(table[name])]
    clocks = [
        name
        for name in numbers
        if name.casefold() in _TIME_NAMES and _runs_one_way(table, name, given.subjects)
    ]
    if sure or given.times or (not find_time and not numbers):
        return sure
    if clocks and not given.values and numbers == clocks:
        note(
            f"column {doubtful[0]!r} is read as numbers. If it holds months, name it with --time "
            "(time= in Python)."
        )
        return sure
    note(
        f"column {doubtful[0]!r} is read as months, such as {table[doubtful[0]].iloc[0]!r}. If it "
        "holds the values, name it with --value (value= in Python)."
    )
    return dates


def choose_columns(
    table: pd.DataFrame, given: Names, note: Note, *, find_time: bool, states: bool
) -> Names:
    """The given names as the table spells them, and those that it leaves no doubt about."""
    times, values, subjects, covariates, entries = (
        tuple(_find(table, name, note) for name in names) for names in given
    )
    if states and not values:
        values = _state_column(table, (*times, *subjects, *covariates, *entries))
    named, time = [*times, *values, *subjects, *entries], next(iter(times), None)
    if len(named) != len(set(named)):
        raise ValueError("time, value, subject and entries must be different columns.")
    for place, name in enumerate(covariates):  # the time or the subject may be one, if it is named
        if name in values:
            raise ValueError(f"value and covariates must be different columns, but share {name!r}.")
        if name in covariates[:place]:
            raise ValueError(f"column {name!r} is named twice among the covariates.")
    if values and (time is not None or not find_time):
        return Names(times, values, subjects, covariates, entries)

    named += covariates
    others = {name: table[_find(table, name)] for name in table.columns if name not in named}
    dates = _date_columns(table, list(others), Names(times, values, subjects), find_time, note)
    numbers = [
        name for name, cells in others.items() if name not in dates and columns.looks_numeric(cells)
    ]
    with_unit = [
        name
        for name, cells in others.items()
        if name not in (*dates, *numbers) and usual_unit(cells)
    ]
    # Plain numbers come first: beside them, a column such as 4.1% is mostly their change.
    lacks_time = find_time and time is None and not dates
    plain = [name for name in numbers if lacks_time or name.casefold() not in _TIME_NAMES]
    if len(plain) < lacks_time + (not values):
        numbers = [name for name in others if name in numbers or name in with_unit]
    if find_time and time is None:
        candidates = dates or [name for name in numbers if name.casefold() in _TIME_NAMES]
        if not candidates:  # with less of a name to go by, it must run one way
            likely = [name for name in numbers if _LOOSE_TIME_NAME.fullmatch(name)]
            likely = likely or (numbers[:1] if len(numbers) == (1 if values else 2) else [])
            candidates = [name for name in likely if _runs_one_way(table, name, subjects)]
        if not values and _is_square(table):
            raise ValueError(
                "this is a matrix of transition counts. Fit it with --model chain, or read it with "
                "jb.read_transition_counts."
            )
        if len(candidates) != 1:
            raise ValueError(
                f"cannot tell which of the columns {listed(table.columns)} is the time. Name it "
                "with --time, or space the rows evenly with --dt (time= or dt= in Python)."
            )
        times = (time := candidates[0],)
    if not values:
        candidates = [name for name in numbers if name != time]
        if len(candidates) > 1:
            candidates = [name for name in candidates if name.casefold() not in _TIME_NAMES]
        if not candidates and len(others) == 1 + (time in others):
            # The only column that is left: its own error says more than a list of names.
            rest = [name for name in others if name != time]
            candidates = [name for name in rest if not columns.looks_like_labels(others[name])]
        if len(candidates) != 1:
            raise ValueError(
                f"cannot tell which of the columns {listed(table.columns)} holds the values; those "
                f"with numbers are {listed(candidates)}. Name it with --value (value= in Python)."
            )
        values = (candidates[0],)
        if unused := [name for name in with_unit if name not in (time, *values)]:
            note(
                f"the values are those of column {values[0]!r}, and not of {listed(unused)}. To "
                "choose, name the column with --value (value= in Python)."
            )
    return Names(times, values, subjects, covariates, entries)


def clock_columns(table: pd.DataFrame, names: Names) -> list[str]:
    """Those not chosen that hold several times of day."""
    tops = ((name, first_present(cells)) for name, cells in table.head(2000).items())
    chosen = sum(names, ())
    return [
        name
        for name, top in tops
        if name not in chosen and top.nunique() > 1 and top.str.match(CLOCK).all()
    ]


def _is_square(table: pd.DataFrame) -> bool:
    """Whether the rows begin with the names of the columns."""
    return 1 < len(table) < len(table.columns) and set(table.iloc[:, 0]) <= set(table.columns[1:])


def _runs_one_way(table: pd.DataFrame, name: str, subjects: tuple[str, ...]) -> bool:
    top = table.head(10_000)
    numbers = pd.to_numeric(
        top[name].astype(object).map(lambda cell: bare(cell, words=True).replace(",", ".")),
        errors="coerce",
    ).dropna()
    steps = (numbers.groupby([top[own] for own in subjects]) if subjects else numbers).diff()
    return not ((steps > 0).any() and (steps < 0).any())
