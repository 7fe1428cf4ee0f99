"""How a draw can fail, and how failures and doubts reach the user."""

import enum
import inspect
import warnings
from typing import Any

import numpy as np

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
        "method's reach. Use jb.Auto() or jb.Guided(), or raise max_tries."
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
    Status.ABANDONED: "the draw was given up because another one failed; see that one's status.",
}


def describe_failures(status: Any) -> str:
    """A clause for the `repr` of a result; empty where the statuses cannot be read."""
    if not hasattr(status, "dtype") or is_traced(status):
        return ""
    return f", {np.count_nonzero(status)} failed"


class SamplingError(RuntimeError):
    """A draw failed. The message names the interval, the cause and the remedy."""


class AccuracyWarning(UserWarning):
    """A result may be biased: a chain has not mixed, a step is coarse, or a fit has not settled."""


def warn(message: str) -> None:
    """Issues an `AccuracyWarning` that points at the user's line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxbridge."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
