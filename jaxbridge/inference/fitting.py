"""The verb `fit`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.checks import cast_floats, check_key, working_dtype
from jaxbridge.core.compiling import inside_jit, is_traced
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.chain.verbs import fit_chain
from jaxbridge.inference.convergence import log_likelihood_with_error, run_em
from jaxbridge.inference.em import EM
from jaxbridge.inference.guesses import MUCH_BETTER, euler_starts
from jaxbridge.inference.likelihood import LARGE_ERROR, log_likelihood
from jaxbridge.inference.maximum_likelihood import (
    MaximumLikelihood,
    Surface,
    profile_likelihood,
    run_maximum_likelihood,
)
from jaxbridge.inference.parameters import ParameterSpace, check_fixed
from jaxbridge.inference.result import Fit
from jaxbridge.inference.search import Report
from jaxbridge.inference.vector.factors import identified
from jaxbridge.inference.vector.surface import VectorSurface
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.measurement import Measured, model_name
from jaxbridge.models.vector import VectorDiffusion, is_linear
from jaxbridge.sampling.posing import devices_for
from jaxbridge.smoothing.layout import check_model_and_data


def check_informative(data: Observations, num_parameters: int) -> None:
    """Raises where the likelihood cannot have a maximum."""
    if len(data.durations) <= num_parameters:
        raise ValueError(
            f"Fitting {num_parameters} parameters needs more than {num_parameters} intervals "
            f"between observations, but the data have {len(data.durations)}."
        )
    if np.array_equal(*data.end_points()):
        raise ValueError(
            f"The series is constant, so no diffusion can be fitted to it. "
            f"{data.cite(0)} never changes."
        )


def fit(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | Measured | MarkovChain,
    data: Any,
    *,
    method: MaximumLikelihood | EM | None = None,
    fixed: Iterable[str] = (),
    devices: Sequence[jax.Device] | None = None,
) -> Fit:
    """Fits the model by maximum likelihood, starting from its own values or the data's.

    `method` is `MaximumLikelihood()` by default, and `EM()` for a `Noisy` or `Integrated` model.
    The parameters named in `fixed` keep their values. The work is done in float64, whatever JAX's
    setting; `Fit.model` has the precision of `model`. `data` are `Observations`, or for a
    `MarkovChain` may be `TransitionCounts`. A matrix of a vector model that matters only through
    σσᵀ is fitted as its lower Cholesky factor. `devices` share the intervals among them.
    """
    return fit_and_report(key, model, data, method, fixed, lambda *_: None, devices)


def fit_and_report(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | Measured | MarkovChain,
    data: Any,
    method: MaximumLikelihood | EM | None,
    fixed: Iterable[str],
    report: Report,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Fit:
    """`fit`, telling `report` of its progress. EM goes on from the checkpoint."""
    if is_traced(key, model, data) or inside_jit():
        raise ValueError(
            "fit decides on the host when to stop, so it cannot be traced. Use jb.EM().step, or "
            "an optimiser on jb.log_likelihood."
        )
    check_key(key)
    measured, chosen = isinstance(model, Measured), devices_for(model, devices)
    if method is None:
        method = EM() if measured else MaximumLikelihood()
    if not isinstance(method, EM | MaximumLikelihood):
        raise ValueError(f"method must be jb.MaximumLikelihood() or jb.EM(), not {method!r}.")
    if isinstance(model, MarkovChain):
        return fit_chain(key, model, data, method, fixed, report, chosen, checkpoint)
    surface_of: Callable[..., Surface] = Surface
    if isinstance(model, VectorDiffusion):
        check_vector_data(model, data)
        surface_of = functools.partial(VectorSurface, key)
    else:
        check_model_and_data(model, data)
    if measured and not isinstance(method, EM):
        raise ValueError(f"jb.{type(model).__name__} data are fitted by jb.EM() (--method em).")
    fixed, dtype = check_fixed(model, fixed), working_dtype(model)

    with jax.enable_x64(True):
        space = identified(ParameterSpace(cast_floats(model, np.float64), fixed), data.values)
        check_informative(data, len(space.names))
        if isinstance(method, EM):
            if not (measured or checkpoint.saved):
                space = _moved_to_a_better_start(key, space, data)
            maximum = run_em(key, method, space, data, report, chosen, checkpoint)
            direct = MaximumLikelihood()
        else:
            maximum = run_maximum_likelihood(surface_of(method, space, data, chosen), report)
            direct = method
        vector = jnp.asarray(maximum.vector)
        fitted, values = space.model_at(vector), np.asarray(space.to_natural(vector))
        if isinstance(model, VectorDiffusion) and isinstance(method, MaximumLikelihood):
            # The height needs more paths than the place of the maximum does.
            height, error = log_likelihood_with_error(key, fitted, data, method.closed_form)
            maximum = maximum._replace(log_likelihood=height, log_likelihood_error=error)
        errors = maximum.errors * np.where(space.is_logarithm, values, 1)
        lost = space.names_of(np.abs(values.astype(dtype) - values) > 0.1 * errors)
        around = dataclasses.replace(space, model=fitted)
        profile = functools.partial(_profile, functools.partial(surface_of, direct, around, data))
        result = Fit(
            model=cast_floats(fitted, dtype),
            params=space.by_name(values),
            standard_errors=space.by_name(errors, zero_if_fixed=True),
            log_likelihood=maximum.log_likelihood,
            converged=maximum.converged,
            fixed=fixed,
            num_observations=len(data),
            num_parameters=len(space.names),
            num_iterations=maximum.num_iterations,
            log_likelihood_error=maximum.log_likelihood_error,
            numerical_error=maximum.numerical_error,
            on_boundary=space.names_of(maximum.on_boundary),
            flat=space.names_of(maximum.flat),
            _model_name=model_name(model),
            _method_name="EM" if isinstance(method, EM) else "L-BFGS",
            _positive=space.positive_names,
            _profile=None if measured else profile,
            _remarks=_remarks_on(fitted, data),
        )
    if lost:
        warn(
            f"Fit.model is in float32, which cannot hold {', '.join(lost)} to a tenth of a "
            "standard error. Fit.params has all the digits. Subtract the level from the data, or "
            "set JAX_ENABLE_X64=1."
        )
    for note in result._notes():
        warn(note)
    return result


def _moved_to_a_better_start(
    key: PRNGKeyArray, space: ParameterSpace, data: Observations
) -> ParameterSpace:
    """The space around the Euler fit, if the data are far likelier there. EM would crawl to it."""
    starts = euler_starts(space, (*data.end_points(), data.durations))
    if not starts.best.value > starts.given.value + MUCH_BETTER:
        return space
    other = dataclasses.replace(space, model=space.model_at(jnp.asarray(starts.best.vector)))

    def height(model: Any) -> tuple[float, float]:
        steps = None if isinstance(model, VectorDiffusion) else 64
        with warnings.catch_warnings(action="ignore"):
            value, *errors = log_likelihood(key, model, data, num_steps=steps, with_error=True)
        return float(np.nan_to_num(value, nan=-np.inf)), float(np.nan_to_num(np.hypot(*errors)))

    # The Euler fit is biased over long gaps, where the given values may well be the better ones.
    (own, own_error), (new, new_error) = height(space.model), height(other.model)
    return other if new - new_error > own + min(own_error, LARGE_ERROR) else space


def _remarks_on(model: Any, data: Observations) -> tuple[str, ...]:
    """No entry of a matrix shows that its eigenvalues push paths away."""
    if isinstance(model, VectorDiffusion) and is_linear(model, data.values):
        slopes = np.asarray(jax.jacfwd(model.drift)(jnp.asarray(data.values[0], float)))
        if np.isfinite(slopes).all() and np.linalg.eigvals(slopes).real.max() > 0:
            return ("The fitted drift repels in some direction, so there is no stationary law.",)
    return ()


def _profile(surface: Callable[[], Surface], *arguments: Any) -> np.ndarray:
    with jax.enable_x64(True):
        return profile_likelihood(surface(), *arguments)
