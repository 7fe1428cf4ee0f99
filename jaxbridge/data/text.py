"""The cells of a text file, whatever its encoding and its delimiter."""

import collections
import contextlib
import csv
import io
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxbridge.core.limits import check_rows
from jaxbridge.core.optional import require
from jaxbridge.data.units import bare

# A table has too few words to choose among more code pages. Latin-1 takes any byte.
_ENCODINGS = [
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "cp1252",
    "latin-1",
]
# In order of preference: with semicolons or tabs about, a comma is likely to be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")
_LINES_SNIFFED = 200
_SHEET_ERRORS = rb"N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!"  # which are cells, not comments
_COMMENT = re.compile(rb'^[^\S\n]*(?:"?#(?!%s)|"?sep=).*' % _SHEET_ERRORS, re.MULTILINE)
_COMMA_NUMBER = r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
_SPACED_CELL = rf'(?:{_COMMA_NUMBER}|\d[\d./:-]+\d|"[^"]*"|NA)'
STRINGS = pd.StringDtype("pyarrow")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def _decoded(path: Path, raw: bytes) -> tuple[bytes, str]:
    """In UTF-8 and with line feeds, and the encoding that it had."""
    encoding = require("Reading a text file", "chardet").detect(
        raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS, prefer_superset=True
    )["encoding"]
    with contextlib.suppress(UnicodeDecodeError):
        if encoding and "\0" not in (text := io.TextIOWrapper(io.BytesIO(raw), encoding).read()):
            return text.lstrip("\ufeff").encode(), encoding
    raise ValueError(f"{path} is not a text file, or is damaged. Save it as CSV in UTF-8.")


def usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    counts = collections.Counter(len(row) for _, row in rows)
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether the lines are numbers like 3,5, whose two parts could not be times and values."""
    numbers = [re.fullmatch(r"\s*(-?\d+)(,\d+)?\s*", line) for line in lines]
    first = next((index for index, number in enumerate(numbers) if number), 0)
    words = (line for number, line in zip(numbers, lines, strict=True) if number is None)
    if not any(numbers) or any("," in line for line in words):
        return False
    if decimal == "," or any(
        not number[2] or number[1] == "-0" or re.match(r",0\d", number[2])
        for number in filter(None, numbers)
    ):
        return True
    if first == 0:
        return False
    steps = np.diff([float(number[1]) for number in numbers if number])
    return not ((steps > 0).all() or (steps < 0).all())


def _is_spaced(lines: list[str]) -> bool:
    """Whether spaces part the cells, and every comma stands inside a number, as in `1 3,5`."""
    rows = [line.strip() for line in lines if "," in line]
    if all(re.fullmatch(rf"{_SPACED_CELL}(?: +{_SPACED_CELL})+", row) for row in rows):
        return True
    names = lines[0].split()  # below a header, words may be cells too
    return len(names) > 1 and all(
        len(cells := row.split()) == len(names)
        and all(re.fullmatch(_COMMA_NUMBER, cell) for cell in cells if "," in cell)
        and "," not in lines[0]
        and not re.fullmatch(r"[^,]*\b\d{4},[^,]*", row)  # as in Jan 2024,5
        for row in rows
    )


class Text:
    """A decoded file, in which comments have become empty lines."""

    def __init__(self, path: Path, raw: bytes, decimal: str | None = None) -> None:
        text, self._encoding = _decoded(path, raw.rstrip(b"\x1a"))  # which ends a file from DOS
        self._num_lines = text.count(b"\n") + (not text.endswith(b"\n"))
        check_rows(self._num_lines - 1, str(path))
        self.path, self.comments = path, dict[int, bytes]()
        # Comments are mostly at the top, and the search for them is slow.
        if (last := max(text.rfind(b"#"), text.rfind(b"sep=", 0, 1000))) >= 0:
            end = text.find(b"\n", last) % (len(text) + 1)
            lines = enumerate(text[:end].split(b"\n"), start=1)
            self.comments = {number: line for number, line in lines if _COMMENT.match(line)}
            text = _COMMENT.sub(b"", text[:end]) + text[end:]
        self._text = text
        self.delimiter = self._find_delimiter(decimal)

    def _lines(self) -> Iterator[str]:
        return (line.rstrip(b" \n").decode() + "\n" for line in io.BytesIO(self._text))

    def _split(self, lines: Iterable[str], delimiter: str, most: int | None = None) -> list[Row]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        try:
            return list(itertools.islice((row for row in rows if any(row[1])), most))
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {reader.line_num}: not valid CSV: {error}."
            ) from None

    def _find_delimiter(self, decimal: str | None) -> str:
        lines = itertools.islice(filter(str.strip, self._lines()), _LINES_SNIFFED)
        sample = [bare(line).removesuffix("\n") + "\n" for line in lines]  # 4,1 % is one cell
        for delimiter in _DELIMITERS:
            rows = self._split(sample, delimiter)
            width, count = usual_width(rows)
            if width > 1 and 2 * count >= len(rows):
                return self._beside_commas(sample, decimal) if delimiter == "," else delimiter
        return " " if usual_width(self._split(sample, " "))[0] > 1 else ","

    def _beside_commas(self, sample: list[str], decimal: str | None) -> str:
        """The delimiter of a file in which most lines have a comma."""
        if _is_one_column(sample, decimal):
            return ";"
        if not _is_spaced(sample):
            return ","
        if all(re.fullmatch(r"\s*-?\d{1,3}( \d{3})+(,\d+)?\s*", line) for line in sample):
            logging.getLogger("jaxbridge").warning(
                "%s: the spaces in rows such as %r are taken to part columns. If they stand "
                "between thousands, remove them.",
                *(self.path, sample[0].strip()),
            )
        elif worded := [line for line in sample if re.match(r"\s*[^\W\d][^,]*,[^,]*$", line)]:
            logging.getLogger("jaxbridge").warning(
                "%s: the comma in %r is taken as a decimal mark. If it parts columns, add a header "
                "with commas.",
                *(self.path, worded[0].strip()),
            )
        return " "

    def doubt(self) -> str | None:
        """Nothing in a file names its code page."""
        if self._encoding.lower().startswith("utf") or self._text.isascii():
            return None
        line = next(itertools.filterfalse(str.isascii, self._lines()))
        word = next(itertools.filterfalse(str.isascii, line.split(self.delimiter)))
        return (
            f"the text is read as {self._encoding}, which gives {word.strip()[:40]!r}. If that is "
            "garbled, save it as UTF-8."
        )

    def commented_header(self, first_line: int, width: int) -> Row | None:
        """As NONMEM and NumPy write it: the first of the comments above that fit the columns."""
        header = None
        for line in itertools.takewhile(self.comments.__contains__, range(first_line - 1, 0, -1)):
            text = self.comments[line].decode().replace("#", "", 1).strip()
            names = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])
            if not len(set(filter(None, names))) == len(names) == width:
                break
            header = line, [name.strip() for name in names]
        return header

    def begins_with_quote(self, line: int) -> bool:
        return next(itertools.islice(self._lines(), line - 1, None)).lstrip().startswith('"')

    def lines_of_empty_cells(self) -> list[int]:
        """The lines with delimiters and nothing else. A line with neither holds no cells."""
        mark = self.delimiter.encode()
        lines = enumerate(io.BytesIO(self._text), start=1)
        spare = mark + b' "\n'
        return [number for number, line in lines if mark in line and not line.strip(spare)]

    def rows(self, most: int | None = None) -> list[Row]:
        """The first rows that hold something, or all."""
        return self._split(self._lines(), self.delimiter, most)

    def regular_body(self, first_line: int, width: int) -> pd.DataFrame | None:
        """`rows` from a line on, many times faster, or None unless each has `width` cells."""
        start = sum(map(len, itertools.islice(io.BytesIO(self._text), first_line - 1)))
        # Arrow takes a quote after a space as text.
        if self.delimiter == " " or (b'"' in self._text and self._text.find(b' "', start) >= 0):
            return None
        names = [str(position) for position in range(width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(self._text)[start:]),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != self._num_lines - first_line + 1:  # a cell spans lines
            return None
        columns = (pd.array(pc.utf8_trim_whitespace(column), STRINGS) for column in table.columns)
        cells = pd.DataFrame(
            dict(enumerate(columns)), pd.RangeIndex(first_line, first_line + len(table))
        )
        empty = cells[cells[0] == ""]
        return cells.drop(empty.index[(empty == "").all(axis=1)]) if len(empty) else cells
