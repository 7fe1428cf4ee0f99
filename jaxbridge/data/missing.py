"""The codes that programs and people write in place of a value."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxbridge.data.cells import CODES, CellError, Note, is_missing_label
from jaxbridge.data.choosing import Names
from jaxbridge.data.columns import are_numbers
from jaxbridge.data.labels import as_number

_NINES = [float(f"{'9' * a}.{'9' * b}") for a, b in itertools.product(range(1, 11), range(5))]
_LONG = [code for code in _NINES if code > 9.9 and code != 99]
_LONG += [7777, 8888, 9997, 9998, 32767, 65535, 2**31 - 1]
_SURE = [*_LONG, *np.negative(_LONG), -99, -777, -888, -998, -999.25, -(2**15), -(2**31)]
_DOUBTFUL = [99, -1, -9, -9.9]  # which are also ordinary numbers
_HUGE = 1e20  # from here on, the fill values of NetCDF and of rasters
_MANY = 10  # different values, beside which a doubtful code is no category


def without_codes(
    table: pd.DataFrame, names: Names, codes: list[str], numbers: Callable[[pd.Series], np.ndarray]
) -> pd.DataFrame:
    """With empty cells in their place. A subject or a time may well be 99, and so stays."""
    table = table.copy(deep=False)
    for name in {*names.values, *names.covariates, *names.subjects, *names.times}:
        cells, is_place = table[name], name in (*names.subjects, *names.times)
        given = [] if name in names.subjects else codes
        given = [code for code in given if not (is_place and as_number(code) > -99)]
        if not given and name not in (*names.covariates, *names.subjects):
            continue  # `is_missing` knows all the codes
        found = cells.isin(CODES + given)
        if name in names.covariates and (undetermined := cells == "ND").any():
            found |= undetermined & is_missing_label(cells)
        if amounts := [number for number in map(as_number, given) if not np.isnan(number)]:
            with contextlib.suppress(CellError):  # which the column's own reading will raise
                figures = cells[~found & are_numbers(cells)]
                found[figures.index] = np.isin(numbers(figures), amounts)
        table[name] = cells.mask(found, "") if found.any() else cells
    return table


def without_placeholders(table: pd.DataFrame, names: Names, note: Note) -> pd.DataFrame:
    """In NONMEM's layout, the rows of doses and the like have a 0 where nothing was measured."""
    known = {name.upper().lstrip("#"): name for name in table.columns.drop_duplicates(keep=False)}

    def is_set(name: str) -> pd.Series:
        return table[name].str.contains("[1-9]") if name in table else pd.Series(False, table.index)

    if "DV" in known and names.values == (known["DV"],):
        table = _of_one_kind(table, known, names, note)
    flags = [known[name] for name in ("MDV", "EVID") if name in known]
    doses = known.get("AMT", "") if "DV" in known and not flags else ""
    if not (flags or doses):
        return table
    if "EVID" in known and names.times:
        subjects = table[list(names.subjects)].assign(**{" ": 0})
        if (resets := table[known["EVID"]].isin(["3", "4"]) & subjects.duplicated()).any():
            raise CellError(
                table[known["EVID"]],
                resets,
                "starts the process anew. Number the occasions in a column, and name that as a "
                "subject too.",
            )
    for name in names.values:
        is_response = "DV" in name.upper() or "DV" not in known
        marked = np.any([is_set(flag) for flag in flags or [doses]], axis=0) & (table[name] != "")
        if not (is_response and flags):
            marked &= table[name].str.fullmatch(r"0+([.,]0*)?")
        if marked.any() and name.upper() not in ("AMT", "RATE"):
            cause = " or ".join(map(repr, flags or [doses]))
            note(f"{marked.sum()} values of {name!r} are taken as missing, as {cause} is not 0.")
            table = table.assign(**{name: table[name].mask(marked, "")})
    return table


def _of_one_kind(
    table: pd.DataFrame, known: dict[str, str], names: Names, note: Note
) -> pd.DataFrame:
    """Without the rows that NONMEM is told to ignore. Values of two kinds are refused."""
    used = {*names.times, *names.subjects, *names.covariates}
    unused = {key: name for key, name in known.items() if name not in used}
    if names.times and unused.get("C") == table.columns[0]:
        marks = table[unused["C"]]
        if (ignored := marks == "C").any() and marks.isin(["C", "", ".", "0"]).all():
            note(f"left out {ignored.sum()} rows that are marked C, as NONMEM's IGNORE=C does.")
            table = table[~ignored]
    measured = table[known["DV"]].str.contains("[1-9]")
    for cells in (table[unused[key]] for key in ("DVID", "CMT", "YTYPE") if key in unused):
        if (kinds := cells[measured & ~cells.isin(CODES)]).nunique() > 1:
            raise CellError(
                cells,
                cells.isin(kinds[kinds != kinds.iloc[0]]) & measured,
                "marks a value of another quantity. Give each quantity a column or a file of its "
                "own, or name this column as a covariate.",
            )
    for cells in (table[unused[key]] for key in ("CENS", "BLQ", "BQL") if key in unused):
        censored = cells.str.contains("[1-9]") & ~table[known["DV"]].isin(CODES)
        if "MDV" in known:
            censored &= ~table[known["MDV"]].str.contains("[1-9]")
        if censored.any():
            raise CellError(
                cells,
                censored,
                "marks a value as censored, so it was not measured. Name this column as a "
                "covariate, for a model whose log_observation reads it.",
            )
    return table


def check_for_codes(
    numbers: pd.Series, cells: pd.Series, note: Note, is_settled: bool, is_last: pd.Series | None
) -> None:
    """Raises for a number such as −9999 that lies far outside the others, unless `is_settled`.

    A positive one that only ever `is_last` of its subject is rather a code for death.
    """
    for code in (numbers.min(), numbers.max()):
        if not ((is_sure := code in _SURE or abs(code) >= _HUGE) or code in _DOUBTFUL):
            continue
        others = numbers[~numbers.isin([code, *_SURE]) & (numbers.abs() < _HUGE)]
        gap = others.min() - code if code < 0 else code - others.max()
        if is_sure:
            is_far = gap > max(others.std(ddof=0), abs(code) / 4) or code < 0 <= others.min()
        else:
            is_far = gap > 3 * (others.max() - others.min()) > 0
        found = numbers == code
        if not (is_far and are_numbers(cells.loc[[found.idxmax()]]).all()):  # a code has no unit
            continue
        ends = code > 0 and is_last is not None and found.sum() > 1 and is_last[found].all()
        doubt = CellError(
            cells,
            found,
            "lies far outside the other values, like a code for a missing one. If it is, pass "
            f"--missing {code:.15g} (missing=[{code:.15g}] in Python)",
        )
        if not (is_settled or ends) and (is_sure or others.nunique() >= _MANY):
            raise ValueError(f'{doubt}, and if not, --missing "" (missing=[]).')
        note(f"{doubt}.")
