"""The labels of a jump process's states, and the numbers that a model gives them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def escaped(text: str) -> str:
    """On one line, with escapes for what would break it or steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def in_a_row(labels: Iterable[str]) -> str:
    """The labels as a list in a sentence."""
    return escaped(", ".join(labels))


def as_number(label: str) -> float:
    """NaN for a label that is not a finite number."""
    try:
        number = float(label)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) and "_" not in label else math.nan


def canonical(label: Any) -> str:
    """One spelling for 1, "1" and "1.0", and for the several encodings of a letter."""
    number = as_number(text := unicodedata.normalize("NFKC", str(label)).strip())
    return text if math.isnan(number) else f"{number + 0:.15g}"


def state_names(states: Iterable[Any], count: int) -> tuple[str, ...]:
    """The names as strings, after checking that there are `count` different ones."""
    names = () if isinstance(states, str) else tuple(str(name) for name in states)
    if not len(names) == len(set(map(canonical, names))) == count:
        raise ValueError(f"states must be {count} different names, not {states!r}.")
    return names


def encode_states(labels: Iterable[Any]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Codes and their names: numbers in order of size, and words as they first appear."""
    cells = list(labels)
    spellings = {label: canonical(label) for label in dict.fromkeys(cells)}
    names = list(dict.fromkeys(spellings.values()))
    if not np.isnan([as_number(name) for name in names]).any():
        names.sort(key=as_number)
    codes = {name: code for code, name in enumerate(names)}
    return np.array([codes[spellings[label]] for label in cells], float), tuple(names)


def positions(labels: Iterable[Any], names: Sequence[str]) -> np.ndarray:
    """Where each label is among the names, or −1."""
    known = {canonical(name): position for position, name in enumerate(names)}
    return np.array([known.get(canonical(label), -1) for label in labels], np.int32)


def labelled_matrix(table: Any, states: Iterable[Any] | None) -> tuple[Any, Any]:
    """The numbers and the states of a pandas table, by its labels. Anything else passes through.

    A state with no row or no column gets zeros. Integer labels only give the order.
    """
    if not (hasattr(table, "index") and hasattr(table, "columns")):
        return table, states
    rows, columns = list(table.index), list(table.columns)
    if len(rows) == len(columns):  # labels that pandas made up say nothing
        if type(table.index).__name__ == "RangeIndex" and all(isinstance(c, str) for c in columns):
            rows = columns
        elif type(table.columns).__name__ == "RangeIndex" and all(isinstance(r, str) for r in rows):
            columns = rows
    if (positions(rows, columns) < 0).all():
        raise ValueError(
            "The rows and the columns of the table must be labelled by the same states, not by "
            f"{rows} and {columns}. Pass table.to_numpy() to go by position."
        )
    names = encode_states(columns + rows)[1]
    if any(isinstance(label, str) for label in rows + columns):
        given = names if states is None else tuple(states)
        if (unknown := positions(names, given) < 0).any():
            raise ValueError(
                f"The table has the state {names[unknown.argmax()]!r}, which is not among {given}. "
                "Pass table.to_numpy() to go by position."
            )
        names = states = given
    places = [positions(labels, names) for labels in (rows, columns)]
    if any(len(set(place)) < len(place) for place in places):
        raise ValueError("The table has two rows or two columns for one state.")
    matrix = np.zeros((len(names), len(names)))
    matrix[np.ix_(*places)] = np.asarray(table, float)
    return matrix, states
