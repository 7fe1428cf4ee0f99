"""A matrix of transition counts in a file."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxbridge.core.limits import MOST_STATES, check_states
from jaxbridge.data import columns
from jaxbridge.data.cells import IF_MISSING
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.labels import in_a_row, positions
from jaxbridge.data.table import read_rows
from jaxbridge.data.text import STRINGS, Row


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The labels of the columns, and the rows below them. R leaves the corner cell out."""
    width = max((_filled_width(row) for _, row in rows), default=0)
    for index, (_, row) in enumerate(rows):
        if sum(map(bool, row)) >= max(width - 1, 2):
            return row[: _filled_width(row)][1 - width :], rows[index + 1 :]
    return [], []


def _filled_width(row: list[str]) -> int:
    return max(position for position, cell in enumerate(row, start=1) if cell)


def holds_counts(path: Path, sheet: str | None = None) -> bool:
    """Whether most rows begin with the name of a column, as no table of observations does."""
    names, body = _header_and_body(read_rows(path, sheet, MOST_STATES)[0])
    named = positions((row[0] for _, row in body), names) >= 0
    return 0 < len(body) <= len(names) + 1 and bool(named.mean() > 0.5)


def read_count_table(
    path: Path, dt: float, decimal: str | None, sheet: str | None
) -> TransitionCounts:
    rows, delimiter = read_rows(path, sheet)
    names, body = _header_and_body(rows)
    if not body:
        raise ValueError(
            f"{path} has no matrix of counts, with the states as row and column names."
        )
    check_states(len(names))
    counts, seen = np.zeros((len(names), len(names))), set()
    try:
        for line, (label, *cells) in body:
            (row,) = positions([label], names)
            if row < 0 or row in seen:
                problem = "an unknown state" if row < 0 else "there twice"
                raise ValueError(
                    f"line {line}: the row {label!r} is {problem}. Each row must begin with one of "
                    f"the column names {in_a_row(names)}; leave out totals."
                )
            if len(cells) < len(names):
                raise ValueError(f"line {line}: found {len(cells)} counts for {len(names)} states.")
            seen.add(row)
        for column, name in enumerate(names, start=1):
            text = pd.Series({line: row[column] for line, row in body}, name=name, dtype=STRINGS)
            order = positions((row[0] for _, row in body), names)
            counts[order, column - 1] = columns.parse_numbers(text, delimiter, decimal)
        return TransitionCounts(counts, dt, names)
    except ValueError as error:
        raise ValueError(f"{path}: {error}".removesuffix(f" {IF_MISSING}")) from None
