"""Fits and posteriors of a chain, shown as rates and mean holding times."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxbridge.data.labels import in_a_row
from jaxbridge.inference.derived import delta_method
from jaxbridge.inference.draws import Posterior
from jaxbridge.inference.names import chain_entries
from jaxbridge.inference.result import Fit, check_level
from jaxbridge.inference.tables import Cell, format_rows
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.chain_space import PROBABILITIES
from jaxbridge.models.parameters import ByName, Value, entry_name
from jaxbridge.models.semigroup import off_diagonal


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
    """`on_boundary` names the rates that are zero at the maximum. Their standard errors are ∞."""

    @property
    def _allowed(self) -> np.ndarray:
        return (self._free["generator"] > 0) | (self.params["generator"] > 0)

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Value, Value]]:
        """Wald intervals for the logarithm; plain ones from 0 for a rate below its error."""
        generator = self.params["generator"]
        low, high = _interval(np.abs(generator), self.standard_errors["generator"], level)
        negative = generator < 0
        others = Fit.confidence_intervals(self, level) if len(self.params) > 1 else {}
        return others | {
            "generator": (np.where(negative, -high, low), np.where(negative, -low, high))
        }

    def _notes(self) -> list[str]:
        if not self.flat:
            return []
        return [
            f"The data hardly identify {in_a_row(self.flat)}, so standard errors mislead there."
        ]

    def _holding_times(self) -> tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A heading, and the rates of leaving each state with their errors and intervals."""
        exits, errors = (
            np.abs(np.diag(self.params["generator"])),
            np.diag(self.standard_errors["generator"]),
        )
        low, high = _interval(exits, errors, 0.95)
        if (unleft := (exits == 0) & np.isinf(errors)).any():
            found = delta_method(lambda own: -np.diag(own.generator)[unleft], self._profile, 0.95)
            high[unleft] = found[0].upper
        return "holding time", exits, errors, low, high

    def _more_tables(self) -> list[str]:
        return []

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
        (heading, *columns), left = self._holding_times(), self._allowed.any(1)
        exits, spreads, slowest, quickest = (column[left] for column in columns)
        with np.errstate(all="ignore"):
            times = {
                "mean": 1 / exits,
                "std. error": spreads / exits**2,
                "2.5%": 1 / quickest,
                "97.5%": 1 / slowest,
            }
        labels, count = np.array(self.model._labels), zero.sum()
        return "\n".join(
            [
                f"MarkovChain fitted to {self._data_note}",
                "",
                _table("transition", transitions_in(self.model, self._allowed), rates),
                *(line for table in self._more_tables() for line in ("", table)),
                *(["", _table(heading, labels[left], times)] if left.any() else []),
                "",
                *([] if left.all() else [f"Absorbing: {in_a_row(labels[~left])}"]),
                *([f"Rates on the boundary, at zero: {count}"] if count else []),
                f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
                f"{self._outcome()} ({self.numerical_error:.3f} standard errors from the maximum)",
                *self._notes(),
            ]
        )


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class MultistateFit(ChainFit):
    """Its rates are those before the first break, with each covariate at 0."""

    def _notes(self) -> list[str]:
        pairs = (
            (name, *own)
            for name, entries in chain_entries(self._precise_model).items()
            for own in entries
        )
        words = {
            entry_name(name, index): f"{text} ({entry_name(name, index)})"
            for name, text, index in pairs
        }
        boundary, flat = (
            in_a_row(words.get(own, own) for own in names)
            for names in (self.on_boundary, self.flat)
        )
        notes = {
            f"The maximum is on the boundary, at 0 or ∞, for {boundary}.": boundary,
            f"The data hardly identify {flat}, so standard errors mislead there.": flat,
        }
        return [note for note, names in notes.items() if names]

    def _holding_times(self) -> tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        means = self._profile.space.columns[:, 0]  # type: ignore[attr-defined]

        def leaving(model: Any) -> np.ndarray:
            logs = np.tensordot(means, np.asarray(model.effects), 1) if len(means) else 0
            return (off_diagonal(np.asarray(model.generator), np) * np.exp(logs)).sum(1)

        exits, errors, *ends = np.array(delta_method(leaving, self._profile, 0.95)[0])
        low, high = _interval(exits, errors, 0.95)
        low, high = (
            np.where(np.isinf(errors), ends[0].clip(0), low),
            np.where(np.isinf(errors), ends[1], np.maximum(high, ends[1])),
        )
        places = (f"{name} = {x:.4g}" for name, x in zip(self.model.covariates, means, strict=True))
        heading = "holding time" + f" at {in_a_row(places)}" * bool(len(means))
        heading += "".join(f" before {time:g}" for time in self.model.breaks[:1])
        return heading, exits, errors, low, high

    def _more_tables(self) -> list[str]:
        intervals, tables = self.confidence_intervals(), []
        for name, entries in chain_entries(self._precise_model).items():
            is_ratio, rows = name not in PROBABILITIES, []
            for text, index in entries:
                value, error = self.params[name][index], self.standard_errors[name][index]
                with np.errstate(over="ignore"):
                    ends = [
                        (np.exp if is_ratio else float)(own[index])
                        for own in (self.params[name], *intervals[name])
                    ]
                cells = [ends[0], error * (ends[0] if is_ratio else 1), *ends[1:]]
                if entry_name(name, index) in self.on_boundary or error == 0:
                    cells[1:] = "boundary" if error else "fixed", "", ""
                rows.append((text, *cells, *[value] * is_ratio))
            titles = ["hazard ratio" if is_ratio else "probability", "std. error", "2.5%", "97.5%"]
            tables.append(format_rows(name, titles + ["log"] * is_ratio, rows))
        return [*_baseline(self.model), *tables]


def _baseline(model: MarkovChain) -> list[str]:
    where = ["with each covariate at 0"] * bool(model.covariates)
    where += [f"before time {time:g}" for time in model.breaks[:1]]
    return [f"These rates hold {', '.join(where)}."] * bool(where)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class ChainPosterior(Posterior[MarkovChain]):
    """`draws["generator"]` has the shape (chain, draw, n, n)."""

    def _summary(self, truth: ByName) -> str:
        if "generator" not in self.draws:
            return Posterior._summary(self, truth)
        draws = np.asarray(self.draws["generator"], float)
        generator = np.asarray(self.model.generator)

        def columns(
            mask: Any, values: np.ndarray, name: str = "generator"
        ) -> dict[str, np.ndarray]:
            return {
                "mean": values.mean((0, 1)),
                "std. dev.": values.std((0, 1)),
                "2.5%": np.quantile(values, 0.025, (0, 1)),
                "97.5%": np.quantile(values, 0.975, (0, 1)),
                "effective": self.effective_sample_size[name][mask].round(),
                "R-hat": self.r_hat[name][mask].round(3),
            }

        allowed, left = generator > 0, generator < 0
        rates = columns(allowed, draws[:, :, allowed])
        if truth:
            rates["truth"] = np.asarray(truth["generator"])[allowed]
        labels = np.array(self.model._labels)[left.any(1)]
        tables = []
        for name, entries in chain_entries(self.model).items():
            if name in self.draws and entries:
                texts, indices = zip(*entries, strict=True)
                values = np.asarray(self.draws[name], float)[
                    :, :, *(mask := tuple(np.transpose(indices)))
                ]
                is_ratio = name not in PROBABILITIES
                own = columns(mask, np.exp(values) if is_ratio else values, name)
                tables.append(_table("hazard ratio" if is_ratio else name, texts, own))
        heading = "holding time" + " at the baseline" * bool(
            self.model.covariates or self.model.breaks
        )
        return "\n\n".join(
            [
                self._heading(),
                _table("transition", transitions_in(self.model, allowed), rates),
                *_baseline(self.model),
                *tables,
                _table(heading, labels, columns(left, -1 / draws[:, :, left])),
            ]
        )


def result_types(model: object) -> tuple[type[Fit], type[Posterior]]:
    if not isinstance(model, MarkovChain):
        return Fit, Posterior
    return ChainFit if model._is_plain else MultistateFit, ChainPosterior
