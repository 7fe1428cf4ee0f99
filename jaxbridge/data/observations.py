"""Validated observations of one or more subjects."""

import dataclasses
from numbers import Real
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbridge.core.checks import real_array
from jaxbridge.core.compiling import is_traced
from jaxbridge.data.labels import encode_states

_DAYS_A_YEAR = 365.25


def years_from_dates(dates: np.ndarray) -> np.ndarray:
    """Years of 365.25 days, counted so that 1 January 1970 is 1970.0."""
    return 1970 + (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / _DAYS_A_YEAR


@dataclasses.dataclass(frozen=True)
class _Labels:
    """Subject labels in a form that jit can hash."""

    values: tuple[Any, ...]


class Observations(eqx.Module):
    """Values of a process at discrete times.

    `times` are numbers or NumPy dates, increasing within each subject. `subjects` labels the rows
    of independent series, which may be interleaved. An interval is a pair of consecutive rows of
    one subject; intervals are ordered by subject, as they first appear, and then by time.

    For a jump process the values are states: integers, which count from 0, or strings. Strings
    are listed in `states`, and `values` then holds their positions there.
    """

    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]
    durations: Float[np.ndarray, " intervals"]  # taken in float64, before any cast to float32
    start_rows: Int[np.ndarray, " intervals"]
    end_rows: Int[np.ndarray, " intervals"]
    _subject_codes: Int[np.ndarray, " rows"]
    _labels: _Labels | None = eqx.field(static=True)
    _dated: bool = eqx.field(static=True)
    states: tuple[str, ...] | None = eqx.field(static=True)
    _from_file: bool = eqx.field(static=True)  # as states, its numbers are then only labels

    def __init__(
        self, times: Any, values: Any, subjects: Any = None, *, _from_file: bool = False
    ) -> None:
        if is_traced(times):
            raise ValueError(
                "times must be concrete: build Observations outside jit and pass it in."
            )
        times = np.asarray(times)
        self._dated = times.dtype.kind == "M"
        times = years_from_dates(times) if self._dated else real_array("times", times)
        values, self.states = _encode_values(values)
        self._from_file = _from_file
        if times.ndim != 1 or values.shape != times.shape:
            raise ValueError(
                "times and values must be one-dimensional and equally long, not of shapes "
                f"{times.shape} and {values.shape}."
            )
        self.times = times.astype(np.float64)
        self.values = values if is_traced(values) else values.astype(np.float64)
        for name, column in (("times", self.times), ("values", self.values)):
            if not is_traced(column) and not np.isfinite(column).all():
                row = np.argmin(np.isfinite(column))
                raise ValueError(f"{name}[{row}] is {column[row]}. Drop rows with missing data.")

        self._subject_codes, self._labels = _encode(subjects, len(times))
        order = np.argsort(self._subject_codes, kind="stable")
        same_subject = np.diff(self._subject_codes[order]) == 0
        self.start_rows, self.end_rows = order[:-1][same_subject], order[1:][same_subject]
        self.durations = self.times[self.end_rows] - self.times[self.start_rows]
        if len(self.durations) == 0:
            raise ValueError("At least two observations of one subject are needed.")
        if (self.durations <= 0).any():
            interval = np.argmax(self.durations <= 0)
            earlier, later = self.start_rows[interval], self.end_rows[interval]
            clash = ""
            if self.durations[interval] == 0 and not is_traced(values):
                shown = f"{self.show(earlier)} and {self.show(later)}"
                clash = f" There are two values, {shown}, at {self.locate(later)}."
            raise ValueError(
                f"times must increase within a subject, but times[{later}] = "
                f"{self.times[later]:.10g} follows times[{earlier}] = {self.times[earlier]:.10g}."
                + clash
            )

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        subjects = "" if self._labels is None else f" of {len(self._labels.values)} subjects"
        return f"Observations({np.size(self.times)} rows{subjects})"

    @property
    def subjects(self) -> np.ndarray | None:
        """Each row's label, or None for a single series."""
        if self._labels is None:
            return None
        return np.array(self._labels.values, object)[np.asarray(self._subject_codes)]

    @property
    def num_skipped_subjects(self) -> int:
        """The subjects with a single observation, which have no interval and add nothing."""
        return int((np.bincount(self._subject_codes) == 1).sum())

    def end_points(self) -> tuple[Float[Array, " intervals"], Float[Array, " intervals"]]:
        """The values at the start and at the end of each interval."""
        values: Any = jnp.asarray(self.values) if is_traced(self) else self.values
        return values[self.start_rows], values[self.end_rows]

    def describe(self, interval: int) -> str:
        """One interval in words, for messages."""
        first, last = self.start_rows[interval], self.end_rows[interval]
        return (
            f"interval {interval} ({self.show(first)} at {self.locate(first)} → "
            f"{self.show(last)} at {self.locate(last)})"
        )

    def show(self, row: int) -> str:
        """The value of one row, for messages."""
        value = self.values[row]
        return f"{value:g}" if self.states is None else repr(self.states[int(value)])

    def locate(self, row: int) -> str:
        """The time and the subject of one row in words, for messages."""
        place = f"time {self.times[row]:.10g}"
        if self._dated:
            days = (self.times[row] - 1970) * _DAYS_A_YEAR
            moment = np.datetime64("1970-01-01") + np.timedelta64(round(float(days) * 86400), "s")
            place = np.datetime_as_string(moment, unit="auto")
        subjects = self.subjects
        return place if subjects is None else f"{place} of subject {subjects[row]!r}"


def check_data(data: Any, domain: tuple[Any, Any], model_name: str) -> None:
    """Raises unless these are observations whose concrete values lie inside the domain."""
    if not isinstance(data, Observations):
        raise ValueError(f"data must be jb.Observations(times, values), not {type(data).__name__}.")
    if data.states is not None:
        raise ValueError(
            f"The values are labels such as {data.states[0]!r}, but {model_name} needs numbers. "
            "Labels are the states of a jb.MarkovChain, or of --model chain."
        )
    if is_traced(data, domain):
        return
    lower, upper = (float(bound) for bound in domain)
    outside = np.asarray((data.values <= lower) | (data.values >= upper))
    if outside.any():
        row = int(np.argmax(outside))
        raise ValueError(
            f"The value {data.values[row]:g} at {data.locate(row)} is not inside the domain "
            f"({lower:g}, {upper:g}) of {model_name}; {outside.sum()} of {len(data)} values are "
            "not. Choose a model whose domain holds the data."
        )


def _encode_values(values: Any) -> tuple[Any, tuple[str, ...] | None]:
    """Numbers as they are, and strings as codes with their names."""
    if is_traced(values) or (cells := np.asarray(values)).dtype.kind not in "UO" or cells.ndim != 1:
        return real_array("values", values), None
    if all(isinstance(cell, Real) for cell in cells):  # a pandas column of objects
        return cells.astype(float), None
    for row, cell in enumerate(np.asarray(values, object)):
        if not isinstance(cell, str):
            raise ValueError(
                f"values must hold real numbers or else only strings, but values[{row}] is "
                f"{cell!r}. Drop rows with missing data."
            )
    return encode_states(cells)


def _encode(subjects: Any, num_rows: int) -> tuple[np.ndarray, _Labels | None]:
    if subjects is None:
        return np.zeros(num_rows, int), None
    labels = np.asarray(subjects, object)
    if labels.shape != (num_rows,):
        raise ValueError(f"subjects must hold {num_rows} labels, not be of shape {labels.shape}.")
    codes: dict[Any, int] = {}
    for row, label in enumerate(labels):
        if label is None or label != label:  # NaN differs from itself
            raise ValueError(f"subjects[{row}] is missing.")
        codes.setdefault(label, len(codes))
    return np.array([codes[label] for label in labels], int), _Labels(tuple(codes))
