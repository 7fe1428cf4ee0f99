"""A matrix of transition counts."""

import logging
import math
import re
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbridge.core.checks import first_index, real_array
from jaxbridge.core.compiling import is_traced
from jaxbridge.data.labels import labelled_matrix, state_names

_LOG = logging.getLogger("jaxbridge")
_TOTALS = re.compile(r"(grand|row|col|column)?\W*(totals?|totale|sum|summe|all|gesamt|n|σ)", re.I)


class TransitionCounts(eqx.Module):
    """How often a jump process was seen in each state, `dt` after it was seen in each other one.

    Attributes:
        counts: an n × n matrix, with a row for the earlier state. The diagonal counts too. A
            pandas table, such as a `crosstab`, is read by its labels.
        dt: the time between the two observations.
        states: names, which are matched with those of a `MarkovChain` that has any.
    """

    counts: Float[np.ndarray, "states states"]
    dt: Float[np.ndarray, ""]
    states: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, counts: Any, dt: float = 1.0, states: Iterable[Any] | None = None) -> None:
        if is_traced(counts, dt):
            raise ValueError("Build TransitionCounts outside jit and pass it in.")
        counts, states = labelled_matrix(counts, states)
        self.counts = counts = real_array("counts", counts).astype(np.float64)
        self.dt = real_array("dt", dt).astype(np.float64)
        if counts.ndim != 2 or not 2 <= counts.shape[0] == counts.shape[1]:
            raise ValueError(
                f"counts must be a square matrix of at least two states, not of shape "
                f"{counts.shape}."
            )
        if self.dt.ndim or not 0 < self.dt < math.inf:
            raise ValueError(f"dt must be one positive, finite number, not {dt}.")
        self.states = None if states is None else state_names(states, len(counts))
        if not (whole := np.isfinite(counts) & (counts >= 0) & (counts == counts.round())).all():
            index = first_index(~whole)
            row, column = index if self.states is None else (self.states[i] for i in index)
            raise ValueError(
                f"The count in row {row!r}, column {column!r} is {counts[index]:g}. Counts must be "
                "whole numbers and not negative; probabilities do not say how much was seen."
            )
        if not counts.any():
            raise ValueError("All the counts are zero.")
        if self.states is not None:
            _check_for_totals(counts, self.states[-1])

    def __repr__(self) -> str:
        return f"TransitionCounts(of shape {np.shape(self.counts)})"


def _check_for_totals(counts: np.ndarray, last: str) -> None:
    """A margin of totals would pass for one more state."""
    margins = [m[:, -1] for m in (counts, counts.T) if (m[:, -1] == m[:, :-1].sum(1)).all()]
    if len(counts) < 3 or not any(margin.any() for margin in margins):
        return
    if _TOTALS.fullmatch(last.strip()):
        raise ValueError(f"{last!r} holds the sums of the other counts. Leave out totals.")
    _LOG.warning("%r is taken as a state, though it holds the sums of the other counts.", last)
