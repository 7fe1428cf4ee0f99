"""The rows that a reader left out, kept for the models under which other rows depend on them."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxbridge.core.compiling import is_traced

if TYPE_CHECKING:
    from jaxbridge.data.observations import Observations

Reason = tuple[str, str]
INTEGRAL: Reason = ("each integral reaches back to the row before", "")
START: Reason = ("the process starts at a subject's first row", "")
COVARIATE, STATE = "they change the covariate", "they hold the exact state"


class _Table(NamedTuple):
    whole: "Observations"
    kept: np.ndarray  # the places there of the rows that were not dropped
    rows: dict[Reason, np.ndarray]  # masks of those that matter for each reason


@dataclasses.dataclass(frozen=True)
class Dropped:
    """Only the reasons for which they may matter count in comparisons, and so under `jit`."""

    reasons: frozenset[Reason]
    table: _Table | str = dataclasses.field(compare=False)  # or why they cannot be read

    @classmethod
    def of(cls, data: "Observations", whole: "Observations") -> Self:
        """Rows after a subject's last value matter to no other."""
        lines: np.ndarray = whole._lines  # type: ignore[assignment]
        is_kept, subjects = np.isin(lines, data._lines), whole._subject_codes  # type: ignore[arg-type]
        if is_kept.sum() < len(data) or whole.covariates.keys() != data.covariates.keys():
            raise ValueError("they hold other levels. Read the file with allow_missing=True.")
        places = np.arange(len(whole))
        first, last = np.full(len(whole), len(whole)), np.full(len(whole), -1)
        np.minimum.at(first, subjects[is_kept], places[is_kept])
        np.maximum.at(last, subjects[is_kept], places[is_kept])
        matters = ~is_kept & (places < last[subjects])
        inner = matters & (places > first[subjects])
        rows = {INTEGRAL: matters, START: matters & ~inner}
        for name, column in whole.covariates.items():
            rows[COVARIATE, name] = inner & (np.diff(column, prepend=0) != 0)
        for code, label in enumerate(whole.states or ()):
            rows[STATE, label] = inner & (whole.values == code)
        rows = {reason: mask for reason, mask in rows.items() if mask.any()}
        order = np.argsort(lines)
        kept = order[np.searchsorted(lines[order], data._lines)]  # type: ignore[arg-type]
        return cls(frozenset(rows), _Table(whole, kept, rows))

    def mention_changes(self, note: Callable[[str], None]) -> None:
        for (text, name), mask in () if isinstance(self.table, str) else self.table.rows.items():
            if text == COVARIATE:
                lines = self.table.whole._lines[mask]  # type: ignore[index, union-attr]
                note(
                    f"{len(lines)} dropped rows, the first on line {lines.min()}, hold the "
                    f"covariate {name!r}, which changes there. A fit that reads it gets them back."
                )

    def refusal(self, reasons: set[Reason]) -> ValueError:
        text, name = min(reasons)
        remedy = "Read the file with allow_missing=True, which keeps them."
        if isinstance(self.table, str):
            remedy = f"They cannot be put back: {self.table}"
        cause = f"{text} {name!r}" if name else text
        return ValueError(f"The reader dropped rows that this model needs, since {cause}. {remedy}")

    def put_back(self, data: "Observations", reasons: set[Reason]) -> "Observations":
        """Raises unless the data are still as they were read."""
        if isinstance(self.table, str) or is_traced(data):
            raise self.refusal(reasons)
        whole, kept, rows = self.table
        pairs: list[Any] = [(data.times, whole.times)] + [(data.values, whole.values)] * (
            not data.states
        )
        pairs += [(column, whole.covariates.get(name)) for name, column in data.covariates.items()]
        if not all(old is not None and np.array_equal(new, old[kept]) for new, old in pairs):
            raise self.refusal(reasons)
        chosen = np.any([rows[reason] for reason in reasons], axis=0)
        return whole._rows(np.union1d(kept, np.flatnonzero(chosen)))
