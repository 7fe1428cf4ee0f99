"""The cells of a text file, whatever its encoding and its delimiter."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxbridge.core.limits import check_rows

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference: with semicolons or tabs about, a comma is likely to be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")
_LINES_SNIFFED = 200
_COMMENT = re.compile(r'^[^\S\n]*(?:"?#(?!N/A)|"?sep=).*', re.MULTILINE)
STRINGS = pd.StringDtype("pyarrow")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def _decode(path: Path, raw: bytes) -> str:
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
            return text.rstrip("\x1a").lstrip("\ufeff")
    raise ValueError(f"{path} is not a text file, or is damaged. Save it as CSV in UTF-8.")


def usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    counts = collections.Counter(len(row) for _, row in rows)
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))


class Text:
    """A decoded file, in which comments have become empty lines."""

    def __init__(self, path: Path, raw: bytes) -> None:
        text = _decode(path, raw)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        check_rows(text.count("\n") - 1, str(path))
        self.path, self.comments = path, set[int]()
        # Comments are mostly at the top, and the search for them is slow.
        last = max(text.rfind("#"), text.rfind("sep=", 0, 1000))
        if last >= 0:
            top, rest = text[:last], text[last:].partition("\n")
            lines = (top + rest[0]).split("\n")
            self.comments = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
            text = _COMMENT.sub("", top + rest[0]) + rest[1] + rest[2]
        self._text = text
        self.delimiter = self._find_delimiter()

    def _lines(self) -> Iterator[str]:
        return (line[0].rstrip(" \n") + "\n" for line in re.finditer(r".*\n|.+", self._text))

    def _split(self, lines: Iterable[str], delimiter: str, most: int | None = None) -> list[Row]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        try:
            return list(itertools.islice((row for row in rows if any(row[1])), most))
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {reader.line_num}: not valid CSV: {error}."
            ) from None

    def _find_delimiter(self) -> str:
        sample = list(itertools.islice(filter(str.strip, self._lines()), _LINES_SNIFFED))
        for delimiter in _DELIMITERS:
            rows = self._split(sample, delimiter)
            width, count = usual_width(rows)
            if width > 1 and 2 * count >= len(rows):
                return delimiter
        return " " if usual_width(self._split(sample, " "))[0] > 1 else ","

    def rows(self, most: int | None = None) -> list[Row]:
        """The first rows that hold something, or all."""
        return self._split(self._lines(), self.delimiter, most)

    def regular_body(self, first_line: int, width: int) -> pd.DataFrame | None:
        """What `rows` would give from a line on, many times faster, if each line has `width` cells."""
        body = self._text.split("\n", first_line - 1)[-1]
        if self.delimiter == " " or ' "' in body:  # Arrow takes a quote after a space as text
            return None
        names = [str(position) for position in range(width)]
        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(body.encode()),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != body.count("\n") + (not body.endswith("\n")):  # a cell spans lines
            return None
        columns = (pd.array(pc.utf8_trim_whitespace(column), STRINGS) for column in table.columns)
        cells = pd.DataFrame(
            dict(enumerate(columns)), pd.RangeIndex(first_line, first_line + len(table))
        )
        empty = cells[cells[0] == ""]
        return cells.drop(empty.index[(empty == "").all(axis=1)]) if len(empty) else cells
