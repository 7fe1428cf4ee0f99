"""Headers of several rows, as pandas writes for columns with levels, such as field and ticker."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxbridge.data.text import Row

_MOST_ROWS = 30  # of titles and levels
_TIME_NAME = re.compile(r"t|(time|year|month|week|day|age)s?|timestamp|datum|.*date", re.I)
_LEVEL_NAME = re.compile(r"(ticker|symbol|code|series)s?", re.I)

HoldsData = Callable[[list[str]], bool]


class Stack(NamedTuple):
    names: list[str]
    others: dict[str, list[str]]  # by which a column may be asked for as well
    first: int  # the index of the first row of data


def _spread(cells: list[str]) -> list[str]:
    """A spreadsheet writes a merged cell only once."""
    spread = cells[:1]
    for cell in cells[1:]:
        spread.append(cell or spread[-1])
    return spread


def _names(levels: list[list[str]], holds_data: HoldsData) -> list[str]:
    """The first level that tells the columns apart, words before numbers, or else all that vary."""
    apart = [level for level in levels if len(set(level)) == len(level)]
    varying = [level for level in levels if len(set(level)) > 1] or levels
    if apart:
        return min(apart, key=holds_data)
    return [" ".join(parts) for parts in zip(*varying, strict=True)]


def _stack(rows: list[Row], first: int, holds_data: HoldsData) -> Stack | None:
    """If the data begin at this index."""
    last, width = rows[first - 1][1], len(rows[first][1])
    index_names = list(itertools.takewhile(bool, last))
    count, above = len(index_names), rows[: first - 1]
    if count and _LEVEL_NAME.fullmatch(last[0]) and any(last[1:]):  # the index has no name
        index_names, count, above = [""], 1, rows[:first]
    elif not 0 < count < width or any(last[count:]) or holds_data(last):
        return None

    def is_level(row: list[str]) -> bool:
        return any(row[count : count + 1]) and not holds_data(row[:count])

    heads = list(itertools.takewhile(is_level, (row for _, row in reversed(above))))[::-1]
    # Under an ordinary header, such a row is a subtitle or an observation with no values.
    if len(heads) < 2 or any(_TIME_NAME.fullmatch(cell) for row in heads for cell in row[:count]):
        return None
    if not holds_data(rows[first][1][:count]) or holds_data([row[0] for _, row in above]):
        return None
    width = max(place for row in heads for place, cell in enumerate(row, start=1) if cell)
    levels = [_spread((row + [""] * width)[count:width]) for row in heads]
    names = [index_names[0] or heads[0][0], *index_names[1:], *_names(levels, holds_data)]
    others = {
        name: [*parts, " ".join(parts)]
        for name, parts in zip(names[count:], zip(*levels, strict=True), strict=True)
    }
    return Stack(names, others | {names[0]: [row[0] for row in heads]}, first)


def find_stack(rows: list[Row], holds_data: HoldsData) -> Stack | None:
    """Below the levels, pandas writes a row with only the name of the index, such as `Date`."""
    stacks = (_stack(rows, first, holds_data) for first in range(2, min(len(rows), _MOST_ROWS)))
    return next(filter(None, stacks), None)
