"""What `fit` returns."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree
from scipy.special import ndtri

from jaxbridge.core.optional import require
from jaxbridge.core.pickling import Whole
from jaxbridge.core.placement import placed
from jaxbridge.core.progress import watched
from jaxbridge.core.status import warn
from jaxbridge.data.labels import in_a_row
from jaxbridge.data.observations import Observations
from jaxbridge.inference.derived import Derived, delta_method
from jaxbridge.inference.likelihood import Data, Fitted_co
from jaxbridge.inference.names import words_for
from jaxbridge.inference.profile import Profile, Profiler
from jaxbridge.inference.tables import Cell, format_rows
from jaxbridge.likelihoods.base import Assessment
from jaxbridge.likelihoods.factory import likelihood_width
from jaxbridge.models.logit import from_logit, log_slope, to_logit
from jaxbridge.models.parameters import ByName, Value, entry_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Maximum(NamedTuple):
    """Where a fit method ended. The assessment's distance is its numerical error."""

    assessment: Assessment
    log_likelihood_error: float
    converged: bool
    num_iterations: int
    method_name: str

    @classmethod
    def judged(
        cls, assessment: Assessment, tolerance: float, count: int, name: str, to_raise: str
    ) -> "Maximum":
        """For a likelihood that has assessed the estimate itself. Warns if it is not there yet."""
        if not (converged := assessment.distance < tolerance):
            warn(
                f"{name} stopped {assessment.distance:.2g} standard errors from the maximum, after "
                f"{count} iterations. Raise {to_raise}."
            )
        return cls(assessment, 0.0, converged, count, name)


def check_level(level: object) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_kind(kind: object, *kinds: str) -> None:
    if kind not in kinds:
        raise ValueError(f"kind must be one of {', '.join(map(repr, kinds))}, not {kind!r}.")


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Whole, Generic[Fitted_co]):
    """A maximum-likelihood estimate.

    Attributes:
        model: the model at the estimate.
        params: the estimates by field name, fixed ones included.
        standard_errors: from the observed information; 0 for a fixed parameter.
        converged: whether the search reached the maximum, with a small numerical error.
        fixed: the names of what was held.
        num_observations: the rows of the data, or the moves that were counted.
        num_parameters: the free numbers.
        num_iterations: the steps of the search.
        log_likelihood: at the estimate. It takes each subject's first observation as given,
            unless the state is hidden.
        log_likelihood_error: its grid and Monte Carlo errors together.
        numerical_error: the same for the estimate, in units of its standard errors.
        on_boundary: the parameters whose likelihood is greatest at 0 or ∞, or if they are
            bounded, at an end of their range.
        flat: those along which it hardly falls, at least to one side.
    """

    model: Fitted_co
    params: ByName
    standard_errors: ByName
    log_likelihood: float
    converged: bool
    fixed: tuple[str, ...]
    num_observations: int
    num_parameters: int
    num_iterations: int
    log_likelihood_error: float
    numerical_error: float
    on_boundary: tuple[str, ...]
    flat: tuple[str, ...]
    _model_name: str
    _method_name: str
    _positive: tuple[str, ...]
    _bounds: dict[str, tuple[float, float]]
    _data: Data
    _data_note: str
    _free: ByName  # masks, like `params`
    _profile: Profiler
    _flat_entries: tuple[str, ...] = ()  # such as "s[4]", where `flat` has only "s"
    _remarks: tuple[str, ...] = ()  # on the fitted model, which are no doubts about the fit

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the free parameters."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, for a sample of the rows that show a value, or the counted moves."""
        return self.num_parameters * math.log(self._sample_size) - 2 * self.log_likelihood

    @property
    def _sample_size(self) -> int:
        if not isinstance(data := self._data, Observations):
            return self.num_observations
        return int((~np.isnan(data.values)).reshape(len(data), -1).any(1).sum())

    @property
    def _precise_model(self) -> Fitted_co:
        """In float64."""
        return self._profile.space.model

    @property
    def covariance(self) -> Any:
        """That of the estimates, as a pandas frame labelled as in `to_pandas`.

        A number with no finite standard error has NaN in its row and its column.
        """
        pd = require("A table of a fit", "pandas")
        known, index = np.isfinite(self._of_free(self.standard_errors)), self._index()
        estimate = self._profile.estimate
        slopes = self._profile.space.jacobian(estimate.vector)
        matrix = np.where(np.outer(known, known), slopes @ estimate.covariance @ slopes.T, np.nan)
        return pd.DataFrame(matrix, index, index)

    def to_pandas(self, level: float = 0.95) -> Any:
        """A frame with a row for each free number: `estimate`, `standard_error`, `lower`, `upper`.

        The intervals are those of `confidence_intervals`. A chain's effects are log hazard ratios.
        """
        pd = require("A table of a fit", "pandas")
        intervals = self.confidence_intervals(level)
        columns = {"estimate": self.params, "standard_error": self.standard_errors}
        for side, title in enumerate(("lower", "upper")):
            columns[title] = {name: ends[side] for name, ends in intervals.items()}
        return pd.DataFrame({k: self._of_free(own) for k, own in columns.items()}, self._index())

    def _of_free(self, values: ByName) -> np.ndarray:
        floats = np.array(_entries([values[name] for name in self.params]), float)
        return floats[self._profile.space.places]

    def _index(self) -> Any:
        pd = require("A table of a fit", "pandas")
        words = words_for(self._precise_model)
        return pd.Index([words.get(x, x) for x in self._profile.space.entries], name="parameter")

    @placed()
    def derived(self, function: Callable[[Fitted_co], ArrayLike], level: float = 0.95) -> Derived:
        """The value of `function(model)`, with a standard error by the delta method.

        The function gives a number or an array, and may use NumPy or JAX. The interval is
        symmetric, so for a positive quantity with a large error, derive its logarithm. Where the
        function depends on a parameter on a boundary, the interval follows that one's profile.
        """
        check_level(level)
        derived, doubtful = delta_method(function, self._profile, level)
        if doubtful.any():
            space = self._profile.space
            words = words_for(space.model)
            names = in_a_row(words.get(name, name) for name in space.names_of(doubtful))
            warn(
                f"The function depends on {names}, where the likelihood is flat or greatest on "
                "the boundary. Its standard error misleads there."
            )
        return derived

    @watched("Drawing the picture")
    def plot(
        self,
        kind: Literal["paths", "residuals"] = "paths",
        *,
        key: PRNGKeyArray | None = None,
        progress: bool = True,
    ) -> "Figure":
        """The data with paths imputed by the fitted model, or the residuals that check it.

        A multi-state model has no residuals, and its paths come with the check of its prevalence.
        """
        from jaxbridge.plot.fitted import plot_fitted  # importing jaxbridge must not load it

        check_kind(kind, "paths", "residuals")
        return plot_fitted(kind, key, self._precise_model, self._data)

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Value, Value]]:
        """Wald intervals by name: on the log scale if positive, and the logit scale if bounded."""
        check_level(level)
        width = float(ndtri((1 + level) / 2))

        def bound(name: str, sign: int) -> Value:
            def shifted(value: Value, error: Value) -> Value:
                if name in self._bounds:
                    return _along_logit(value, sign * width * error, *self._bounds[name])
                if name not in self._positive:
                    return value + sign * width * error
                with np.errstate(all="ignore"):
                    moved = value * np.exp(sign * width * np.divide(error, value))
                return moved if np.ndim(moved) else float(moved)

            return jax.tree.map(shifted, self.params[name], self.standard_errors[name])

        return {name: (bound(name, -1), bound(name, 1)) for name in self.params}

    @watched("Profiling", "values")
    @placed(lambda self: likelihood_width(self.model, self._data))
    def profile(
        self, name: str, values: ArrayLike | Sequence[float] | None = None, *, progress: bool = True
    ) -> Profile:
        """The log-likelihood at each value of one number, maximised over the others.

        `name` is a parameter, an entry such as `"reversion[0,1]"`, or a chain's transition such as
        `"well -> ill"`. By default there are 13 values, out to three standard errors on each side.
        """
        return self._profile(name, values)

    def summary(self) -> str:
        """The estimates as a plain text table."""
        return self._summary({})

    def __repr__(self) -> str:
        return self.summary()

    def _outcome(self) -> str:
        verdict = "converged" if self.converged else "DID NOT CONVERGE"
        return f"{self._method_name} {verdict} in {self.num_iterations} iterations"

    def _notes(self) -> list[str]:
        notes: dict[str, tuple[str, ...]] = {}
        for name in self.on_boundary:
            bounds = self._bounds.get(name)
            ends = "{:.15g} or {:.15g}".format(*bounds) if bounds else "0 or ∞"
            text = f"The maximum is on the boundary, at {ends}, for {{}}."
            notes[text] = (*notes.get(text, ()), name)
        text = "The likelihood is nearly flat in {}, so standard errors mislead there."
        if getattr(self._data, "covariates", None):
            text += " If a covariate is far from zero, centre it."
        notes[text] = self._flat_entries
        return [text.format(", ".join(names)) for text, names in notes.items() if names]

    def _summary(self, truth: ByName) -> str:
        """With a column of true values, if there are any."""
        intervals = self.confidence_intervals()

        def where_free(name: str, value: Value, word: str) -> list[Cell]:
            pairs = zip(_entries(value), _entries(self._free[name]), strict=True)
            return [entry if is_free else word for entry, is_free in pairs]

        errors = self.standard_errors
        columns = {
            "estimate": self.params,
            "std. error": {name: where_free(name, errors[name], "fixed") for name in errors},
            "2.5%": {name: where_free(name, ends[0], "") for name, ends in intervals.items()},
            "97.5%": {name: where_free(name, ends[1], "") for name, ends in intervals.items()},
        }
        return "\n".join(
            [
                f"{self._model_name} fitted to {self._data_note}",
                "",
                format_table(columns | ({"truth": truth} if truth else {})),
                "",
                f"log-likelihood {self.log_likelihood:.3f} (numerical error "
                f"{self.log_likelihood_error:.3f}), AIC {self.aic:.3f}",
                f"{self._outcome()} (numerical error {self.numerical_error:.3f} standard errors)",
                *self._notes(),
                *self._remarks,
            ]
        )


def _along_logit(value: Value, change: Value, lower: float, upper: float) -> Value:
    """The value after the move of its logit that would change it so, to first order."""
    logit = to_logit(np.asarray(value, float), lower, upper)
    with np.errstate(all="ignore"):
        moved = from_logit(logit + change / np.exp(log_slope(logit, lower, upper)), lower, upper)
    moved = np.where(change == 0, value, moved)
    return moved if np.ndim(moved) else float(moved)


def _entries(value: PyTree) -> list[Cell]:
    return [entry for leaf in jax.tree.leaves(value) for entry in np.ravel(leaf)]


def format_table(columns: dict[str, dict[str, PyTree[Cell | np.ndarray]]]) -> str:
    """One line for each entry of each parameter of the first column."""

    def cells(value: PyTree, count: int) -> list[Cell]:
        return [value] * count if isinstance(value, str) else _entries(value)

    rows: list[tuple[Cell, ...]] = []
    for name, first in next(iter(columns.values())).items():
        count = len(cells(first, 0))
        shape = getattr(first, "shape", (count,))
        labels = [name] if count == 1 else [entry_name(name, index) for index in np.ndindex(shape)]
        rest = (cells(column.get(name, ""), count) for column in columns.values())
        rows.extend(zip(labels, *rest, strict=True))
    return format_rows("parameter", list(columns), rows)
