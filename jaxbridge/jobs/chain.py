"""The parts of a fit job that are special to `--model chain`."""

import dataclasses
import logging
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbridge.data.labels import in_a_row, positions, state_names
from jaxbridge.data.observations import Observations
from jaxbridge.data.panel import ChainData, Moves, labels_in, moves_in
from jaxbridge.data.reading import require_reader
from jaxbridge.inference.crude_chain import MOST_STATES, all_transitions
from jaxbridge.jobs.config import FROM_THE_DATA, ChainSettings, DataFile, FitJob, ImputeJob
from jaxbridge.jobs.folder import owners_in
from jaxbridge.jobs.priors import parse_prior
from jaxbridge.jump.multistate.visits import panel_of
from jaxbridge.jump.prior import GammaPrior
from jaxbridge.likelihoods.chain import crude_rates
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.chain_space import scales_of
from jaxbridge.models.dropped_rows import with_needed_rows
from jaxbridge.models.semigroup import generator_of

AnyJob = TypeVar("AnyJob", FitJob, ImputeJob)

_LOG = logging.getLogger("jaxbridge")
_DEFAULT_SHAPE, _EFFECT_SD = 1.0, 2.0
_FIRST_SLIPS = 0.2  # the most of a state's rows that a fit first takes to be misclassified


def read_chain_data(file: DataFile) -> ChainData:
    """A panel or a matrix of counts, whichever the file holds."""
    require_reader()
    from jaxbridge.data.count_table import holds_counts, read_count_table

    unnamed = (file.time, file.value, file.subject) == (None, None, None)
    if unnamed and holds_counts(file.file, file.sheet):
        return read_count_table(
            file.file, 1.0 if file.dt is None else file.dt, file.decimal, file.sheet
        )
    try:
        return file.read(states=True)
    except ValueError as error:
        if not (unnamed and "cannot tell which" in str(error)):
            raise
        raise ValueError(
            f"{error} If this is a matrix of counts, name the states in its first row and again in "
            "its first column."
        ) from None


def _parse_transition(
    text: str, names: tuple[str, ...], what: str = "allowed transition"
) -> tuple[int, int]:
    """A name may itself hold a separator, so each one is tried."""
    splits = [(text[: mark.start()], text[mark.end() :]) for mark in re.finditer("->|→|:", text)]
    if not splits:
        raise ValueError(f"Write the {what} {text!r} as FROM:TO.")
    for pair in splits:
        first, last = positions(pair, names)
        if first == last >= 0:
            raise ValueError(f"The {what} {text!r} must join two different states.")
        if min(first, last) >= 0:
            return first, last
    unknown = splits[0][int(positions(splits[0], names).argmin())].strip()
    raise ValueError(
        f"The {what} {text!r} has the unknown state {unknown!r}. The states are "
        f"{in_a_row(names)}; name any that were never observed with --states."
    )


def _names(data: ChainData, settings: ChainSettings) -> tuple[str, ...]:
    if settings.states:
        return state_names(settings.states, len(settings.states))
    labels = labels_in(data) or ()
    return tuple(np.array(labels, object)[positions(labels, list(settings.censored or ())) < 0])


def with_first_rows(job: AnyJob) -> AnyJob:
    """A job whose states may be misread records how it takes the first rows.

    One that was begun without that record took them as true, and goes on so.
    """
    settings = job.chain or ChainSettings()
    if not (settings.misclassify or "misclassification" in (getattr(job, "params", None) or ())):
        return job
    began = [owner["config"].get("chain", {}) for _, owner in owners_in(job.out)]
    first_state: Any = settings.first_state or FROM_THE_DATA
    if began and "first_state" not in began[0] and settings.first_state in (None, "observed"):
        _LOG.warning("The job in %s takes each subject's first row as true.", job.out)
        first_state = None
    settings = dataclasses.replace(settings, first_state=first_state)
    return dataclasses.replace(job, chain=None if settings == ChainSettings() else settings)


def given_chain(settings: ChainSettings, data: Any, covariates: tuple[str, ...]) -> dict[str, Any]:
    """The arguments of a `MarkovChain` that are no parameters."""
    exact = "all" if settings.exact == ["all"] else tuple(settings.exact or ())
    breaks, censored = tuple(settings.breaks or ()), settings.censored
    every = {"covariates": covariates, "breaks": breaks, "exact": exact, "censored": censored}
    own: dict[str, Any] = {name: value for name, value in every.items() if value}
    if settings.first_state != FROM_THE_DATA:  # which leaves it to the chain; see `with_first_rows`
        own["first_state"] = settings.first_state or "observed"
    if settings.states or (data is not None and (exact or settings.censored)):
        return own | {"states": _names(data, settings)}
    return own


def with_rows_for_chain(data: Any, settings: ChainSettings) -> Any:
    """With the dropped rows that it needs, which no rate has a say in."""
    if not getattr(data, "_dropped", None):
        return data
    names, given = _names(data, settings), given_chain(settings, data, tuple(data.covariates))
    given |= {"states": names, "misclassification": np.eye(len(names))}
    return with_needed_rows(MarkovChain(np.zeros((len(names),) * 2), **given), data)


def _sure_moves(data: ChainData, names: tuple[str, ...], censored: Mapping | None) -> Moves:
    """Without the rows that are censored."""
    if isinstance(data, Observations) and (censored or data._has_missing):
        still = MarkovChain(np.zeros((len(names),) * 2), names, censored=censored)
        outline, _, visits = panel_of(still, data)
        data = data._rows(np.sort(visits.row[(visits.row >= 0) & (visits.value < outline.size)]))
    return moves_in(data, names, len(names))[0]


def _first_slips(texts: list[str] | None, names: tuple[str, ...]) -> np.ndarray | None:
    slips = np.zeros((len(names), len(names)))
    for text in texts or ():
        slips[_parse_transition(text, names, "misclassification")] = 1
    slips *= _FIRST_SLIPS / slips.sum(1, keepdims=True).clip(2)
    return slips + np.diag(1 - slips.sum(1)) if texts else None


def starting_chain(data: ChainData, settings: ChainSettings) -> MarkovChain:
    """Crude rates for the allowed transitions: by default all, from any state that was left."""
    names = _names(data, settings)
    if not 2 <= len(names) <= len(settings.states or range(MOST_STATES)):
        raise ValueError(
            f"A chain needs 2 to {MOST_STATES} states, but the values hold {len(names)}. Name the "
            "column of states with --value."
        )
    moves = _sure_moves(data, names, settings.censored or {})
    allowed = np.zeros((len(names), len(names)), bool)
    for text in settings.allow or ():
        allowed[_parse_transition(text, names)] = True
    if not allowed.any():
        allowed = all_transitions(moves, names, "Name fewer with --allow.")
    options = given_chain(settings, data, tuple(getattr(data, "covariates", ())))
    options |= {"states": names, "misclassification": _first_slips(settings.misclassify, names)}
    return MarkovChain(generator_of(crude_rates(moves, allowed), np), **options)


class _PriorWithEffects(eqx.Module):
    """Gamma rates at the centre of the covariates, normal effects, and flat misclassifications."""

    rates: GammaPrior
    columns: np.ndarray  # each covariate's centre and spread

    def __call__(self, model: MarkovChain) -> Any:
        allowed, shift = model.generator > 0, jnp.zeros_like(model.generator)
        total = jnp.zeros((), shift.dtype)
        if model.effects is not None:
            centres, spreads = self.columns.T[..., None, None]
            shift = jnp.where(allowed, jnp.sum(centres * model.effects, axis=0), 0)
            total += shift.sum() - jnp.sum((spreads * model.effects / _EFFECT_SD) ** 2) / 2
        if model.period_effects is not None:
            total -= jnp.sum((model.period_effects / _EFFECT_SD) ** 2) / 2
        centred = eqx.tree_at(lambda own: own.generator, model, model.generator * jnp.exp(shift))
        return total + self.rates(centred)


def chain_prior(tables: dict[str, Any], model: MarkovChain, data: Any) -> Any:
    """From the table `[priors]`. The default depends on no unit."""
    rates = _prior_of_rates(tables, model, data)
    if not (model.covariates or model.breaks):
        return rates
    _LOG.warning(
        "The prior of the rates holds at the centre of the covariates. Each log hazard ratio is "
        "normal, with a standard deviation of %g for one of its covariate, or between two levels.",
        _EFFECT_SD,
    )
    columns = [scales_of(data.covariates[name][data.start_rows]) for name in model.covariates]
    return _PriorWithEffects(rates, np.array(columns))


def _prior_of_rates(tables: dict[str, Any], model: MarkovChain, data: ChainData) -> GammaPrior:
    if not tables:
        gap = float(np.mean(data.durations if isinstance(data, Observations) else data.dt))
        _LOG.warning("Default priors: each rate gamma (shape %g, rate %.3g).", _DEFAULT_SHAPE, gap)
        return GammaPrior(_DEFAULT_SHAPE, gap)
    table = tables.get("generator")
    if len(tables) > 1 or not isinstance(table, dict) or table.get("distribution") != "gamma":
        raise ValueError('A chain has one prior: priors.generator, with distribution = "gamma".')
    return GammaPrior(*parse_prior("generator", table)[1])


def chain_record(model: MarkovChain, record: dict[str, Any]) -> dict[str, Any]:
    """The record of a fit, with the states in the order of the generator's rows."""
    with np.errstate(divide="ignore"):
        times = 1 / np.abs(np.diag(record["params"]["generator"]))
    record = record | {"states": model._labels, "mean_holding_times": times}
    extras = {"breaks": model.breaks, "exact": [model._labels[state] for state in model.exact]}
    return record | {name: value for name, value in extras.items() if value}
