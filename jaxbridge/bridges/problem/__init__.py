"""A batch of intervals to bridge, with all that the samplers derive from the model."""

from jaxbridge.bridges.problem.checks import check_durations, check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import (
    COARSE_SHIFT,
    COARSE_STEP,
    FEWEST_STEPS,
    MAX_STEPS,
    STEPS_UNDER_TRACING,
    STICKY_INDEX,
    TARGET_STEP,
    Grid,
    Interval,
    Problem,
)

__all__ = [
    "COARSE_SHIFT",
    "COARSE_STEP",
    "FEWEST_STEPS",
    "MAX_STEPS",
    "STEPS_UNDER_TRACING",
    "STICKY_INDEX",
    "TARGET_STEP",
    "Grid",
    "Interval",
    "Problem",
    "build_problem",
    "check_durations",
    "check_intervals",
]
