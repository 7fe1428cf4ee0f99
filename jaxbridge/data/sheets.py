"""Workbooks and Parquet files as cells of text, so that one set of rules reads every format."""

import datetime
import io
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxbridge.core.limits import check_rows
from jaxbridge.core.optional import require
from jaxbridge.data.arrays import time_array
from jaxbridge.data.names import OTHER_NAMES, matching
from jaxbridge.data.text import STRINGS, Row

_POINT_AT_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _rows_of(sheet: Any, most: int | None = None) -> list[Row]:
    if sheet.start is None:
        return []
    cells = sheet.to_python(skip_empty_area=False, nrows=most and sheet.start[0] + most)
    rows = ([_as_text(cell) for cell in row[sheet.start[1] :]] for row in cells)
    return [(line, row) for line, row in enumerate(rows, start=1) if any(row)]


def _doubtful_point(sheet: Any) -> tuple[int, str] | None:
    """The line and the text of a cell such as 1.200, if its column does not settle the point."""
    if sheet.start is None:
        return None
    top = sheet.to_python(skip_empty_area=False, nrows=sheet.start[0] + 200)
    for column in zip(*top, strict=True):
        pointed = [
            (line, cell)
            for line, cell in enumerate(column, start=1)
            if re.search(r"\d\.\d", _as_text(cell))
        ]
        if pointed and all(
            isinstance(cell, str) and _POINT_AT_THOUSANDS.fullmatch(cell.strip())
            for _, cell in pointed
        ):
            return pointed[0]
    return None


class Workbook:
    """One sheet: the one that is named, or else the only one that is mostly data."""

    delimiter, comments = ",", ()

    def __init__(
        self, path: Path, raw: bytes, name: str | None, holds_data: Callable[[list[str]], bool]
    ) -> None:
        calamine = require("Reading a workbook", "python_calamine")
        try:
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
            names = book.sheet_names
            if name is not None:
                chosen = matching(name, names)
            elif len(chosen := names) > 1:
                tops = (_rows_of(book.get_sheet_by_name(own), 200) for own in names)
                counts = ((sum(holds_data(row) for _, row in top), len(top)) for top in tops)
                chosen = list(
                    itertools.compress(names, (2 * data > total for data, total in counts))
                )
            if len(chosen) != 1:
                problem = (
                    f"there is no sheet {name!r}" if name else "cannot tell which sheet to read"
                )
                raise ValueError(
                    f"{path}: {problem}. The sheets are {', '.join(map(repr, names))}; name one "
                    "with --sheet (sheet= in Python)."
                )
            sheet = book.get_sheet_by_name(chosen[0])
            rows, self.doubtful_point = _rows_of(sheet), _doubtful_point(sheet)
        except calamine.CalamineError as error:
            raise ValueError(
                f"{path} is not a workbook that can be read ({error}). Save it as plain CSV."
            ) from None
        self._rows = [(line, row) for line, row in rows if not row[0].startswith("# ")]

    def rows(self, most: int | None = None) -> list[Row]:
        return self._rows[:most]


def _column_as_text(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    elif column.dtype.kind == "m":
        column = pd.Series(time_array(column)[0])
    try:
        text = pa.array(column).cast(pa.large_string())
    except pa.ArrowException:  # lists and the like, which matter only if the column is asked for
        text = pa.array(map(str, column), pa.large_string())
    return pd.array(pc.utf8_trim_whitespace(text.fill_null("")), STRINGS)


def read_parquet(path: Path, raw: bytes) -> pd.DataFrame:
    """The columns as text, with the rows numbered from 1."""
    parquet = require("Reading Parquet", "pyarrow.parquet")
    try:
        file = parquet.ParquetFile(pa.BufferReader(raw))
        check_rows(file.metadata.num_rows, str(path))
        pd.io.parquet.get_engine("pyarrow")  # which teaches Arrow the periods of pandas
        table = parquet.read_table(pa.BufferReader(raw)).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a Parquet file that can be read: {error}") from None
    if table.index.names != [None] or table.index.dtype.kind not in "iu":
        table = table.reset_index(allow_duplicates=True)
    columns = {place: _column_as_text(column) for place, (_, column) in enumerate(table.items())}
    cells = pd.DataFrame(columns, pd.RangeIndex(1, len(table) + 1))
    cells = cells.set_axis([str(name).strip() for name in table.columns], axis=1)
    if table.columns.nlevels > 1:
        cells.attrs[OTHER_NAMES] = {str(name): list(map(str, name)) for name in table.columns}
    return cells
