"""Tables of estimates as plain text, with as many digits as their errors call for."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from jaxbridge.data.labels import escaped

_LEAST_DIGITS, _MOST_DIGITS = 5, 17  # the second tells any two floats apart
_ERRORS = ("std. error", "std. dev.")
_DIAGNOSTICS = ("effective", "R-hat")
_CELL_WIDTH = 12

Cell = str | float | np.number


def _number(value: float, error: float) -> str:
    """Five digits, or more if it takes more to reach the second digit of the error."""
    if math.isfinite(value) and value != 0 and 0 < error < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
        if digits > _LEAST_DIGITS:  # its last zeros are then known, and stay
            return f"{value:#.{min(digits, _MOST_DIGITS)}g}".removesuffix(".")
    return f"{value:.{_LEAST_DIGITS}g}"


def _cells(row: dict[str, Cell]) -> list[str]:
    numbers = {title: float(cell) for title, cell in row.items() if not isinstance(cell, str)}
    error = next((numbers[title] for title in _ERRORS if title in numbers), math.nan)
    # Heavy tails can make a standard deviation far wider than the interval.
    reach = (numbers.get("97.5%", math.nan) - numbers.get("2.5%", math.nan)) / 4
    error = min((size for size in (error, reach) if size > 0), default=math.nan)
    if reach == 0 and "std. dev." in numbers:  # it is held, and any spread is rounding
        numbers["std. dev."], error = 0.0, math.nan

    def cell(title: str) -> str:
        if title not in numbers:
            return cast(str, row[title])
        if isinstance(row.get("std. error"), str) and row["std. error"] == "fixed":
            return f"{numbers[title]:.7g}"  # as it was given, to what float32 holds
        return _number(numbers[title], math.nan if title in _ERRORS + _DIAGNOSTICS else error)

    return [cell(title) for title in row]


def format_rows(heading: str, titles: list[str], rows: Iterable[Sequence[Any]]) -> str:
    """Each row is a name, and then a number or a word under each title."""
    table = [[heading, *titles]]
    for name, *cells in rows:
        table.append([escaped(name), *_cells(dict(zip(titles, cells, strict=True)))])
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    widths = [max(_CELL_WIDTH, width + 1) for width in widths]
    lines = (name.ljust(first) + "".join(map(str.rjust, cells, widths)) for name, *cells in table)
    return "\n".join(line.rstrip() for line in lines)
