"""First rows that may or may not be the header: those of pandas and R, and short ones."""

import itertools
import re

from jaxbridge.data.cells import Note
from jaxbridge.data.dates import is_date
from jaxbridge.data.text import Row, Text


def has_split_number(row: list[str], fraction: str = r"\d{3}(\.\d*)?") -> bool:
    """Whether two cells may be the parts of one number, by default one such as 1,234."""
    return any(
        re.fullmatch(r"\W?\d{1,3}", left) and re.fullmatch(fraction, right)
        for left, right in itertools.pairwise(row)
    )


def is_default_header(rows: list[Row], note: Note) -> bool:
    """Whether the first row is the `0,1` of pandas. It is data unless the next rules that out."""
    (line, row), *below = rows
    if not below or row != list(map(str, range(len(row)))):
        return False
    following = below[0][1]
    dated = any(is_date(cell) and not re.fullmatch(r"[\d.]{1,7}", cell) for cell in following)
    if dated or (len(row) > 1 and following[0] == "0.0"):
        return True
    note(
        f"line {line}, {','.join(row)!r}, is read as data. If it is the header that pandas writes "
        "for columns with no names, remove it or name the columns."
    )
    return False


def has_row_names(source: Text, header: Row, body: list[Row], note: Note) -> bool:
    """Whether the header leaves out the first column, as R's write.table does."""
    line, names = header
    if any(len(row) != len(names) + 1 for _, row in body) or not any(row[-1] for _, row in body):
        return False
    labels = [row[0] for _, row in body]
    if not all(names) or len(set(labels)) < len(labels):
        return False
    is_quoted = source.begins_with_quote(line) and source.begins_with_quote(body[0][0])
    is_numbered = labels == [str(number + 1) for number in range(len(labels))]
    if is_quoted and is_numbered:
        return True
    fraction = r"\d+|\d{3}\.\d*" if source.delimiter == "," else r"\d{3}([.,]\d*)?"
    may_be_split = source.delimiter in ", " and all(
        has_split_number(row[1:], fraction) for _, row in body
    )
    if may_be_split or not (is_quoted or is_numbered):
        return False
    note(
        f"the header on line {line} is one cell short, so each row is taken to begin with its "
        "name, as R writes it. If it does not, name every column."
    )
    return True


def is_cut_short(header: Row, body: list[Row]) -> bool:
    """Whether a short row is the header and no title, with rows that a bare 1,234 made longer."""
    line, names = header
    longer = [row for _, row in body if len(row) > len(names)]
    return (
        line == body[0][0] - 1
        and all(names)
        and (len(names) > 1 or len(longer) < len(body))
        and all(map(has_split_number, longer))
    )


def mention_commas(rows: list[Row], note: Note) -> None:
    """For rows with no header, in which a comma may not be a delimiter."""
    line, row = rows[0]
    if all(re.fullmatch(r"-?\d+,(\d+|\d{3}\.\d+)", ",".join(cells)) for _, cells in rows):
        note(
            f"line {line}, {','.join(row)!r}, is read as two columns. If it is one number, pass "
            "--decimal , (decimal= in Python) or remove the commas between thousands."
        )
    elif len({len(cells) for _, cells in rows}) > 1:
        line, row = max(rows, key=lambda numbered: len(numbered[1]))
        if has_split_number(row):
            note(
                f"line {line}, {','.join(row)!r}, has more cells than others. If a comma stands "
                "between thousands, remove it or quote the number."
            )
