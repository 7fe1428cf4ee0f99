"""Matching a name that the user typed with those of a file's columns or sheets."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

OTHER_NAMES = "other names"
"""The key in a table's `attrs` for the further names of its columns, from a header of many rows."""


def without_case(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def _letters(name: str) -> str:
    """Without accents, spaces and punctuation, unless they part two digits, as in 1.5."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())
    spaced = re.sub(r"(?:[^\w+]|_)+", " ", text)
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced) or name


def matching(
    name: str, known: Iterable[str], others: Mapping[str, Iterable[str]] | None = None
) -> list[str]:
    """The known names that fit in the strictest way in which any does."""
    names = list(known)
    for spell in (str, without_case, _letters):
        fits = [own for own in names if spell(own) == spell(name)]
        fits = fits or [
            own for own in names if spell(name) in map(spell, (others or {}).get(own, ()))
        ]
        if fits:
            return fits
    return []


def reshape_hint(names: Iterable[str], is_sure: bool = False) -> str:
    """A sentence for an error, if several names differ only in a number, as those of visits do."""
    stems = [re.sub(r"\d+", "0", name) for name in names]
    if not is_sure and len(set(stems)) == len(stems):
        return ""
    return (
        " If the file has a column for each visit, reshape it to a row for each subject and time, "
        "as pandas.melt and R's pivot_longer do."
    )
