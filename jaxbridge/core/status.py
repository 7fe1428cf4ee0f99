"""How a draw can fail, and how failures and doubts reach the user."""

import enum
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxbridge.core.checks import first_index, subscript
from jaxbridge.core.compiling import is_traced


class Status(enum.IntEnum):
    """The outcome of one draw. A draw with any status but `OK` holds NaN."""

    OK = 0
    INVALID_INPUT = 1
    TRIES_USED_UP = 2
    HITS_USED_UP = 3
    NOT_FINITE = 4
    NO_STATIONARY_LAW = 5
    UNREACHABLE = 6
    BUFFER_FULL = 7
    NO_BOUNDS = 8
    DRIFT_JUMPS = 9
    TOO_COSTLY = 10
    LEFT_RANGE = 11
    BOUND_BREACHED = 12
    SERIES_UNDECIDED = 13
    ABANDONED = 99  # the largest, so that the least status of a row is a cause

    @property
    def message(self) -> str:
        """The cause, and what to change."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the draw succeeded.",
    Status.INVALID_INPUT: (
        "an end point is outside the domain, a duration is not positive, or a parameter is not "
        "valid. Make the same call outside jit to see which."
    ),
    Status.TRIES_USED_UP: (
        "no candidate path was accepted in the tries allowed, so the end point is out of this "
        "method's reach. Use jb.Auto(), or raise max_tries if the method has it."
    ),
    Status.HITS_USED_UP: (
        "no stationary path hit the bridge in the tries allowed; the bridge is short and far from "
        "where the process lives. Use jb.Auto() or jb.Guided(), or raise max_tries."
    ),
    Status.NOT_FINITE: (
        "the path is not finite. Check that drift and diffusion are finite on the whole of the "
        "model's domain and that the process does not explode, or raise substeps."
    ),
    Status.NO_STATIONARY_LAW: (
        "the model has no stationary law, which time reversal needs. For bridges, use jb.Auto() "
        "or jb.Guided()."
    ),
    Status.UNREACHABLE: "the end state cannot be reached from the start under this model.",
    Status.BUFFER_FULL: (
        "the path needs more jumps or Poisson points than its buffer holds. Raise the method's "
        "max_jumps or max_points."
    ),
    Status.NO_BOUNDS: (
        "a path can come close to a boundary, or to a point where the drift is not finite, so an "
        "exact algorithm has no bound to work with. Use jb.Auto()."
    ),
    Status.DRIFT_JUMPS: (
        "the drift jumps within reach of the path, and an exact algorithm needs it continuous. Use "
        "jb.Auto()."
    ),
    Status.TOO_COSTLY: (
        "this exact algorithm would need an astronomical amount of work, so it was not run. Use "
        "jb.Auto()."
    ),
    Status.LEFT_RANGE: (
        "a candidate path left the range on which the drift was bounded. That should happen less "
        "than once in 1e16 tries, so suspect rounding: use float64, or jb.Auto()."
    ),
    Status.BOUND_BREACHED: (
        "the potential (μ² + μ′)/2 was found outside its bounds, so no draw of this call can be "
        "trusted. Correct the model's potential_bounds, or remove that method."
    ),
    Status.SERIES_UNDECIDED: (
        "the series for the chance of staying in a layer did not settle. Use float64, or jb.Auto()."
    ),
    Status.ABANDONED: "the draw was given up because another one failed; see that one's status.",
}


def describe_failures(status: Any) -> str:
    """A clause for the `repr` of a result; empty where the statuses cannot be read."""
    if not hasattr(status, "dtype") or is_traced(status):
        return ""
    return f", {np.count_nonzero(status)} failed"


def describe_interval(index: tuple[int, ...], start: Any, end: Any, duration: float) -> str:
    """How a message names the interval at this place in a batch."""
    name = f"interval {subscript(index)}" if index else "the interval"
    return f"{name} ({start} → {end} in time {duration:g})"


class SamplingError(RuntimeError):
    """A draw failed. The message names the interval, the cause and the remedy."""


def raise_for_failure(
    status: Any,
    describe: Callable[[tuple[int, ...]], str],
    messages: Mapping[Status, str] | None = None,
    advice: str = "Pass throw=False to get NaN and a status instead.",
) -> None:
    """Raises for the first draw that failed, in the words of `messages` where it has any."""
    codes = np.asarray(status)
    if not codes.any():
        return
    causes = (codes != Status.OK) & (codes != Status.ABANDONED)
    index = first_index(causes if causes.any() else codes != Status.OK)
    cause = Status(codes[index])
    raise SamplingError(
        f"Sampling failed for {describe(index[:-1])}: {(messages or {}).get(cause, cause.message)} "
        + advice
    )


class AccuracyWarning(UserWarning):
    """A result may be biased: a chain has not mixed, a step is coarse, or a fit has not settled."""


def warn(message: str) -> None:
    """Issues an `AccuracyWarning` that points at the user's line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxbridge."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
