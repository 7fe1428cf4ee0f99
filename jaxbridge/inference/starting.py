"""Starting values for any model, from the data alone."""

import dataclasses
import traceback
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.checks import cast_floats, working_dtype
from jaxbridge.core.compiling import can_read
from jaxbridge.core.placement import placed
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.inference.crude_chain import crude_chain
from jaxbridge.inference.guesses import searched_starts
from jaxbridge.likelihoods.approximation import Approximation
from jaxbridge.likelihoods.base import Model, check_moves
from jaxbridge.likelihoods.factory import likelihood_for
from jaxbridge.likelihoods.vector import euler_likelihood, linear_regression
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.inhomogeneous import checked_inputs
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.measurement import Measured, defines_observation, model_name
from jaxbridge.models.multivariate import MultivariateOrnsteinUhlenbeck
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.smoothing.layout import first_anchors, levels_of

_NUM_TRIED = 8
_FEWEST = 10  # intervals between whole rows


def with_plain_values(model_class: Any, data: Observations) -> tuple[Model, bool]:
    """Its defaults, or else the middle of a range, or 1; and whether any default was lacking."""
    is_vector = issubclass(model_class, VectorDiffusion) and data.values.ndim > 1
    names = [field.name for field in dataclasses.fields(model_class)]
    given = {"dim": data.values.shape[1]} if is_vector and "dim" in names else {}
    required = [
        field
        for field in dataclasses.fields(model_class)
        if field.init
        and field.name not in given
        and field.default is dataclasses.MISSING
        and field.default_factory is dataclasses.MISSING
    ]
    for field in required:
        if field.metadata.get("static"):
            raise ValueError(
                f"{model_class.__name__}.{field.name} is not a parameter, so it needs a default."
            )
    values = {field.name: float(np.mean(field.metadata.get("bounds", 1))) for field in required}
    return model_class(**values, **given), bool(required)


def _best_start(rough: Callable[[Model], Approximation], model: Model) -> Model:
    with jax.enable_x64(True):
        space = cast_floats(ParameterSpace.of(model), np.float64)
        best = searched_starts(rough(space.model), space, num_tried=_NUM_TRIED).best
        found = space.rounded_model_at(best.vector, working_dtype(model))
    if not best.finite:
        raise ValueError(
            f"Found no parameters of {model_name(model)} under which the data are possible. "
            "Check that its diffusion is positive and its domain holds the data, or give its "
            "fields defaults."
        )
    return found


def _hidden_start(model: Model, data: Observations) -> Model:
    def rough(own: Model) -> Any:
        likelihood = likelihood_for(jax.random.key(0), own, data, in_a_fit=True)
        if likelihood.is_exact:
            likelihood.check(own)  # which names an impossible row
        return likelihood.approximation(own)

    try:
        return _best_start(rough, model)
    except ValueError:
        # The normal filter needs a slope, which rounded values lack. A lattice does not.
        if likelihood_for(jax.random.key(0), model, data).fallback() is None:
            raise
        return model


def _whole_rows(data: Observations) -> Observations | None:
    """Those that lack nothing, if they are enough for a start."""
    if not data._has_missing:
        return data
    whole = ~np.isnan(data.values).reshape(len(data), -1).any(1)
    counts = np.bincount(data._subject_codes[whole])
    return data._rows(np.flatnonzero(whole)) if (counts - 1).clip(0).sum() >= _FEWEST else None


def _raised_in(model_class: type, error: Exception) -> bool:
    own = {getattr(member, "__code__", None) for member in vars(model_class).values()}
    return any(frame.f_code in own for frame, _ in traceback.walk_tb(error.__traceback__))


def starting_model(model_class: Any, data: Observations) -> Model:
    """The model that maximises Euler's likelihood, or for a hidden state a normal filter's."""
    try:
        return _searched(model_class, data)
    except (TypeError, ValueError, IndexError) as error:
        if not (_raised_in(model_class, error) and with_plain_values(model_class, data)[1]):
            raise
        raise ValueError(
            f"{model_class.__name__} fails with single numbers for its parameters: {error}. A "
            "parameter that is a vector or a matrix needs a default, as nested tuples."
        ) from None


@placed()
def as_instance(model: Any, data: Any, fixed: Iterable[str]) -> Any:
    """The model itself, or for a class the starting values that the data suggest."""
    if not isinstance(model, type) or not can_read(data):
        return model
    if issubclass(model, Measured):
        raise ValueError(f"Give jb.{model.__name__}(process, tau) a process with rough values.")
    if not issubclass(model, Diffusion | VectorDiffusion | JumpProcess):
        raise ValueError(f"model must be a model or the class of one, not {model!r}.")
    if fixed:
        raise ValueError(
            f"fixed keeps a model's own values, so give {model.__name__}(...) with them."
        )
    if model is MarkovChain and isinstance(data, Observations | TransitionCounts):
        return crude_chain(data)
    if not isinstance(data, Observations):
        raise ValueError(f"data must be jb.Observations(times, values), not {type(data).__name__}.")
    with jax.enable_x64(True):
        start = starting_model(model, data)
    return cast_floats(start, working_dtype())


def _searched(model_class: Any, data: Observations) -> Model:
    is_filtered = defines_observation(model_class) or issubclass(model_class, JumpProcess)
    if is_filtered or (whole := _whole_rows(data)) is None:
        return _hidden_start(with_plain_values(model_class, data)[0], data)
    data, is_vector = whole, issubclass(model_class, VectorDiffusion)
    if is_vector and np.ndim(data.values) != 2:
        raise ValueError(
            f"{model_class.__name__} needs a column of values for each coordinate (repeat --value "
            "on the command line), or else a log_observation."
        )
    if model_class is MultivariateOrnsteinUhlenbeck:
        return linear_regression(Intervals.of(data))
    model, required = with_plain_values(model_class, data)
    space = ParameterSpace.of(model)
    intervals = Intervals.of(data, is_inhomogeneous(space.model))
    if intervals.inputs is not None:
        checked_inputs(space.model, *intervals.inputs, data.values.shape[1:])
    if is_vector:
        try:
            check_vector_data(space.model, data)
        except ValueError as error:
            hint = " A parameter that is a vector or a matrix needs a default." * required
            raise ValueError(f"{error}{hint}") from None
    elif isinstance(model_class.domain, tuple):  # otherwise it moves with the parameters
        check_data(data, model_class.domain, model_class.__name__)
    check_moves(intervals, len(space.names))
    return _best_start(lambda own: euler_likelihood(own, intervals), model)


def starting_measured(kind: type[Measured], model_class: Any, data: Observations) -> Measured:
    """The Euler fit of the values as if they were states, with a part of their noise as error."""
    if defines_observation(model_class) or issubclass(model_class, JumpProcess):
        raise ValueError(f"{model_class.__name__} itself says how it is seen: omit --observed.")
    is_vector = issubclass(model_class, VectorDiffusion)
    is_bounded = is_vector and model_class.domain != VectorDiffusion.domain
    if is_bounded or (whole := _whole_rows(data)) is None:  # the values may be no states at all
        tau = np.nanstd(data.values, axis=0) / 3
        return _hidden_start(kind(with_plain_values(model_class, data)[0], tau), data)
    levels = levels_of(kind, whole)
    if not is_vector and isinstance(model_class.domain, tuple):
        levels = first_anchors(model_class, levels)
    states = Observations(whole.times, levels, whole.subjects, covariates=whole.covariates)
    tau = np.std(np.subtract(*whole.end_points()), axis=0) / 3
    return kind(starting_model(model_class, states), tau)
