"""From the chosen columns of a table to observations: which rows, and in what order."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxbridge.core.captions import Captions
from jaxbridge.data import columns
from jaxbridge.data.angles import unwrapped
from jaxbridge.data.cells import (
    CellError,
    Note,
    distinct,
    is_missing,
    is_missing_label,
)
from jaxbridge.data.choosing import Names, clock_columns, listed
from jaxbridge.data.covariate_cells import (
    parse_covariates,
    parse_entries,
    with_all_covariates,
    with_held_covariates,
)
from jaxbridge.data.dates import is_date, parse_dates, with_clocks
from jaxbridge.data.dropped import COVARIATE, INTEGRAL, START, Dropped
from jaxbridge.data.labels import as_number, canonical
from jaxbridge.data.missing import check_for_codes
from jaxbridge.data.observations import Observations
from jaxbridge.data.units import bare, without_unit

_SUMMARY = (
    r"(?i)(grand |sub-?)?(totals?|totale|sum|summe|gesamt|mean|average|avg|median|mittelwert)"
    r"( ?[:.]| \(?\d{4}\)?)?"
)
_ROWS_AT_AN_END = 1000  # in which a row of totals is looked for


def quiet(text: str) -> None:
    """For a second reading of the same rows."""


def read_numbers(cells: pd.Series, marks: tuple[str, str | None], note: Note = quiet) -> np.ndarray:
    """`marks` are the delimiter and the decimal mark."""
    return columns.parse_numbers(without_unit(cells, note), *marks)


@dataclasses.dataclass(frozen=True)
class Rows:
    """A table whose columns are chosen, and in which a missing value is an ordinary one."""

    table: pd.DataFrame
    names: Names
    covariates: dict[str, str]  # the columns, by the names that the user typed
    marks: tuple[str, str | None]
    dt: float | None
    day_first: bool | None
    states: bool
    codes: list[str] | None

    def _places(self, kept: pd.DataFrame, note: Note) -> pd.DataFrame:
        """The subject and the time of each row."""
        names, subjects = self.names, _subjects(self.table, self.names.subjects, note)
        rows = subjects.reindex(kept.index).to_frame("subject")
        if not names.times:  # a row with no value still takes up its place in time
            _check_for_summaries(kept, names, note)
            return rows.assign(time=subjects.groupby(subjects, observed=True).cumcount() * self.dt)
        cells = kept[names.times[0]]
        if len(names.times) > 1:
            cells = with_clocks(cells, kept[names.times[1]])
        if len(names.times) > 1 or columns.looks_like_dates(cells):
            return rows.assign(time=parse_dates(cells, self.day_first, note))
        return rows.assign(time=read_numbers(cells, self.marks, note))

    def _with_covariates(
        self, kept: pd.DataFrame, rows: pd.DataFrame, keeps_gaps: bool, note: Note
    ) -> tuple[pd.DataFrame, list[str]]:
        """The rows with a column for each, labelled by position, and the names of those."""
        sources = list(dict.fromkeys(self.names.covariates))
        if sources and self.states:
            kept = with_all_covariates(kept, rows, sources, keeps_gaps, note)
        elif sources and keeps_gaps:
            kept = with_held_covariates(kept, rows, sources, self._gaps.any(axis=1).loc[kept.index])
        numbers = functools.partial(read_numbers, marks=self.marks, note=note)
        found = parse_covariates(kept, self.covariates, numbers, note)
        if found:
            rows = rows.join(pd.DataFrame(dict(enumerate(found.values())), kept.index), how="inner")
        return rows, list(found)

    def _with_values(self, rows: pd.DataFrame, keeps_gaps: bool, note: Note) -> pd.DataFrame:
        cells = [self.table[name].reindex(rows.index) for name in self.names.values]
        if keeps_gaps:
            gaps = self._gaps.reindex(rows.index)
            cells, blank = [own[~gaps[own.name]] for own in cells], gaps.all(axis=1)
            rivals = rows[~blank & rows["time"].isin(rows["time"][blank])]
            repeats = pd.concat([rivals, rows[blank]]).duplicated().iloc[len(rivals) :]
            rows = rows.drop(repeats.index[repeats]) if repeats.any() else rows  # they add nothing
        for name in self.names.entries:  # a visit on the day of an entry is that entry
            rows = rows.assign(entry=parse_entries(self.table[name]))
            rows["entry"] = rows.groupby(["subject", "time"], observed=True).entry.transform("max")
        if self.states:
            return _with_states(rows, cells[0], note)
        numbers = (pd.Series(read_numbers(own, self.marks, note), own.index) for own in cells)
        return rows.assign(**{f"value{place}": own for place, own in enumerate(numbers)})

    def _check_for_codes(self, rows: pd.DataFrame, sources: dict[Any, Any], note: Note) -> None:
        is_last = ~rows["subject"].duplicated(keep="last") if self.names.subjects else None
        for label, source in sources.items():
            numbers = rows[label]
            if label == "state":  # among which 999 is usual for a censored one
                numbers = numbers.map(as_number).astype(float).clip(upper=0)
            if source is not None and numbers.dtype.kind == "f":
                check_for_codes(numbers, self.table[source], note, bool(self.codes), is_last)

    def _observations(self, kept: pd.DataFrame, keeps_gaps: bool, note: Note) -> Observations:
        """Of these rows of the table."""
        names, time = self.names, next(iter(self.names.times), None)
        rows, found = self._with_covariates(kept, self._places(kept, note), keeps_gaps, note)
        rows = _in_order(self._with_values(rows, keeps_gaps, note), self.table, names, note)
        labels = dict(zip(rows.columns[-len(names.values) :], names.values, strict=True))
        if self.codes != []:
            amounts = dict(enumerate(map(self.covariates.get, found)))
            self._check_for_codes(rows, labels | amounts | {"time": time}, note)
        values = [
            rows[label] if self.states else unwrapped(rows[label], rows["subject"], name, note)
            for label, name in labels.items()
        ]
        return Observations(
            rows["time"],
            np.column_stack(values) if len(values) > 1 else values[0],
            rows["subject"] if names.subjects else None,
            covariates={name: rows[place] for place, name in enumerate(found)},
            entries=rows.get("entry"),
            allow_missing=keeps_gaps,
            _lines=rows.index.to_numpy(),
            _captions=Captions(time or "time", names.values),
        )

    @functools.cached_property
    def _gaps(self) -> pd.DataFrame:
        missing = is_missing_label if self.states else is_missing
        return pd.DataFrame({name: missing(self.table[name]) for name in self.names.values})

    def _placed(self, spare: pd.Series) -> pd.DataFrame:
        """Without the `spare` rows that have no subject or no time, such as notes at the end."""
        rest = self.table[spare]
        nowhere = (rest[list(self.names.subjects)] == "").any(axis=1)
        for name in self.names.times:
            nowhere |= is_missing(rest[name])
        for name in self.names.times[:1]:
            notes = rest[name][rest.index > self.table.index[~spare].max()].astype(object)
            is_time = notes.map(lambda cell: is_date(cell) or bool(re.match(r"\W?\d", bare(cell))))
            nowhere[notes.index[~is_time.astype(bool)]] = True
        return self.table.drop(rest.index[nowhere]) if nowhere.any() else self.table

    def _dropped(self, data: Observations, lacking: pd.Series) -> Dropped:
        try:
            return Dropped.of(data, self._observations(self._placed(lacking), True, quiet))
        except ValueError as error:  # which matters only to a model that may need these rows
            cells = self.table[list(self.names.covariates)]
            subjects = _subjects(self.table, self.names.subjects, quiet)
            counts = cells.mask(cells == "").groupby(subjects, observed=True).nunique().max()
            varying = tuple(f"{name}=" for name, x in self.covariates.items() if counts[x] > 1)
            changes = ((COVARIATE, x) for x in data.covariates if f"{x}=".startswith(varying))
            return Dropped(frozenset({INTEGRAL, START, *changes}), str(error))

    def _chosen(self, gaps: pd.DataFrame, keeps_gaps: bool, note: Note) -> pd.DataFrame:
        table, names, is_blank = self.table, self.names, gaps.all(axis=1)
        if keeps_gaps and (empty := gaps.all()).any():
            note(f"column {empty.idxmax()!r} has no values.")
        kept = table
        if (lacking := gaps.any(axis=1)).any():
            kept = self._placed(is_blank) if keeps_gaps else table[~lacking]
        if len(kept) < 2:
            named = listed(list(names.values))
            raise ValueError(f"column {named} has {len(kept)} values, and at least two are needed.")
        for name in (*names.times, *names.subjects):
            absent = is_missing(kept[name]) if name in names.times else kept[name] == ""
            if absent.any():
                raise CellError(kept[name], absent, "is missing, but the row has a value.")
        for name in names.entries:
            if (unknown := parse_entries(table[name]) & is_blank).any():
                raise CellError(table[name], unknown, "marks an entry, but the row has no state.")
        if keeps_gaps and (count := gaps.loc[kept.index].sum().sum()):
            note(f"{count} of {len(kept) * gaps.shape[1]} values are missing. Their rows are kept.")
        if count := len(table) - len(kept):
            cause = "lack a value. --allow-missing (allow_missing=True) keeps them"
            cause = cause if count > is_blank.sum() else "have no value"
            note(f"dropped {count} of {len(table)} rows, which {cause}.")
        return kept

    def read(self, allow_missing: bool, note: Note) -> Observations:
        """Of rows with no state, `allow_missing` keeps only those that may matter."""
        gaps, keeps_gaps = self._gaps, allow_missing and not self.states
        data = self._observations(self._chosen(gaps, keeps_gaps, note), keeps_gaps, note)
        if keeps_gaps or len(data) == len(self.table):
            return data
        dropped = self._dropped(data, gaps.any(axis=1))
        if allow_missing and (reasons := set(dropped.reasons) - {INTEGRAL}):
            whole = dropped.put_back(data, reasons)
            note(f"{len(whole) - len(data)} of those rows are kept, as others may depend on them.")
            return whole
        dropped.mention_changes(note)
        return data._knowing(dropped) if dropped.reasons else data


def _check_for_summaries(kept: pd.DataFrame, names: Names, note: Note) -> None:
    """With no time column to give it away, a row of totals would pass for an observation."""
    if len(kept) > 2 * _ROWS_AT_AN_END:
        kept = pd.concat([kept.head(_ROWS_AT_AN_END), kept.tail(_ROWS_AT_AN_END)])
    for name, cells in kept.items():
        if name in names.values or not (found := cells.str.fullmatch(_SUMMARY)).any():
            continue
        rest = cells[~found]
        if found.all() or (name in names.covariates and found.sum() > 1):  # a level, as "average"
            continue
        if not columns.looks_like_labels(rest) or columns.looks_like_dates(rest):
            raise CellError(cells, found, "marks a summary, not an observation. Remove the row.")
        note(
            f"line {found.idxmax()}, with {cells[found.idxmax()]!r} in column {name!r}, is read as "
            "an observation. If it sums up other rows, remove it."
        )


def _relabelled(cells: pd.Series, spell: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Categories, in order of appearance. Each different cell is spelt only once."""
    labels, codes = distinct(cells)
    numbers, names = spell(labels).factorize()
    return pd.Series(pd.Categorical.from_codes(numbers[codes], names), cells.index)


def _subjects(table: pd.DataFrame, names: tuple[str, ...], note: Note) -> pd.Series:
    if not names:
        return pd.Series(np.zeros(len(table), np.int8), table.index).astype("category")
    cells = table[names[0]]
    for name in names[1:]:
        cells = cells + " / " + table[name]
    subjects = _relabelled(cells, lambda labels: labels.str.normalize("NFKC"))
    _warn_if_alike(subjects, "subjects", note)
    labels = pd.Series(subjects.cat.categories)
    if len(doubtful := labels[is_missing_label(labels) & (labels != "")]):
        note(
            f"{listed(doubtful.tolist())} is read as a subject. If it means none, remove its rows."
        )
    return subjects


def _with_states(rows: pd.DataFrame, cells: pd.Series, note: Note) -> pd.DataFrame:
    """Without rows that only repeat another, which say nothing new about a state."""

    def spell(labels: pd.Series) -> pd.Series:  # a spreadsheet may have saved the state 1 as 1,0
        return labels.str.replace(r"^(\d+),0{1,2}$", r"\1", regex=True).map(canonical)

    rows = rows.assign(state=_relabelled(cells, spell))
    if (repeats := rows.duplicated()).any():
        note(f"dropped {repeats.sum()} rows, which repeat others.")
    _warn_if_alike(rows["state"], "states", note)
    labels = rows["state"].cat.categories
    if 0 < (words := np.isnan([as_number(label) for label in labels])).sum() < len(labels):
        note(f"beside the numbers, these are states too: {listed(labels[words][:10])}.")
    return rows[~repeats]


def _warn_if_alike(cells: pd.Series, what: str, note: Note) -> None:
    labels = cells.cat.categories.astype(object)
    stems = labels.str.casefold().str.replace(r"\.+0*$", "", regex=True)
    if (alike := stems.duplicated(keep=False)).any():
        note(f"these {what} are told apart: {listed(labels[alike][:10])}.")


def _in_order(rows: pd.DataFrame, table: pd.DataFrame, names: Names, note: Note) -> pd.DataFrame:
    codes, times = pd.factorize(rows["subject"].cat.codes)[0], rows["time"].to_numpy()
    if ((codes[1:] > codes[:-1]) | ((codes[1:] == codes[:-1]) & (times[1:] > times[:-1]))).all():
        return rows
    order = np.lexsort((times, codes))
    codes, times = codes[order], times[order]
    if (repeated := (codes[1:] == codes[:-1]) & (times[1:] == times[:-1])).any():
        lines = rows.index[order[np.argmax(repeated) :][:2]]
        first, second = (listed([table.at[line, name] for name in names.values]) for line in lines)
        time = " ".join(table.loc[lines[1], list(names.times)])
        clash = (
            f"lines {lines[0]} and {lines[1]} both have the time {time!r}, with the values {first} "
            f"and {second}"
        )
        if any(table.at[lines[0], name] != table.at[lines[1], name] for name in names.covariates):
            clash += " and different covariates"
        if len(names.times) == 1 and (clocks := clock_columns(table, names)):
            raise ValueError(
                f"{clash}. To use the times of day, name {clocks[0]!r} with a second --time "
                f"(time={[*names.times, clocks[0]]} in Python)."
            )
        if names.subjects:
            raise ValueError(
                f"{clash}, for subject {rows.at[lines[1], 'subject']!r}. Remove one, or if a "
                "further column tells the series apart, name that as a subject too."
            )
        raise ValueError(
            f"{clash}. Remove one, or if the file holds several series, name their column with "
            "--subject (subject= in Python)."
        )
    moved = np.count_nonzero(order != np.arange(len(order)))
    note(f"moved {moved} rows to put them in order of subject and time.")
    return rows.iloc[order]
