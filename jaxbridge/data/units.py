"""Numbers that are written with a unit, such as $3,207.39, 4.1% or 12 kg."""

import re

import pandas as pd

from jaxbridge.data.cells import IF_MISSING, CellError, Note, first_present

_SPACE = "[ \u00a0\u2009\u202f]*"
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
_MONEY = "[A-Z]{0,2}[$¢-¥\u20a0-\u20c0＄￥]"
_SIGNS = f"{_MONEY}|[%％‰°]"
_WORD = r"°?[^\W\d_]{1,8}[²³]?(?:/[^\W\d_]{1,8}[²³]?)?"
_FIGURES = r"[-+−(]?[.,]?\d(?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?[-)]?"


def _forms(before: str, after: str, figures: str) -> tuple[str, str]:
    """Patterns of three groups, of which the second is the unit. A sign may stand outside it."""
    return (
        rf"^([-+−(]?){_SPACE}({before}){_SPACE}({figures})$",
        rf"^({figures}){_SPACE}({after})([-)]?)$",
    )


_ANY_UNIT = _forms(f"{_MONEY}|%|{_CODES}", f"{_SIGNS}|{_WORD}", _FIGURES)
_SIGN_ONLY = _forms(f"{_MONEY}|%|{_CODES}", f"{_SIGNS}|{_CODES}", _FIGURES)


def _parts(text: str, forms: tuple[str, str]) -> tuple[str, str | None]:
    match = re.match(forms[0], text) or re.match(forms[1], text)
    return (match[1] + match[3], match[2]) if match else (text, None)


def bare(text: str, *, words: bool = False) -> str:
    """Without its sign of money or percent, or any unit if `words`. Other text stays as it is."""
    number, unit = _parts(text.strip(), _ANY_UNIT if words else _SIGN_ONLY)
    return text if unit is None else number


def usual_unit(cells: pd.Series) -> str | None:
    """The one that most of the first cells have."""
    units = first_present(cells).map(lambda cell: _parts(cell, _ANY_UNIT)[1])
    counts = units.value_counts()
    return counts.idxmax() if len(counts) and 2 * counts.max() > len(units) else None


def without_unit(cells: pd.Series, note: Note) -> pd.Series:
    """The cells, none of which is missing. If most have a unit, then all must have that one."""
    if (unit := usual_unit(cells)) is None:
        return cells
    forms = _forms(re.escape(unit), re.escape(unit), r"[-+−(]?[.,]?\d(?:.*\d)?[-)]?")
    before, after = (cells.str.match(form) for form in forms)
    if (other := ~(before | after)).any():
        raise CellError(
            cells,
            other,
            f"is not a number with {unit!r}, as most are. Write them all in one unit. {IF_MISSING}",
        )
    numbers = cells.copy()
    for form, found in zip(forms, (before, after & ~before), strict=True):
        numbers[found] = cells[found].str.replace(form, r"\1\3", regex=True)
    note(
        f"column {cells.name!r} is read as typed, without its {unit!r}: {cells.iloc[0]!r} is "
        f"{numbers.iloc[0]}."
    )
    return numbers
