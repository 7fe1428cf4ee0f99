"""A text file as a table of strings, however it was saved."""

import codecs
import collections
import csv
import io
import re
from itertools import pairwise
from pathlib import Path

import pandas as pd

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"PAR1": "a Parquet file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed",
}
# In order of preference: with semicolons or tabs about, a comma is likely to be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")
_LINES_SNIFFED = 200
MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# A number, or a date in figures or with the name of its month.
_DATUM = re.compile(rf"(?i)[-+−]?[.,]?\d[\d\s.,:/+\-tze]*|(\d+\W)?({MONTH})[a-z]*\W+\d[\d\s,:]*")

Row = tuple[int, list[str]]


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}. Save it as plain CSV.")
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) // 4:
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    # Numbers and dates are ASCII, so a wrong guess at the code page can garble only a label.
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a")
    raise ValueError(f"{path} is not a text file, or is damaged. Save it as CSV in UTF-8.")


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows that hold something, each with its line number."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row)]


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    counts = collections.Counter(len(row) for _, row in rows)
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))


def _delimiter(lines: list[str]) -> str:
    sample = [line for line in lines if line.strip()][:_LINES_SNIFFED]
    for delimiter in _DELIMITERS:
        width, count = _usual_width(_split(sample, delimiter))
        if width > 1 and 2 * count >= len(sample):
            return delimiter
    spaced = _usual_width(_split(sample, " "))[0] > 1
    return " " if spaced else ","


def read_rows(path: Path) -> tuple[list[Row], str, list[bool]]:
    """The rows that hold something, the delimiter, and for each line whether it is a comment."""
    lines = io.StringIO(_decode(path), newline=None).readlines()
    skipped = ("#", '"#', "sep=")
    is_comment = [
        line.lstrip().startswith(skipped) and not line.lstrip().startswith("#N/A") for line in lines
    ]
    lines = ["\n" if comment else line for line, comment in zip(lines, is_comment, strict=True)]
    try:
        delimiter = _delimiter(lines)
        rows = _split([line.rstrip(" \n") + "\n" for line in lines], delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not valid CSV: {error}.") from None
    return rows, delimiter, is_comment


def read_table(path: Path) -> tuple[pd.DataFrame, str]:
    """The cells as stripped strings, indexed by line number, and the delimiter.

    Comments, and titles above the header, are left out. Without a header the columns are named
    "1", "2" and so on.
    """
    rows, delimiter, is_comment = read_rows(path)

    def holds_data(row: list[str]) -> bool:
        return any(_DATUM.fullmatch(cell) for cell in row)

    first = next((index for index, (_, row) in enumerate(rows) if holds_data(row)), None)
    if first is None:
        raise ValueError(f"{path} has no rows of numbers.")
    # The header is the fullest row above the data: a title has fewer cells, a row of units no more.
    header = max((row for _, row in rows[:first]), key=lambda row: sum(map(bool, row)), default=[])
    body = rows[first:]
    filled = _usual_width([(line, [cell for cell in row if cell]) for line, row in body])[0]
    if 2 * sum(map(bool, header)) <= filled and not (len(header) == filled and header[-1]):
        header = [""] * _usual_width(body)[0]

    if len(header) == 1 and any(later[0] - earlier[0] == 1 for earlier, later in pairwise(body)):
        # With one column, an empty line is how a spreadsheet saves a missing value.
        present = dict(body)
        span = range(body[0][0], body[-1][0] + 1)
        body = [(line, present.get(line, [""])) for line in span if not is_comment[line - 1]]

    for line, row in body:
        if any(row[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: found {len(row)} cells where {len(header)} were expected: "
                f"{delimiter.join(row)!r}. Quote any cell that holds the delimiter {delimiter!r}."
            )
    cells = [(row + [""] * len(header))[: len(header)] for _, row in body]
    names = [name or str(position) for position, name in enumerate(header, start=1)]
    table = pd.DataFrame(cells, index=[line for line, _ in body], columns=names, dtype=object)
    unnamed = [
        not name and not any(row[position] for row in cells) for position, name in enumerate(header)
    ]
    return table.loc[:, [not empty for empty in unnamed]], delimiter
