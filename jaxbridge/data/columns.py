"""Columns of strings as numbers or dates. What could be read in two ways is an error."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxbridge.data.table import MONTH

_MISSING = {"", ".", "-", "--", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"}
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in ".,"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DATE = rf"\d+[-/.]\w+[-/.]\d+.*|\d{{4}}(?:-\d\d|-?q\d)|\d\d?/\d{{4}}|.*(?:{MONTH}).*\d\d.*"


class CellError(ValueError):
    """A cell that cannot be read. The message starts with its line."""

    def __init__(self, cells: pd.Series, bad: pd.Series, problem: str) -> None:
        line = bad.idxmax()
        super().__init__(f"line {line}: {cells[line]!r} in column {cells.name!r} {problem}")


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.str.lower().isin(_MISSING)


def is_missing_label(cells: pd.Series) -> pd.Series:
    """Without "none" and "-", which are common names for the state without a symptom."""
    return is_missing(cells) & ~cells.str.lower().isin({"none", "-"})


def looks_like_labels(cells: pd.Series) -> bool:
    """Whether the cells are words for the most part, and not numbers with a unit."""
    present = cells[~is_missing(cells)].head(500)
    worded = present.str.contains(r"[^\W\d_]") & ~present.str.match(r"[-+−]?\W?\d")
    return len(present) > 0 and worded.mean() > 0.5


def _plain(cells: pd.Series) -> pd.Series:
    """With ASCII digits, a leading minus for a negative, and no spaces between thousands."""
    text = cells.str.normalize("NFKC").str.replace("−", "-")
    text = text.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", regex=True)
    return text.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)


def looks_numeric(cells: pd.Series) -> bool:
    """Whether most cells that are present are numbers; a stray word then gets its own error."""
    present = _plain(cells[~is_missing(cells)].head(500))
    return (
        len(present) > 0
        and present.str.replace(",", "").str.replace(".", "").str.fullmatch(_NUMBER).mean() > 0.5
        and not _dotted_dates(present)
    )


def _dotted_dates(cells: pd.Series) -> bool:
    return bool(cells.str.fullmatch(r"\d{1,4}\.\d{1,2}\.\d{1,4}").mean() > 0.5)


def _decimal_mark(cells: pd.Series, delimiter: str) -> str:
    marked = {mark: cells.str.contains(mark, regex=False) for mark in ".,"}
    if (both := marked["."] & marked[","]).any():
        return max(".,", key=cells[both].iloc[0].rfind)
    groups = {
        mark: marked[mark].any() and cells[marked[mark]].str.fullmatch(_GROUPED[mark]).all()
        for mark in ".,"
    }
    if marked["."].any() and marked[","].any():
        return max(".,", key=lambda mark: (not groups[mark], marked[mark].sum()))
    mark = "," if marked[","].any() else "."
    if groups[mark] and (mark == "," or (delimiter == ";" and not marked["."].all())):
        raise CellError(
            cells,
            marked[mark],
            f"may have {mark!r} as its decimal mark or between thousands. Name the decimal mark "
            "with --decimal, or decimal= in Python.",
        )
    return mark


def parse_numbers(cells: pd.Series, delimiter: str, decimal: str | None) -> np.ndarray:
    """The cells, none of which is missing, as floats."""
    text = _plain(cells)
    decimal = decimal or _decimal_mark(text, delimiter)
    grouping = "," if decimal == "." else "."
    grouped = text.str.fullmatch(rf"{_GROUPED[grouping]}(?:{re.escape(decimal)}\d*)?")
    text = text.where(~grouped, text.str.replace(grouping, "", regex=False))
    bad = text.str.contains(grouping, regex=False)
    text = text.str.replace(decimal, ".", regex=False)
    if (bad := bad | ~text.str.fullmatch(_NUMBER)).any():
        raise CellError(cells, bad, "is not a number.")
    numbers = text.astype(float)
    if np.isinf(numbers).any():
        raise CellError(cells, np.isinf(numbers), "is too large.")
    return numbers.to_numpy()


def _to_dates(cells: pd.Series, pattern: str) -> pd.Series:
    return pd.to_datetime(cells, format=pattern, errors="coerce", utc=True).dt.tz_localize(None)


def _readings(cells: pd.Series, day_first: bool | None) -> list[pd.Series]:
    """The column as dates, under each format that its first cell allows."""
    first = cells.iloc[0]
    if re.fullmatch(r"\d{4}-?Q[1-4]", first, re.IGNORECASE):
        months = cells.str.replace(
            r"(?i)-?Q([1-4])$", lambda match: f"-{3 * int(match[1]) - 2:02}", regex=True
        )
        return [_to_dates(months, "%Y-%m")]
    if re.match(r"\d{4}", first):
        return [
            _to_dates(cells.str.replace(r"^(\d{4})[./](\d+)[./]", r"\1-\2-", regex=True), "ISO8601")
        ]
    if re.search(r"[A-Za-z]{3}", first.replace("UTC", "")):  # a month's name leaves no doubt
        return [_to_dates(cells.where(cells.str.contains(r"\d{4}")), "mixed")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the order of day and month, which is settled here
        patterns = {guess_datetime_format(first, dayfirst=order) for order in (False, True)}
    return [
        _to_dates(cells, pattern)
        for pattern in sorted(filter(None, patterns))
        if day_first is None or "%d" not in pattern or pattern.startswith("%d") == day_first
    ]


def is_compact_date(cells: pd.Series) -> bool:
    """Whether all cells are dates like 20240131, which would also pass for numbers."""
    return bool(
        cells.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])").all()
    )


def looks_like_dates(cells: pd.Series) -> bool:
    present = cells[~is_missing(cells)].head(500)
    if len(present) == 0 or looks_numeric(present):
        return len(present) > 0 and is_compact_date(present)
    return bool(present.str.fullmatch(_DATE, case=False).mean() > 0.5)


def parse_dates(cells: pd.Series, day_first: bool | None) -> np.ndarray:
    """The cells, none of which is missing, as NumPy dates in UTC."""
    readings = _readings(cells, day_first)
    complete = [dates for dates in readings if dates.notna().all()]
    if not complete:
        best = max(readings, key=pd.Series.count, default=cells.map(lambda _: None))
        raise CellError(
            cells, best.isna(), "is not a date with a four-digit year, written like the others."
        )
    if (differs := complete[0] != complete[-1]).any():
        raise CellError(
            cells,
            differs,
            "may have the day or the month first. Settle it with --day-first or --month-first, or "
            "day_first= in Python.",
        )
    return complete[0].to_numpy()
