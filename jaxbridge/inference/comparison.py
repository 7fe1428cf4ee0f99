"""The verb `compare`."""

import logging
from typing import Any

import jax
import numpy as np

from jaxbridge.core.optional import require
from jaxbridge.core.status import warn
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.labels import as_number, canonical
from jaxbridge.data.observations import Observations
from jaxbridge.inference.likelihood import Data, reported_log_likelihood
from jaxbridge.inference.result import Fit
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.measurement import defines_observation, is_hidden
from jaxbridge.models.outline import declared

_LOG = logging.getLogger("jaxbridge")


def _numbered(data: Observations, known: dict[str, float]) -> np.ndarray:
    """The values, with each label as its number, or else as the next one below zero."""
    if data.states is None:
        return data.values
    for state in data.states:
        known.setdefault(state, np.nan_to_num(as_number(state), nan=-0.5 - len(known)))
    numbers = np.array([*(known[state] for state in data.states), np.nan])
    return numbers[np.nan_to_num(data.values, nan=-1).astype(int)]


def _essence(data: Data, labels: dict[str, float]) -> np.ndarray:
    """What was seen, whatever the order of the subjects. A model may use any covariates."""
    if isinstance(data, TransitionCounts):
        order = np.argsort(
            [canonical(name) for name in data.states or ()] or range(len(data.counts))
        )
        return np.append(data.counts[np.ix_(order, order)], data.dt)
    values = _numbered(data, labels).reshape(len(data), -1)
    rows = np.argsort(data._subject_codes, kind="stable")
    rows = rows[~np.isnan(values[rows]).all(1)]
    follows = np.diff(data._subject_codes[rows], prepend=-1) == 0
    table = np.column_stack([data.times[rows], values[rows]])
    table = np.hstack([table, np.where(follows[:, None], np.roll(table, 1, axis=0), np.nan)])
    return table[np.lexsort(table.T)]


def _difference(first: Fit, other: Fit) -> str:
    if first._data_note == other._data_note:
        return f"both have {first._data_note}, but their times, values or subjects differ."
    return (
        f"{first._data_note}, and {other._data_note}. Rows that lack a covariate must be left out "
        "of both."
    )


def _measure(model: Any) -> str:
    """What kind of number the likelihood is. Those of two kinds cannot be compared."""
    if not isinstance(model, JumpProcess) or defines_observation(model):
        return "a density of the values"
    exact = sorted(model._labels[state] for state in declared(model, model.num_states).exact)
    return "a probability of the states" + f", with exact times of entry to {exact}" * bool(exact)


def _counts_first_rows(model: Any) -> bool:
    has_law = isinstance(model, MarkovChain) and model._outline(model.covariates).has_first_law
    return has_law or is_hidden(model) or defines_observation(model)


def _given_first_rows(fit: Fit) -> tuple[float, float]:
    """The log-likelihood of a hidden state less that of each subject's first row, and its error."""
    data: Any = fit._data
    seen = np.flatnonzero(~np.isnan(data.values).reshape(len(data), -1).all(1))
    first = seen[np.unique(data._subject_codes[seen], return_index=True)[1]]
    values = np.full_like(data.values, np.nan)
    values[first] = data.values[first]
    heads = data._rows(np.arange(len(data)), values)
    with jax.enable_x64(True):
        value, error = reported_log_likelihood(jax.random.key(0), fit._precise_model, heads)
    return fit.log_likelihood - value, float(np.hypot(fit.log_likelihood_error, error))


def _names(fits: tuple[Fit, ...]) -> list[str]:
    """The models' classes, with what tells apart the fits of one class."""
    names = [fit._model_name for fit in fits]
    for place, fit in enumerate(fits):
        if sum(other._model_name == fit._model_name for other in fits) > 1:
            covariates = getattr(fit.model, "covariates", ())
            names[place] += f" with {', '.join(covariates)}" if covariates else ""
            names[place] += f", {', '.join(fit.fixed)} fixed" * bool(fit.fixed)
    return [
        f"{name} ({names[: place + 1].count(name)})" if names.count(name) > 1 else name
        for place, name in enumerate(names)
    ]


def compare(*fits: Fit) -> Any:
    """A pandas frame with a row for each fit, in the order given. Lower criteria are better.

    Its columns are `log_likelihood`, `log_likelihood_error`, `num_parameters`, `aic`, `bic`, and
    `delta_aic` and `delta_bic`, the excess over the least. The fits must be to the same times and
    values, but may use different covariates.

    The likelihood of a hidden state counts each subject's first row, and the others take it as
    given. Where the two kinds are compared, that row's part is taken out of the former.
    """
    pd = require("compare", "pandas")
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        kinds = ", ".join(type(fit).__name__ for fit in fits) or "nothing"
        raise ValueError(
            f"Call jb.compare(first, second, ...) with results of jb.fit, not {kinds}."
        )
    names, labels = _names(fits), dict[str, float]()
    essences = [_essence(fit._data, labels) for fit in fits]
    for name, fit, essence in zip(names, fits, essences, strict=True):
        if not np.array_equal(essence, essences[0], equal_nan=True):
            raise ValueError(
                f"{names[0]} and {name} were fitted to different data, so their likelihoods cannot "
                f"be compared: {_difference(fits[0], fit)}"
            )
        if (own := _measure(fit.model)) != (first := _measure(fits[0].model)):
            raise ValueError(
                f"The likelihood of {names[0]} is {first}, and that of {name} is {own}, so they "
                "cannot be compared."
            )
        if not fit.converged:
            warn(f"The fit of {name} did not converge, so its criteria may be too high.")

    whole = [_counts_first_rows(fit.model) for fit in fits]
    pairs = [(fit.log_likelihood, fit.log_likelihood_error) for fit in fits]
    if any(whole) and not all(whole):
        _LOG.warning("All these likelihoods are now given each subject's first row.")
        pairs = [
            _given_first_rows(f) if w else p for f, w, p in zip(fits, whole, pairs, strict=True)
        ]
    (values, errors), sizes = np.transpose(pairs), np.array([fit.num_parameters for fit in fits])
    aic = 2 * sizes - 2 * values
    bic = np.log(fits[0]._sample_size) * sizes - 2 * values
    columns = {"log_likelihood": values, "log_likelihood_error": errors, "num_parameters": sizes}
    columns |= {"aic": aic, "bic": bic, "delta_aic": aic - aic.min(), "delta_bic": bic - bic.min()}
    return pd.DataFrame(columns, pd.Index(names, name="model"))
