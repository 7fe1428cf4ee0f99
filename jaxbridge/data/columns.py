"""What a column of strings holds, and its numbers. What could be read in two ways is an error."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxbridge.data.cells import IF_MISSING, CellError, first_present
from jaxbridge.data.dates import is_date
from jaxbridge.data.units import bare

_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in ".,"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_YEAR, _MONTH = r"(1[6-9]|2[01])\d\d", r"(0[1-9]|1[0-2])"
# Dates such as 20240131, 202401 and 01.2024, which would also pass for numbers.
_NUMERIC_DAY = rf"{_YEAR}{_MONTH}(0[1-9]|[12]\d|3[01])(\.0|[0-2]\d([0-5]\d){{1,2}})?"
_NUMERIC_MONTHS = (rf"{_YEAR}{_MONTH}(\.0)?", rf"{_MONTH}\.{_YEAR}", rf"{_YEAR}\.({_MONTH}|1)")


def looks_like_labels(cells: pd.Series) -> bool:
    """Whether the cells are words for the most part, and not numbers with a unit."""
    present = first_present(cells).map(bare).astype(object)
    worded = present.str.contains(r"[^\W\d_]") & ~present.str.match(r"[-+−]?\W?\d")
    return len(present) > 0 and worded.mean() > 0.5


def _plain(cells: pd.Series) -> pd.Series:
    """With ASCII digits, a leading minus for a negative, and no spaces between thousands."""
    if not (odd := ~cells.str.fullmatch(r"-?[0-9.,]+(?:[eE][-+]?[0-9]+)?")).any():
        return cells
    text = cells[odd].astype(object).str.normalize("NFKC").str.replace("−", "-")
    text = text.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|^\+(?=[\d.,])", "", regex=True)
    plain = cells.copy()
    plain[odd] = text.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)
    return plain


def are_numbers(cells: pd.Series) -> pd.Series:
    """Which cells are written as numbers, whichever mark is the decimal one."""
    return _plain(cells).str.replace(",", "").str.replace(".", "").str.fullmatch(_NUMBER)


def looks_numeric(cells: pd.Series) -> bool:
    """Whether most cells that are present are numbers; a stray word then gets its own error."""
    present = _plain(first_present(cells))
    return (
        len(present) > 0
        and are_numbers(present).mean() > 0.5
        and present.str.fullmatch(r"\d{1,4}\.\d{1,2}\.\d{1,4}\.?").mean() <= 0.5
    )


def looks_like_dates(cells: pd.Series) -> bool:
    if len(present := first_present(cells)) == 0:
        return False
    if looks_numeric(present):
        # Few numbers look like a day by chance, so among these a slip gets its own error.
        return bool(present.str.fullmatch(_NUMERIC_DAY).mean() > 0.5) or any(
            present.str.fullmatch(pattern).all() for pattern in _NUMERIC_MONTHS
        )
    return bool(present.map(is_date).mean() > 0.5)


def looks_like_numeric_months(cells: pd.Series) -> bool:
    """As 202401 does, which may as well be a value."""
    present = first_present(cells)
    return any(present.str.fullmatch(pattern).all() for pattern in _NUMERIC_MONTHS)


def looks_like_short_days(cells: pd.Series) -> bool:
    """As 240131 does, which may as well be a number."""
    pattern = rf"\d\d?{_MONTH}(0[1-9]|[12]\d|3[01])(\.0)?"
    return bool(cells.str.fullmatch(pattern).all())


def _decimal_mark(cells: pd.Series, marked: dict[str, pd.Series], delimiter: str) -> str:
    if (both := marked["."] & marked[","]).any():
        return max(".,", key=cells[both].iloc[0].rfind)

    def may_group(mark: str) -> bool:
        some = cells[marked[mark]]
        return len(some) > 0 and all(
            part.str.fullmatch(_GROUPED[mark]).all() for part in (some.head(100), some)
        )

    if marked["."].any() and marked[","].any():
        return max(".,", key=lambda mark: (not may_group(mark), marked[mark].sum()))
    mark = "," if marked[","].any() else "."
    if (mark == "," or (delimiter in ";\t" and not marked["."].all())) and may_group(mark):
        raise CellError(
            cells,
            marked[mark],
            f"may have {mark!r} as its decimal mark or between thousands. Name the decimal mark "
            "with --decimal, or decimal= in Python.",
        )
    return mark


def _floats(text: pd.Series) -> np.ndarray | None:
    """None unless all are finite numbers as a program writes them."""
    strings = pa.array(text, pa.large_string())
    try:
        strings[:100].cast(pa.float64())  # to fail on all of them would be slow
        numbers = np.asarray(strings.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _usual_floats(cells: pd.Series, decimal: str | None) -> np.ndarray | None:
    """The quick way, for a column with one mark that its first cells show to be the decimal one."""
    top = cells.head(100)
    mark = "," if top.str.contains(",", regex=False).any() else "."
    if (
        decimal not in (None, mark)
        or top[top.str.contains(mark, regex=False)].str.fullmatch(_GROUPED[mark]).all()
    ):
        return None
    if mark == ",":
        if cells.str.contains(".", regex=False).any():
            return None
        cells = cells.str.replace(",", ".", regex=False)
    return _floats(cells)


def parse_numbers(cells: pd.Series, delimiter: str, decimal: str | None) -> np.ndarray:
    """The cells, none of which is missing, as floats."""
    is_plain = delimiter != ";" and decimal != ","  # a point can then only be a decimal mark
    if is_plain and delimiter == "\t":  # unless it is in some cells only, as in 999 and 1.234
        is_plain = cells.str.contains(".", regex=False).nunique() == 1
    if (numbers := _floats(cells) if is_plain else None) is not None:
        return numbers
    if (numbers := _usual_floats(cells, decimal)) is not None:
        return numbers
    text = _plain(cells)
    marked = {mark: text.str.contains(mark, regex=False) for mark in ".,"}
    decimal = decimal or _decimal_mark(text, marked, delimiter)
    grouping = "," if decimal == "." else "."
    if marked[grouping].any():
        grouped = text.str.fullmatch(rf"{_GROUPED[grouping]}(?:{re.escape(decimal)}\d*)?")
        text = text.str.replace(grouping, "", regex=False).where(grouped | ~marked[grouping], "?")
    if decimal != ".":
        text = text.str.replace(decimal, ".", regex=False)
    if (numbers := _floats(text)) is not None:
        return numbers
    if (bad := ~text.str.fullmatch(_NUMBER)).any():
        raise CellError(cells, bad, f"is not a number. {IF_MISSING}")
    raise CellError(cells, ~np.isfinite(text.astype(object).astype(float)), "is too large.")
