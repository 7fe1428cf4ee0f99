"""Turns the statuses and diagnostics of concrete draws into errors and warnings."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxbridge.auto import Auto, VectorAuto
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.checks import first_index, subscript
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.status import Status, raise_for_failure, warn
from jaxbridge.jump import verbs as jump_verbs
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.measurement import Measured
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.paths.free import Doubt

Describe = Callable[[tuple[int, ...]], str]

_FINER = "Raise substeps or num_steps."
_ROUGH = (
    "If the drift jumps, or paths linger at a boundary, a finer step helps little: use jb.Auto()."
)
_STICKY = "Where noise that fades at a bound holds paths there, no step is fine enough."
_FINER_HIDDEN = f"Raise num_steps. {_STICKY}"
_NEARER = "Check the parameters and the end points, or bridge between closer observations."
_FINER_OR_NEARER = f"{_FINER} {_NEARER}"
_STATIONARY_LAW = (
    "If the model has a stationary law, define log_stationary and sample_stationary, so that "
    "coupled paths can serve."
)
_FIT_FIRST = "Check the parameters against the data: fit them first, with jb.fit."
_BEYOND_THE_LATTICE = (
    "A lattice could not resolve it either. If num_steps is above 1,000, lower it. Otherwise the "
    "noise is tiny beside the drift or the move: check the parameters, their units and the end "
    "points, or bridge between closer observations."
)
_FLOAT64 = "Write the model for the distance from a level near these states, or from their bound."
_FLOAT32 = (
    'Call jax.config.update("jax_enable_x64", True) before making the model, or write it for the '
    "distance from a level near these states."
)


def report_paths(status: Any, doubts: list[Doubt], model: Any, throw: bool) -> None:
    def describe(index: tuple[int, ...]) -> str:
        return f"the path from start{subscript(index)}"

    if not is_traced(status):
        if throw:
            raise_for_failure(status, describe, messages_for(model))
        for doubt in doubts:
            _warn(doubt.flags, describe, doubt.what, doubt.remedy)


def report_bridges(
    bridges: Any,
    model: Any,
    throw: bool,
    describe: Describe,
    method: Any = None,
    problem: Any = None,
) -> None:
    if is_traced(bridges):
        return
    if throw:
        raise_for_failure(bridges.status, describe, messages_for(model, method))
    coarse = np.asarray(bridges.stats.step_too_coarse)
    if isinstance(problem, Problem) and coarse.any():
        single = problem.dtype == np.float32  # whose other faults were mended in float64
        rounded = np.asarray(problem.rows.rounded if single else problem.rows.imprecise)
        rounded = rounded.reshape(coarse.shape) & coarse
        what = f"The rounding of {problem.dtype} is not small beside the spread of the paths"
        _warn(rounded, describe, what, _FLOAT32 if single else _FLOAT64)
        coarse = coarse & ~rounded
    warn_about_bridges(coarse, bridges.stats.mixed, describe, model, method)


def report_smoothed(bridges: Any, throw: bool, describe: Describe) -> None:
    if throw:
        raise_for_failure(bridges.status, describe)
    _warn(bridges.stats.step_too_coarse, describe, "The time step is too coarse", _FINER_HIDDEN)
    biased = f"These draws may be biased; stats.mixed marks them. {_FIT_FIRST}"
    _warn(~np.asarray(bridges.stats.mixed), describe, "The chains have not mixed", biased)


def messages_for(model: Any, method: Any = None) -> Mapping[Status, str]:
    """The causes and remedies that differ from those of `Status.message`."""
    if isinstance(model, JumpProcess):
        return jump_verbs.MESSAGES
    if not isinstance(method, Auto | VectorAuto):
        return {}
    remedy = _BEYOND_THE_LATTICE if isinstance(method, Auto) else _FINER_OR_NEARER
    spent = f"no sampler found a path to the end point. {remedy}"
    return dict.fromkeys((Status.TRIES_USED_UP, Status.HITS_USED_UP), spent)


def _remedies(model: Any, method: Any) -> tuple[str, str]:
    """For a coarse step, and for chains that have not mixed."""
    if isinstance(model, Measured):
        return "Raise num_steps.", _FIT_FIRST
    if isinstance(method, Auto):
        return f"Raise substeps. {_BEYOND_THE_LATTICE}", _BEYOND_THE_LATTICE
    if isinstance(method, VectorAuto):
        plain = method.couples or is_inhomogeneous(model)
        return f"{_FINER} {_STICKY}", _NEARER if plain else f"{_STATIONARY_LAW} {_NEARER}"
    if method is None:
        return (
            f"{_FINER} If the states lie far from zero beside their spread, work in float64.",
            f"If you chose the sampler, leave the choice to the default. {_NEARER}",
        )
    if isinstance(model, Diffusion) and not is_inhomogeneous(model):
        return f"{_FINER} {_ROUGH}", "Use jb.Auto(), which weighs every route."
    return _FINER, "Use jb.Auto()."


def warn_about_bridges(
    too_coarse: Any, mixed: Any, describe: Describe, model: Any = None, method: Any = None
) -> None:
    """Turns concrete diagnostics into warnings, whose remedies suit the method if it is given."""
    finer, other = _remedies(model, method)
    _warn(too_coarse, describe, "The time step is too coarse", finer)
    biased = f"These draws may be biased; stats.mixed marks them. {other}"
    _warn(~np.asarray(mixed), describe, "The chains have not mixed", biased)


def _warn(flags: Any, describe: Describe, what: str, remedy: str) -> None:
    flags = np.asarray(flags)
    if flags.any():
        others = f" and {flags.sum() - 1} more" if flags.sum() > 1 else ""
        warn(f"{what} for {describe(first_index(flags))}{others}. {remedy}")
