"""The verb `fit`."""

import functools
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.checks import cast_floats, check_key, working_dtype
from jaxbridge.core.compiling import can_read
from jaxbridge.core.devices import check_devices
from jaxbridge.core.placement import placed
from jaxbridge.core.progress import report_step, watched
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentations.factory import prefers_em
from jaxbridge.inference.chain_results import result_types
from jaxbridge.inference.em import EM
from jaxbridge.inference.em_loop import run_em
from jaxbridge.inference.likelihood import Data, Fitted, reported_log_likelihood
from jaxbridge.inference.maximiser import Report
from jaxbridge.inference.maximum_likelihood import (
    MaximumLikelihood,
    Unresolved,
    run_maximum_likelihood,
)
from jaxbridge.inference.objective import Objective
from jaxbridge.inference.profile import Profiler
from jaxbridge.inference.result import Fit, Maximum
from jaxbridge.inference.rounding import rounded_model
from jaxbridge.inference.starting import as_instance
from jaxbridge.jump.multistate.first_state import with_first_state
from jaxbridge.likelihoods.base import Likelihood
from jaxbridge.likelihoods.factory import likelihood_for, likelihood_width, rows_that_count
from jaxbridge.models.measurement import model_name
from jaxbridge.models.parameters import floats_of


def count_observations(data: Data) -> tuple[int, str]:
    """The rows or the counted moves, and the same in words."""
    if not isinstance(data, Observations):
        return (count := int(data.counts.sum())), f"{count} counted moves"
    words = f"{len(data)} observations"
    if data.subjects is not None:
        words += f" of {len(set(data.subjects))} subjects"
    if skipped := data.num_skipped_subjects:
        words += f" ({skipped} skipped, with a single observation)"
    return len(data), words


@watched("Fitting")
def fit(
    key: PRNGKeyArray,
    model: Fitted | type[Fitted],
    data: Data,
    *,
    method: MaximumLikelihood | EM | None = None,
    fixed: Iterable[str] = (),
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> Fit[Fitted]:
    """Fits the model by maximum likelihood, starting from its own values or the data's.

    `model` may be a class, for which the starting values are found from the data alone.
    `method` is `MaximumLikelihood()` by default, but `EM()` for more than 500
    `Integrated` values of a nonlinear, stationary scalar process.
    What `fixed` names keeps its value: a parameter, an entry such as `"reversion[0,1]"`, or a
    chain's transition such as `"well -> ill"`. The work is done in float64, whatever JAX's
    setting; `Fit.model` has the precision of `model`. `data` are `Observations`, or for a
    `MarkovChain` may be `TransitionCounts`. A matrix of a vector model that matters only through
    σσᵀ is fitted as its lower Cholesky factor. `devices` share the intervals among them.
    """
    start = as_instance(model, data, fixed)
    return fit_and_report(key, start, data, method, fixed, report_step, devices)


@placed(likelihood_width)
def fit_and_report(
    key: PRNGKeyArray,
    model: Fitted,
    data: Data,
    method: MaximumLikelihood | EM | None,
    fixed: Iterable[str],
    report: Report,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Fit[Fitted]:
    """`fit`, telling `report` of its progress. EM goes on from the checkpoint."""
    if not can_read(key, model, data):
        raise ValueError(
            "fit decides on the host when to stop, so it cannot be traced. Use jb.EM().step, or "
            "an optimiser on jb.log_likelihood."
        )
    check_key(key)
    if not isinstance(method, EM | MaximumLikelihood | None):
        raise ValueError(f"method must be jb.MaximumLikelihood() or jb.EM(), not {method!r}.")
    direct = method if isinstance(method, MaximumLikelihood) else MaximumLikelihood()
    build = functools.partial(
        likelihood_for,
        key,
        closed_form=direct.closed_form,
        num_steps=direct.num_steps,
        in_a_fit=True,
    )
    dtype = working_dtype(model)
    with jax.enable_x64(True):
        model = with_first_state(cast_floats(model, np.float64), data)
        data = rows_that_count(model, data)
        likelihood = build(model, data, devices=check_devices(devices))
        space = likelihood.parameters(model, fixed)
        likelihood.check_informative(space)
        likelihood.check_covariates(model)

        def maximised(likelihood: Likelihood) -> Maximum:
            is_long = likelihood.fallback() is None and prefers_em(model, data)
            if isinstance(chosen := method or (EM() if is_long else direct), EM):
                return run_em(key, chosen, likelihood, space, data, report, checkpoint)
            return run_maximum_likelihood(chosen, Objective(likelihood, space), report, data)

        try:
            maximum = maximised(likelihood)
        except Unresolved:
            build = functools.partial(build, on_a_lattice=False)
            maximum = maximised(likelihood := build(model, data, devices=likelihood.devices))
        found = maximum.assessment
        space, floats = space.around(found.vector), space.floats_at(found.vector)
        value, error = found.log_likelihood, maximum.log_likelihood_error
        # A Monte Carlo value needs more paths than the place of its maximum does.
        if np.isnan(value) or likelihood.is_local:
            value, error = reported_log_likelihood(key, space.model, data, direct.closed_form)
        rebuild = functools.partial(build, data=data)
        count, words = count_observations(data)
        result = result_types(model)[0](
            model=rounded_model(space, found.vector, dtype, found.on_boundary),
            params=space.by_name(floats),
            standard_errors=space.by_name(found.errors),
            log_likelihood=value,
            converged=maximum.converged,
            fixed=space.fixed,
            num_observations=count,
            num_parameters=len(space.names),
            num_iterations=maximum.num_iterations,
            log_likelihood_error=error,
            numerical_error=found.distance,
            on_boundary=space.names_of(found.on_boundary),
            flat=space.names_of(found.flat),
            _model_name=model_name(model),
            _method_name=maximum.method_name,
            _positive=space.positive_names,
            _bounds=space.bounds,
            _data=data,
            _data_note=words,
            _free=space.by_name(np.isin(np.arange(len(floats)), space.places).astype(float)),
            _profile=Profiler(rebuild, space, found, direct.max_iterations),
            _flat_entries=tuple(np.compress(found.flat, space.entries).tolist()),
            _remarks=likelihood.remarks(space.model),
        )
    lost = (np.abs(floats_of(result.model) - floats) > 0.1 * found.errors)[space.places]
    if lost.any():
        warn(
            f"Fit.model is in float32, which cannot hold {', '.join(space.names_of(lost))} to a "
            "tenth of a standard error. Fit.params has all the digits. Subtract the level from the "
            "data, or set JAX_ENABLE_X64=1."
        )
    for note in result._notes():
        warn(note)
    return result
