"""Which of the rows that a reader dropped a model needs, as they say what other rows mean."""

from numbers import Integral
from typing import Any

import equinox as eqx

from jaxbridge.data.dropped import COVARIATE, INTEGRAL, START, STATE, Reason
from jaxbridge.data.labels import canonical
from jaxbridge.data.observations import Observations
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.measurement import Integrated, Measured, defines_observation, process_of
from jaxbridge.models.signatures import reads_covariates, required_by


def _is_exact(model: Any, label: str) -> bool:
    exact = getattr(model, "exact", ())
    exact = [exact] if isinstance(exact, str | Integral) else list(exact)
    if not exact or exact == ["all"] or model.states is None:
        return bool(exact)
    return label in (canonical(model.states[x] if isinstance(x, Integral) else x) for x in exact)


def _reasons(model: Any, data: Any, kind: type[Measured] | None) -> set[Reason]:
    process, kind = process_of(model), type(model) if isinstance(model, Measured) else kind

    def holds(text: str, name: str) -> bool:
        if text == STATE:
            return _is_exact(model, name)
        if (text, name) == INTEGRAL:
            return kind is not None and issubclass(kind, Integrated)
        if isinstance(model, MarkovChain):
            return (
                name in model.covariates if text == COVARIATE else eqx.is_array(model.first_state)
            )
        if (text, name) == START:
            is_hidden = kind is not None or defines_observation(model)
            return is_hidden and callable(getattr(process, "initial", None))
        return reads_covariates(process) or len(required_by(process, "rates")) > 1

    dropped = getattr(data, "_dropped", None)
    return {reason for reason in dropped.reasons if holds(*reason)} if dropped else set()


def with_needed_rows(model: Any, data: Any, kind: type[Measured] | None = None) -> Any:
    """The data with those rows back. `model` may be a user's class, which is seen as `kind`."""
    data = data._on_host() if isinstance(data, Observations) else data
    if reasons := _reasons(model, data, kind):
        return data._dropped.put_back(data, reasons)
    return data._knowing(None) if getattr(data, "_dropped", None) else data


def with_no_more_rows(model: Any, data: Any) -> Any:
    """The same for a result that is laid out by the rows, so that it raises if any are needed."""
    if reasons := _reasons(model, data, None):
        raise data._dropped.refusal(reasons)
    return with_needed_rows(model, data)
