"""Fits and posteriors of a chain, shown as rates and mean holding times."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.special import ndtri

from jaxbridge.data.labels import in_a_row
from jaxbridge.inference.draws import Posterior
from jaxbridge.inference.result import Fit, check_level
from jaxbridge.inference.tables import Cell, format_rows
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.parameters import ByName, Value


def transitions_in(model: MarkovChain, mask: np.ndarray) -> tuple[str, ...]:
    """The marked entries of the generator by name, row by row."""
    labels = model._labels
    return tuple(f"{labels[row]} -> {labels[column]}" for row, column in np.argwhere(mask))


def _table(heading: str, names: Iterable[str], columns: Mapping[str, Iterable[Cell]]) -> str:
    """For columns with one entry for each name."""
    return format_rows(heading, list(columns), zip(names, *columns.values(), strict=True))


def _interval(
    values: np.ndarray, errors: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For positive numbers. The logarithmic scale would explode for one that may well be zero."""
    check_level(level)
    reach = ndtri((1 + level) / 2) * errors
    with np.errstate(all="ignore"):
        factor, clear = np.exp(reach / values), errors < values
        low = np.where(clear, values / factor, np.where(np.isnan(errors), np.nan, 0))
        return low, np.where(clear, values * factor, values + reach)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class ChainFit(Fit[MarkovChain]):
    """`on_boundary` names the rates that are zero at the maximum. Their standard errors are NaN."""

    @property
    def _allowed(self) -> np.ndarray:
        return (self._free["generator"] > 0) | (self.params["generator"] > 0)

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Value, Value]]:
        """Wald intervals for the logarithm; plain ones from 0 for a rate below its error."""
        generator = self.params["generator"]
        low, high = _interval(np.abs(generator), self.standard_errors["generator"], level)
        negative = generator < 0
        return {"generator": (np.where(negative, -high, low), np.where(negative, -low, high))}

    def _notes(self) -> list[str]:
        if not self.flat:
            return []
        return [
            f"The data hardly identify {in_a_row(self.flat)}, so standard errors mislead there."
        ]

    def _summary(self, truth: ByName) -> str:
        generator, errors = self.params["generator"], self.standard_errors["generator"]
        low, high = self.confidence_intervals()["generator"]
        zero = generator[self._allowed] == 0

        held = self._free["generator"][self._allowed] == 0

        def cells(matrix: np.ndarray, if_zero: str = "", if_held: str = "") -> list[Cell]:
            rows = zip(matrix[self._allowed], zero, held, strict=True)
            return [
                if_held if is_held else if_zero if is_zero else own
                for own, is_zero, is_held in rows
            ]

        rates = {
            "rate": generator[self._allowed],
            "std. error": cells(errors, "boundary", "fixed"),
            "2.5%": cells(low),
            "97.5%": cells(high),
        }
        if truth:
            rates["truth"] = np.asarray(truth["generator"])[self._allowed]
        left = np.diag(generator) < 0
        exits = -np.diag(generator)[left]
        with np.errstate(divide="ignore"):
            times = {
                "mean": 1 / exits,
                "std. error": np.diag(errors)[left] / exits**2,
                "2.5%": 1 / np.abs(np.diag(low)[left]),
                "97.5%": 1 / np.abs(np.diag(high)[left]),
            }
        labels, count = np.array(self.model._labels), len(self.on_boundary)
        return "\n".join(
            [
                f"MarkovChain fitted to {self._data_note}",
                "",
                _table("transition", transitions_in(self.model, self._allowed), rates),
                *(["", _table("holding time", labels[left], times)] if left.any() else []),
                "",
                *([] if left.all() else [f"Absorbing: {in_a_row(labels[~left])}"]),
                *([f"Rates on the boundary, at zero: {count}"] if count else []),
                f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
                f"{self._outcome()} ({self.numerical_error:.3f} standard errors from the maximum)",
                *self._notes(),
            ]
        )


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class ChainPosterior(Posterior[MarkovChain]):
    """`draws["generator"]` has the shape (chain, draw, n, n)."""

    def _summary(self, truth: ByName) -> str:
        draws = np.asarray(self.draws["generator"], float)
        generator = np.asarray(self.model.generator)

        def columns(mask: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
            return {
                "mean": values.mean((0, 1)),
                "std. dev.": values.std((0, 1)),
                "2.5%": np.quantile(values, 0.025, (0, 1)),
                "97.5%": np.quantile(values, 0.975, (0, 1)),
                "effective": self.effective_sample_size["generator"][mask].round(),
                "R-hat": self.r_hat["generator"][mask].round(3),
            }

        allowed, left = generator > 0, generator < 0
        rates = columns(allowed, draws[:, :, allowed])
        if truth:
            rates["truth"] = np.asarray(truth["generator"])[allowed]
        labels = np.array(self.model._labels)[left.any(1)]
        return "\n\n".join(
            [
                self._heading(),
                _table("transition", transitions_in(self.model, allowed), rates),
                _table("holding time", labels, columns(left, -1 / draws[:, :, left])),
            ]
        )


def result_types(model: object) -> tuple[type[Fit], type[Posterior]]:
    return (ChainFit, ChainPosterior) if isinstance(model, MarkovChain) else (Fit, Posterior)
