"""A file as a table of strings, however it was saved."""

import itertools
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxbridge.core.limits import MOST_FILE_BYTES
from jaxbridge.data import headers
from jaxbridge.data.cells import MISSING, Note
from jaxbridge.data.dates import is_date
from jaxbridge.data.names import OTHER_NAMES, reshape_hint
from jaxbridge.data.sheets import Workbook, read_parquet
from jaxbridge.data.stacked import find_stack
from jaxbridge.data.text import STRINGS, Row, Text, usual_width
from jaxbridge.data.units import bare

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_TOP_ROWS = 1000  # in which the header is looked for
_MOST_NOTES = 20
_FIGURES = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/+\-tze]*", re.IGNORECASE)
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_TIME_NAME = re.compile(r"t|time([ _]?(stamp|period))?|datum|(\w+_)?date", re.IGNORECASE)


def _holds_data(row: list[str]) -> bool:
    return any(_FIGURES.fullmatch(cell) or is_date(cell) for cell in row)


def _open(
    path: Path, sheet: str | None, decimal: str | None = None
) -> Text | Workbook | pd.DataFrame:
    """The content says what a file is, whatever its name."""
    try:
        if (size := path.stat().st_size) > MOST_FILE_BYTES:
            raise ValueError(
                f"{path} has {size / 1e9:.1f} GB, and the limit is {MOST_FILE_BYTES / 1e9:g} GB. "
                "Save only the columns that are needed, or split it by subject or by period."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith(_WORKBOOKS):
        return Workbook(path, raw, sheet, _holds_data)
    if sheet is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    if raw.startswith(_COMPRESSED):
        raise ValueError(f"{path} is compressed. Unpack it first.")
    return read_parquet(path, raw) if raw.startswith(b"PAR1\x15") else Text(path, raw, decimal)


def read_rows(path: Path, sheet: str | None, most: int | None = None) -> tuple[list[Row], str]:
    """The first rows that hold something, or all, and the delimiter."""
    source = _open(path, sheet)
    if not isinstance(source, pd.DataFrame):
        return source.rows(most), source.delimiter
    return [(0, list(source.columns)), *enumerate(source[:most].to_numpy().tolist(), 1)], ","


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _below_notes(rows: list[Row], first: int, filled: int) -> int:
    """Where the data begin, past any notes with a datum, such as `Exported,2024-01-31`."""
    if any(_filled(row) >= filled for _, row in rows[:first]):  # the header came before it
        return first
    for index, (_, row) in enumerate(rows[first : len(rows) - 2][:_MOST_NOTES], start=first):
        if _holds_data(row[:1]) and _filled(row) > 1:
            break
        named = sum(cell.lower() not in MISSING for cell in row)
        if named >= max(filled, 2) and not _holds_data(row) and _holds_data(rows[index + 1][1]):
            return index + 1
    return first


def _below_metadata(rows: list[Row], first: int) -> int:
    """Where the dates begin, past labelled rows such as `Decimals,2`, which central banks write."""
    labels = [row[0] for _, row in rows[first:][: 2 * _MOST_NOTES]]
    words = list(itertools.takewhile(lambda label: not re.search(r"\d", label), labels))
    dates = {label for label in labels if is_date(label) or _YEAR.fullmatch(label)}
    # The names of subjects repeat, and a row of data with no date must get its error.
    is_labelled = len(set(words)) == len(words) and labels[0].lower() not in MISSING
    is_dated = len(dates) > max(1, (len(labels) - len(words)) / 2)
    return first + len(words) if first and is_labelled and is_dated else first


def _has_numbers_as_names(row: list[str]) -> bool:
    """As in `date,10`, or in `,0`, which is how pandas saves a series that has no name."""
    return row == ["", *map(str, range(len(row) - 1))] or bool(_TIME_NAME.fullmatch(row[0]))


def _likeliest_header(above: list[Row], filled: int) -> Row:
    """The fullest row of words: a title mostly has fewer cells, and a row of units no more.

    A title with commas may be as full, but names no time, or is set apart by an empty line.
    """

    def merit(index: int) -> tuple[bool, bool, int]:
        line, row = above[index]
        count = _filled(row) + (len(row) == filled and not row[0])  # the index may have no name
        is_near = above[-1][0] - line == len(above) - 1 - index
        is_full = count >= filled
        return is_full and any(map(_TIME_NAME.fullmatch, row)), is_full and is_near, count

    worded = [index for index, (_, row) in enumerate(above) if not _holds_data(row)]
    return above[max(worded, key=merit)] if worded else (0, [])


def _without_units(rows: list[Row]) -> list[Row]:
    """Only if most rows of data need it, since a name may look like 5% or 10y too."""
    if 2 * (count := sum(_holds_data(row) for _, row in rows[-50:])) > len(rows[-50:]):
        return rows
    plain = [(line, [bare(cell, words=True) for cell in row]) for line, row in rows]
    return plain if sum(_holds_data(row) for _, row in plain[-50:]) > 2 * count else rows


def _header_and_start(
    source: Text | Workbook, rows: list[Row], note: Note
) -> tuple[Row, int] | None:
    """The names, which are empty if there are none, and the index of the first row of data."""
    rows = _without_units(rows)
    first = next((index for index, (_, row) in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        return None
    filled = usual_width([(line, list(filter(None, row))) for line, row in rows[first:]])[0]
    first = _below_metadata(rows, _below_notes(rows, first, filled))
    line, header = _likeliest_header(rows[:first], filled)
    if _filled(header) < filled and first + 1 < len(rows) and _has_numbers_as_names(rows[first][1]):
        return rows[first], first + 1
    has_commas = isinstance(source, Text) and source.delimiter == ","
    if isinstance(source, Text) and first and line == rows[first - 1][0]:
        if headers.has_row_names(source, (line, header), rows[first:], note):
            return (line, ["", *header]), first
        if has_commas and headers.is_cut_short((line, header), rows[first:]):
            return (line, header), first
    if 2 * _filled(header) <= filled and not (len(header) == filled and header[-1]):
        width = usual_width(rows[first:])[0]
        if isinstance(source, Text) and (found := source.commented_header(rows[first][0], width)):
            return found, first
        if headers.is_default_header(rows[first:], note):
            return rows[first], first + 1
        if has_commas:
            headers.mention_commas(rows[first:], note)
        line, header = rows[first][0], [""] * width
    return (line, header), first


def _check_quotes(path: Path, rows: list[Row], first_line: int, delimiter: str, width: int) -> None:
    """Raises where a stray quote has made whole rows a part of one cell."""
    for last_line, row in rows:
        for cell in (cell for cell in row if "\n" in cell):
            opening, *rest = cell.split("\n")
            inner = (text.split(delimiter) for text in rest)
            if any(len(cells) >= width and _holds_data(cells) for cells in inner):
                raise ValueError(
                    f"{path}, line {first_line}: the quote before {opening!r} is not closed on its "
                    "line, and so takes in the rows below. Remove it, or close it."
                )
        first_line = last_line + 1


def _body(path: Path, source: Text | Workbook, top: list[Row], width: int) -> pd.DataFrame:
    """The cells from the last row of `top` on."""
    first_line, first_row = top[-1]
    is_simple = "\n" not in "".join(first_row)  # a row has the number of its last line
    cells = source.regular_body(first_line, width) if isinstance(source, Text) else None
    if is_simple and cells is not None:
        return cells
    rows = [(line, row) for line, row in source.rows() if line >= first_line]
    if isinstance(source, Text):
        _check_quotes(path, rows, top[-2][0] + 1 if len(top) > 1 else 1, source.delimiter, width)
    has_commas = isinstance(source, Text) and source.delimiter == ","
    shortest = max(width, min(len(row) for _, row in rows))  # all may end in a spare delimiter
    for line, row in rows:
        is_split = has_commas and len(row) > shortest and headers.has_split_number(row)
        if is_split or any(row[width:]):
            raise ValueError(
                f"{path}, line {line}: found {len(row)} cells where {width} were expected: "
                f"{source.delimiter.join(row)!r}. Quote any cell that holds the delimiter "
                f"{source.delimiter!r}."
            )
    padded = [row if len(row) == width else (row + [""] * width)[:width] for _, row in rows]
    return pd.DataFrame(padded, index=[line for line, _ in rows], dtype=STRINGS)


def _is_row_numbers(cells: pd.Series) -> bool:
    top = cells.head(_TOP_ROWS).tolist()
    return top[0] in ("0", "1") and top == [str(int(top[0]) + row) for row in range(len(top))]


def _empty_rows(source: Text | Workbook, lines: pd.Index) -> pd.Index:
    """The rows of empty cells between the first and the last of these lines."""
    span = pd.RangeIndex(lines[0], lines[-1] + 1)
    if len(span) == len(lines):
        return span[:0]
    gaps = span.difference(lines)
    return gaps.intersection(source.lines_of_empty_cells()) if isinstance(source, Text) else gaps


def read_table(
    path: Path, sheet: str | None = None, decimal: str | None = None
) -> tuple[pd.DataFrame, str, pd.Index]:
    """The cells as stripped strings by line number, the delimiter, and the lines of empty cells.

    Comments, and titles above the header, are left out. Without a header the columns are named
    "1", "2" and so on.
    """

    def note(text: str) -> None:
        logging.getLogger("jaxbridge").warning("%s: %s", path, text)

    source = _open(path, sheet, decimal)
    if isinstance(source, pd.DataFrame):
        return source, ",", source.index[:0]
    if isinstance(source, Workbook) and source.doubtful_point and decimal is None:
        line, cell = source.doubtful_point
        note(
            f"line {line}: {cell!r} is stored as text, and its point is read as a decimal mark. If "
            "it stands between thousands, store that column as numbers."
        )
    if isinstance(source, Text) and (doubt := source.doubt()):
        note(doubt)
    top = source.rows(_TOP_ROWS)
    stack = find_stack(top, _holds_data)
    found = stack and ((top[stack.first - 1][0], stack.names), stack.first)
    if (found := found or _header_and_start(source, top, note)) is None:
        raise ValueError(f"{path} has no rows of numbers.{reshape_hint(top[0][1] if top else [])}")
    (header_line, header), first = found
    cells = _body(path, source, top[: first + 1], len(header))
    skipped = {*source.comments, *(line for line, _ in top[:first])}
    if below := [line for line in skipped if line > header_line]:
        note(
            f"left out {len(below)} lines below the header, which start with # or hold no data. "
            f"The first is line {min(below)}."
        )
    if len(header) == 1 and (np.diff(cells.index) == 1).any():
        # With one column, an empty line is how a spreadsheet saves a missing value.
        lines = pd.RangeIndex(cells.index[0], cells.index[-1] + 1).difference(list(source.comments))
        cells = cells.reindex(lines, fill_value="")
    idle = [place for place, name in enumerate(header) if not name and (cells[place] == "").all()]
    if not header[0] and _filled(header) > 1 and _is_row_numbers(cells[0]):
        idle.append(0)  # as pandas and R write them
    cells = cells.drop(columns=idle)
    names = [header[place] or str(place + 1) for place in cells.columns]
    # A column also goes by what other rows above it say, and below a comment by its number.
    above = [row for line, row in top[:first] if len(row) == len(header) and line != header_line]
    above += [[str(place + 1) for place in range(len(header))]] * (header_line in source.comments)
    others = {name: [row[at] for row in above] for name, at in zip(names, cells, strict=True)}
    cells = cells.set_axis(names, axis=1)
    if stack or above:
        cells.attrs[OTHER_NAMES] = stack.others if stack else others
    return cells, source.delimiter, _empty_rows(source, cells.index)
