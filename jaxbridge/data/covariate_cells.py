"""Covariates from a file's columns of strings: numbers as they are, and words as indicators."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbridge.data import columns
from jaxbridge.data.cells import IF_MISSING, CellError, Note, distinct, is_missing, is_missing_label
from jaxbridge.data.choosing import listed
from jaxbridge.data.units import bare, usual_unit

Column = Float[np.ndarray, " rows"]
_MOST_LEVELS = 1000  # each takes a whole column of floats


def parse_covariates(
    kept: pd.DataFrame,
    sources: Mapping[str, str],
    numbers: Callable[[pd.Series], Column],
    note: Note,
) -> dict[str, Column]:
    """`sources` maps the names that the user typed, which a model will ask for, to columns."""
    covariates: dict[str, Column] = {}
    for name, source in sources.items():
        found = _parse(name, kept[source], numbers, note)
        if clashes := sorted(found.keys() & covariates.keys()):
            raise ValueError(f"two columns give the covariate {clashes[0]!r}. Rename one.")
        covariates |= found
    return covariates


def _carried(cells: pd.DataFrame, rows: pd.DataFrame, way: str = "ffill") -> pd.DataFrame:
    """With each gap filled from the subject's row before. `rows` has the subjects and times."""
    subjects = rows.sort_values("time", kind="stable")["subject"]
    filled = cells.loc[subjects.index].groupby(subjects, observed=True).transform(way)
    return filled.loc[cells.index]


def with_held_covariates(
    kept: pd.DataFrame, rows: pd.DataFrame, sources: list[str], is_blank: pd.Series
) -> pd.DataFrame:
    """A row that lacks a value need not repeat them. Before any, it takes the first."""
    cells = kept[sources]
    gaps = cells.apply(lambda own: is_missing(own) & is_blank & ~own.isin(own[~is_blank].unique()))
    filled = _carried(_carried(cells.mask(gaps), rows), rows, "bfill").fillna("")
    return kept.assign(**filled)


def with_all_covariates(
    kept: pd.DataFrame, rows: pd.DataFrame, sources: list[str], keeps_all: bool, note: Note
) -> pd.DataFrame:
    """For a panel, without the rows that lack one, or if it `keeps_all`, have had none yet.

    No interval uses those of a subject's last row, often its death, so that row stays.
    """
    missing = kept[sources].apply(is_missing_label)
    if not (lacking := missing.any(axis=1)).any():
        return kept
    earlier = _carried(kept[sources].mask(missing), rows)
    is_last = ~rows.sort_values("time", kind="stable")["subject"].duplicated(keep="last")
    stays = lacking & earlier.notna().all(axis=1) & (is_last.loc[kept.index] | keeps_all)
    dropped, named = lacking & ~stays, listed([own for own in sources if missing[own].any()])
    if dropped.any():
        note(
            f"dropped {dropped.sum()} of {len(kept)} rows, of "
            f"{rows['subject'][dropped].nunique()} subjects, which lack the covariate {named}. The "
            f"first is on line {dropped.idxmax()}."
        )
    if stays.any():
        note(f"{stays.sum()} last rows of subjects lack {named}, and keep the value before.")
    if (~dropped).sum() < 2:
        raise ValueError(f"fewer than two rows have the covariate {named}.")
    return kept.assign(**earlier)[~dropped]


def parse_entries(cells: pd.Series) -> pd.Series:
    """Which rows are marked. An empty cell is no mark."""
    words = cells.str.lower().str.replace(r"[.,]0+$", "", regex=True)
    marked = words.isin(["1", "true", "t", "yes", "y", "x"])
    if (bad := ~(marked | words.isin(["0", "false", "f", "no", "n"]) | is_missing(cells))).any():
        raise CellError(cells, bad, "must be 1 or true for an entry, and else 0, false or empty.")
    return marked


def _parse(
    name: str, cells: pd.Series, numbers: Callable[[pd.Series], Column], note: Note
) -> dict[str, Column]:
    remedy = "is missing, but the row has a value. Fill it in, or remove the row."
    if (blank := cells == "").any():
        raise CellError(cells, blank, remedy)
    # Each format spells booleans in its own way, which must not change the covariate's name.
    lower, absent = cells.str.lower(), is_missing(cells)
    is_boolean = not absent.all() and lower[~absent].isin(["true", "false"]).all()
    is_number = _are_numbers(cells)
    if not (is_boolean or _is_numeric(cells, is_number)):
        return _indicators(name, cells, note)
    if absent.any():
        raise CellError(cells, absent, remedy)
    if is_boolean:
        return {name: (lower == "true").to_numpy(float)}
    if not is_number.all():
        raise CellError(
            cells,
            ~is_number,
            "is not a number, as others are. Correct it, or if the column holds categories, start "
            f"each with a letter. {IF_MISSING}",
        )
    return {name: numbers(cells)}


def _are_numbers(cells: pd.Series) -> pd.Series:
    """A word after a number counts as a unit only if most cells share it, unlike in 1a, 1b, 2c."""
    if (found := columns.are_numbers(cells)).all():
        return found
    words = usual_unit(cells) is not None
    rest = cells[~found]
    stripped = rest.map({cell: bare(cell, words=words) for cell in rest.unique()})
    found[~found] = columns.are_numbers(stripped)
    return found


def _is_numeric(cells: pd.Series, is_number: pd.Series) -> bool:
    """Whether numbers outweigh words, by rows or by different cells. NA counts as neither."""
    if is_number.all():
        return True
    figures, rest = cells[is_number], cells[~is_number]
    amounts = (~figures.str.fullmatch(r"0\d+")).sum()  # 007 is more like a code
    by_rows = amounts >= max((~is_missing(rest)).sum(), 1)
    return bool(by_rows or figures.nunique() > rest[~is_missing_label(rest)].nunique())


def _indicators(name: str, cells: pd.Series, note: Note) -> dict[str, Column]:
    spellings, codes = distinct(cells)
    # Systems differ in whether they save é as one character or as two.
    places, levels = spellings.str.normalize("NFC").factorize(sort=True)
    if len(levels) == 1:
        raise ValueError(
            f"column {cells.name!r} holds only {levels[0]!r} in the rows that have a value, and so "
            "gives no indicator. Leave it out of the covariates."
        )
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"column {cells.name!r} holds {len(levels)} different words, such as {levels[0]!r}, "
            f"and the limit for a covariate is {_MOST_LEVELS}. Group them, or write numbers."
        )
    _mention_doubtful_levels(pd.Series(levels, name=cells.name), note)
    rows = places[codes]
    return {f"{name}={level}": (rows == k).astype(float) for k, level in enumerate(levels) if k}


def _mention_doubtful_levels(levels: pd.Series, note: Note) -> None:
    def mention(which: pd.Series, doubt: str) -> None:
        if which.any():
            shown = listed(levels[which].head(10).tolist())
            note(f"column {levels.name!r} is read as words, whose levels include {shown}. {doubt}")

    mention(is_missing_label(levels), "If that means a missing entry, fill it in.")
    mention(
        columns.are_numbers(levels.map(lambda level: bare(level, words=True)))
        | columns.looks_like_dates(levels),
        "If it holds amounts, write only numbers in it.",
    )
    stems = levels.str.normalize("NFKC").str.casefold().str.replace(r"\s|\.+$", "", regex=True)
    mention(
        stems.duplicated(keep=False), "These are told apart; if they are one, spell it one way."
    )
