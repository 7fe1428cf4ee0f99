"""What all readers of a column of strings share."""

import string
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ["", ".", "-", "--", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"]
MISSING += ["..", "–", "—", "n.a.", "\\n", "nd", "n.d.", "n/d"]
CODES = ["#NULL!", *(f".{letter}" for letter in string.ascii_letters + "_")]
"""Those of SPSS, Stata and SAS, which unlike NA are never a word."""
MISSING += [code.lower() for code in CODES]
_LONGEST = max(len(word.encode()) for word in MISSING)
_SAMPLE = 100
IF_MISSING = "If it marks a missing value, name it with --missing (missing= in Python)."

Note = Callable[[str], None]
"""Tells the user of a doubt about the file."""


class CellError(ValueError):
    """A cell that cannot be read. The message starts with its line."""

    def __init__(self, cells: pd.Series, bad: pd.Series, problem: str) -> None:
        line = bad.idxmax()
        super().__init__(f"line {line}: {cells[line]!r} in column {cells.name!r} {problem}")


def is_missing(cells: pd.Series) -> pd.Series:
    short = np.asarray(pc.binary_length(pa.array(cells, pa.large_string()))) <= _LONGEST
    short[short] = cells[short].str.lower().isin(MISSING)
    return pd.Series(short, cells.index)


def is_missing_label(cells: pd.Series) -> pd.Series:
    """Without "none" and "-", which name states without a symptom, or ND beside the like of SD."""
    found = is_missing(cells)
    short = cells[found].str.lower()
    words = ["none", "-"]
    if (short == "nd").any() and cells[~found].str.fullmatch("[A-Z]{2,3}").any():
        words.append("nd")
    found[found] = ~short.isin(words).to_numpy(bool)
    return found


def first_present(cells: pd.Series) -> pd.Series:
    """Enough cells to tell what a column holds, as Python strings."""
    top = cells.head(20 * _SAMPLE)
    if len(present := top[~is_missing(top)]) < _SAMPLE:
        present = cells[~is_missing(cells)]
    return present.head(_SAMPLE).astype(object)


def distinct(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The different cells as Python strings, each at its first line, and each cell's number."""
    codes = pd.Series(cells.factorize()[0], cells.index)
    return cells[~codes.duplicated()].astype(object), codes
