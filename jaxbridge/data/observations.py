"""Validated observations of one or more subjects."""

import copy
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxbridge.core.captions import Captions
from jaxbridge.core.checks import first_index, subscript
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.limits import check_rows
from jaxbridge.core.masks import unmasked
from jaxbridge.core.precision import as_words, is_rounded, restored
from jaxbridge.data.arrays import dates_from_years, is_absent, time_array, value_array
from jaxbridge.data.covariates import covariate_columns
from jaxbridge.data.dropped import Dropped

_COARSE = 1e-3  # the share of an interval by which the rounding of a time may move it


@dataclasses.dataclass(frozen=True)
class _Labels:
    """Subject labels in a form that jit can hash."""

    values: tuple[Any, ...]


class _Words(NamedTuple):
    """The bits of the columns that `jit` would round to float32; None for one that is traced."""

    times: UInt32[np.ndarray, "rows 2"] | None
    values: UInt32[np.ndarray, "rows ... 2"] | None
    covariates: dict[str, UInt32[np.ndarray, "rows 2"] | None]


class _Given(NamedTuple):
    """The times as they were given, and the gaps between them, taken in float64."""

    times: Float[np.ndarray, " rows"]
    durations: Float[np.ndarray, " intervals"]


class Observations(eqx.Module):
    """Values of a process at discrete times.

    `times` are numbers or dates, increasing within each subject. `values` has a column for each
    coordinate of a vector diffusion. `subjects` labels the rows of independent series, which may be
    interleaved. All three may be pandas objects, which are matched by position. An interval is a
    pair of consecutive rows of one subject; intervals are ordered by subject, as they first appear,
    and then by time.

    For a jump process the values are states: integers, which count from 0, or strings. Strings
    are listed in `states`, and `values` then holds their positions there.

    `covariates` is a dict of columns or a pandas frame, with a finite number or a boolean for each
    row, also matched by position. The attribute is always a dict from names to float64 arrays. A
    covariate keeps a row's value until the subject's next row.

    `entries` has a boolean for each row: whether it is a dated entry into an `exact` state of a
    jump process. The other rows in such a state are then visits.

    With `allow_missing`, NaN marks a value that was not seen. A row with nothing seen still sets a
    time and covariates.
    """

    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows *point"]
    covariates: dict[str, Float[np.ndarray, " rows"]]
    entries: Bool[np.ndarray, " rows"] | None
    start_rows: Int[np.ndarray, " intervals"]
    end_rows: Int[np.ndarray, " intervals"]
    _subject_codes: Int[np.ndarray, " rows"]
    _labels: _Labels | None = eqx.field(static=True)
    _dated: bool = eqx.field(static=True)
    _captions: Captions = eqx.field(static=True)
    states: tuple[str, ...] | None = eqx.field(static=True)
    _lines: Int[np.ndarray, " rows"] | None  # of the file that it was read from
    _words: _Words
    _given: _Given
    _dropped: Dropped | None = eqx.field(static=True)  # by the reader
    # Under jit the values cannot be read, and yet these settle which likelihood they have.
    _has_missing: bool = eqx.field(static=True)
    _starts_whole: bool = eqx.field(static=True)  # nothing is missing from a subject's first row

    def __init__(
        self,
        times: Any,
        values: Any,
        subjects: Any = None,
        *,
        covariates: Any = None,
        entries: Any = None,
        allow_missing: bool = False,
        _lines: np.ndarray | None = None,
        _captions: Captions | None = None,
    ) -> None:
        if is_traced(times):
            raise ValueError(
                "times must be concrete: build Observations outside jit and pass it in."
            )
        names = _names_in(times) or ("time",), _names_in(values)
        times, self._dated = time_array(times)
        self._captions = _captions or Captions(names[0][0], names[1])
        if self._dated:
            self._captions = dataclasses.replace(self._captions, time="year", dated=True)
        check_rows(times.size)
        values, self.states = value_array(values, allow_missing)
        self._lines, self._dropped = _lines, None
        if (
            times.ndim != 1
            or values.shape[:1] != times.shape
            or values.shape[1:] == (0,)
            or values.ndim > 2
        ):
            raise ValueError(
                "times and values must be equally long, of shapes (n,) and (n,) or (n, d), not of "
                f"shapes {times.shape} and {values.shape}."
            )
        self.times = times
        self.values = values if is_traced(values) else values.astype(np.float64)
        for name, column in (("times", self.times), ("values", self.values)):
            if is_traced(column):
                continue
            bad = np.isinf(column) if allow_missing and name == "values" else ~np.isfinite(column)
            if bad.any():
                index, option = first_index(bad), ", or mark it NaN and pass allow_missing=True"
                raise ValueError(
                    f"{name}{subscript(index)} is {column[index]}. Drop rows with missing data"
                    f"{option * (name == 'values')}."
                )
        self.covariates = covariate_columns(covariates, len(times))
        self.entries = None if entries is None else _flags(entries, len(times))

        self._subject_codes, self._labels = _encode(subjects, len(times))
        order = np.argsort(self._subject_codes, kind="stable")
        same_subject = np.diff(self._subject_codes[order]) == 0
        self.start_rows, self.end_rows = order[:-1][same_subject], order[1:][same_subject]
        self._given = _Given(times, times[self.end_rows] - times[self.start_rows])
        self._has_missing, self._starts_whole = bool(allow_missing), True
        if not is_traced(values):
            if (missing := np.isnan(self.values)).size and missing.all():
                raise ValueError("Every value is missing.")
            self._has_missing = bool(missing.any())
            self._starts_whole = not np.delete(missing, self.end_rows, axis=0).any()
        self._words = _Words(
            *jax.tree.map(lambda own: None if is_traced(own) else as_words(own), _floats(self))
        )
        if len(self.start_rows) == 0:
            raise ValueError("At least two observations of one subject are needed.")
        self._check_order(self._given.durations)

    def _check_order(self, durations: Float[np.ndarray, " intervals"]) -> None:
        if (bad := ~(durations > 0)).any():
            interval = np.argmax(bad)
            earlier, later = self.start_rows[interval], self.end_rows[interval]
            clash = ""
            if durations[interval] == 0 and not is_traced(self):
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
        covariates = f", with covariates {list(self.covariates)}" if self.covariates else ""
        return f"Observations({np.size(self.times)} rows{subjects}{covariates})"

    @property
    def durations(self) -> Float[Any, " intervals"]:
        """The length of each interval. It follows `times`, and has their derivatives.

        Under `jit` in float32 it keeps its digits. If `times` were replaced, by ones that float32
        cannot hold or that do not increase, it is NaN there.
        """
        if self.times is self._given.times:
            return self._given.durations
        if not is_traced(self):
            return self._on_host()._given.durations
        times = jnp.asarray(self._checked_times(), float)
        old, given = (jnp.asarray(own, float) for own in self._given)
        is_old = (times == old)[self.start_rows] & (times == old)[self.end_rows]
        gaps, fixed = self._gaps(times), jax.lax.stop_gradient
        factor = jnp.where(is_old | self._resolves(times, times.dtype), 1, jnp.nan)
        return (fixed(jnp.where(is_old, given, gaps)) + (gaps - fixed(gaps))) * factor

    def _checked_times(self) -> Any:
        if np.shape(self.times) != np.shape(self._given.times):
            raise ValueError("To change the number of rows, make new jb.Observations.")
        return self.times

    def _on_host(self) -> "Observations":
        """Concrete data whose times were replaced or cast, as if they had been given so."""
        is_whole = isinstance(self.times, np.ndarray) and self.times.dtype == np.float64
        if (is_whole and self.times is self._given.times) or is_traced(self):
            return self

        def whole(column: np.ndarray, words: Any) -> np.ndarray:
            if column.dtype == np.float32 and np.shape(words)[:-1] == column.shape:
                old = np.ascontiguousarray(words).view(np.float64)[..., 0]
                return np.where(old.astype(np.float32) == column, old, column)
            return column.astype(np.float64)

        data = jax.tree.map(np.asarray, self)
        times, words = whole(np.asarray(self._checked_times()), data._words.times), data._words
        covariates = {x: whole(own, words.covariates.get(x)) for x, own in data.covariates.items()}
        parts = (
            times,
            whole(data.values, words.values),
            covariates,
            _Given(times, data._gaps(times)),
        )
        data = eqx.tree_at(lambda own: (*_floats(own), own._given), data, parts)
        data._check_order(data._given.durations)
        return data

    def _gaps(self, times: Any) -> Any:
        return times[self.end_rows] - times[self.start_rows]

    def _resolves(self, times: Any, dtype: Any) -> Bool[Array, " intervals"]:
        """Whether each gap is positive, and well above the rounding of these times in that type."""
        return _COARSE * self._gaps(times) > float(np.finfo(dtype).eps) * abs(times[self.end_rows])

    @property
    def _from_file(self) -> bool:
        """As states, the numbers of a file are only labels."""
        return self._lines is not None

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

    def end_points(
        self,
    ) -> tuple[Float[Array, " intervals *point"], Float[Array, " intervals *point"]]:
        """The values at the start and at the end of each interval."""
        values: Any = jnp.asarray(self.values) if is_traced(self) else self.values
        return values[self.start_rows], values[self.end_rows]

    def _with_all_digits(self) -> "Observations":
        """For code in float64 to which `jit` has passed these data in float32."""
        words = self._words
        old, times = (
            _whole(own, words.times) for own in (self._given.times, self._checked_times())
        )
        is_new = jnp.asarray(times != old)  # such times have no digits to get back
        is_lost = (is_new[self.start_rows] | is_new[self.end_rows]) & ~self._resolves(times, "f4")
        is_lost = is_lost.any() & is_rounded(jnp.asarray(self.times)).all()
        times = times * jnp.where(is_lost | (self._gaps(times) <= 0).any(), jnp.nan, 1)
        covariates = {x: _whole(own, words.covariates.get(x)) for x, own in self.covariates.items()}
        whole = times, _whole(self.values, words.values), covariates, _Given(old, self._gaps(old))
        return eqx.tree_at(lambda data: (*_floats(data), data._given), self, whole)

    def _knowing(self, dropped: Dropped | None) -> "Observations":
        """With this record of the rows that are left out."""
        object.__setattr__(known := copy.copy(self), "_dropped", dropped)
        return known

    def _rows(self, rows: Int[np.ndarray, " chosen"], values: Any = None) -> "Observations":
        """The data of these rows, which messages still name as they did. Or with other `values`."""
        own = Observations(
            self.times[rows],
            self.values[rows] if values is None else values,
            None if self._labels is None else self.subjects[rows],  # type: ignore[index]
            covariates={name: column[rows] for name, column in self.covariates.items()},
            entries=None if self.entries is None or values is not None else self.entries[rows],
            allow_missing=True,
            _lines=None if self._lines is None else self._lines[rows],
            _captions=self._captions,
        )
        object.__setattr__(own, "_dated", self._dated)
        object.__setattr__(own, "states", self.states)
        return own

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
        if np.ndim(value):
            return f"({', '.join(f'{entry:g}' for entry in value)})"
        return (
            f"{value:g}"
            if self.states is None or np.isnan(value)
            else repr(self.states[int(value)])
        )

    def cite(self, row: int, numbered: bool = False) -> str:
        """The start of a sentence about the value of one row."""
        value = f"value {self.show(row)} at {self.locate(row)}"
        if self._lines is not None:
            return f"On line {self._lines[row]}, the {value}"
        return f"In row {row}, the {value}" if numbered else f"The {value}"

    def locate(self, row: int) -> str:
        """The time and the subject of one row in words, for messages."""
        place = f"time {self.times[row]:.10g}"
        if self._dated:
            place = str(np.datetime_as_string(dates_from_years(self.times[row]), unit="auto"))
        if self._labels is None:
            return place
        return f"{place} of subject {self._labels.values[self._subject_codes[row]]!r}"


def _names_in(columns: Any) -> tuple[str, ...]:
    """Those of a pandas column or frame."""
    names = getattr(columns, "columns", [getattr(columns, "name", None)])
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


def _floats(data: Observations) -> tuple[Any, ...]:
    """The fields that hold floats, in the order of `_Words`."""
    return data.times, data.values, data.covariates


def _flags(entries: Any, num_rows: int) -> Bool[np.ndarray, " rows"]:
    flags = np.asarray(unmasked(entries), object)
    if flags.shape != (num_rows,) or any(is_absent(x) or x not in (0, 1) for x in set(flags)):
        raise ValueError(
            f"entries must hold {num_rows} booleans, one for each row. Only jb.read_observations "
            "takes the name of a column."
        )
    return flags.astype(bool)


def _whole(column: Any, words: UInt32[np.ndarray, "... 2"] | None) -> Any:
    """A column that has been replaced by one of another shape has no digits to get back."""
    if words is None or np.shape(words)[:-1] != np.shape(column):
        return column
    return restored(column, words)


def check_data(
    data: Any, domain: tuple[Any, Any], model_name: str, point_shape: tuple[int, ...] = ()
) -> None:
    """Raises unless these are observations of such points, inside the domain if concrete."""
    if not isinstance(data, Observations):
        raise ValueError(f"data must be jb.Observations(times, values), not {type(data).__name__}.")
    if data.states is not None:
        raise ValueError(
            f"The values are labels such as {data.states[0]!r}, but {model_name} needs numbers. "
            "Labels are the states of a jb.MarkovChain, or of --model chain."
        )
    check_columns(data, model_name, point_shape)
    if is_traced(data, domain):
        return
    lower, upper = (float(bound) for bound in domain)
    values = np.asarray(data.values).reshape(len(data), -1)
    outside = np.asarray(((values <= lower) | (values >= upper)).any(axis=1))
    if outside.any():
        row = int(np.argmax(outside))
        raise ValueError(
            f"{data.cite(row)} is not inside the domain "
            f"({lower:g}, {upper:g}) of {model_name}; {outside.sum()} of {len(data)} values are "
            "not. Choose a model whose domain holds the data."
        )


def check_columns(data: Observations, model_name: str, point_shape: tuple[int, ...] = ()) -> None:
    """Raises unless each value has the shape of the model's state."""
    if (shape := data.values.shape)[1:] != point_shape:
        needed = f"{point_shape[0]} columns" if point_shape else "one column"
        raise ValueError(
            f"{model_name} needs {needed} of values, of shape {(len(data), *point_shape)}, but the "
            f"data have the shape {shape}."
        )


def _encode(subjects: Any, num_rows: int) -> tuple[np.ndarray, _Labels | None]:
    if subjects is None:
        return np.zeros(num_rows, int), None
    if hasattr(subjects, "factorize") and len(subjects) == num_rows and not subjects.isna().any():
        numbers, names = subjects.factorize()  # pandas is quicker than the loop below
        return numbers.astype(int), _Labels(tuple(names.tolist()))
    labels = np.asarray(unmasked(subjects), object)
    if labels.shape != (num_rows,):
        raise ValueError(f"subjects must hold {num_rows} labels, not be of shape {labels.shape}.")
    codes: dict[Any, int] = {}
    for row, label in enumerate(labels):
        if is_absent(label):
            raise ValueError(f"subjects[{row}] is missing.")
        codes.setdefault(label, len(codes))
    return np.array([codes[label] for label in labels], int), _Labels(tuple(codes))
