"""Turns the statuses and diagnostics of concrete draws into errors and warnings."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxbridge.core.checks import first_index, subscript
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.status import Status, raise_for_failure, warn
from jaxbridge.jump import verbs as jump_verbs
from jaxbridge.models.chain import MarkovChain
from jaxbridge.paths.free import Doubt

Describe = Callable[[tuple[int, ...]], str]


def report_paths(status: Any, doubts: list[Doubt], model: Any, throw: bool) -> None:
    def describe(index: tuple[int, ...]) -> str:
        return f"the path from start{subscript(index)}"

    if not is_traced(status):
        if throw:
            raise_for_failure(status, describe, messages_for(model))
        for doubt in doubts:
            _warn(doubt.flags, describe, doubt.what, doubt.remedy)


def report_bridges(bridges: Any, model: Any, throw: bool, describe: Describe) -> None:
    if not is_traced(bridges):
        if throw:
            raise_for_failure(bridges.status, describe, messages_for(model))
        warn_about_bridges(bridges.stats.step_too_coarse, bridges.stats.mixed, describe)


def messages_for(model: Any) -> Mapping[Status, str]:
    return jump_verbs.MESSAGES if isinstance(model, MarkovChain) else {}


def warn_about_bridges(too_coarse: Any, mixed: Any, describe: Describe) -> None:
    """Turns concrete diagnostics into warnings."""
    _warn(
        too_coarse,
        describe,
        "The time step is too coarse",
        "Raise substeps or num_steps. If the drift jumps, or paths linger at a boundary, a finer "
        "step helps little: use jb.Auto().",
    )
    _warn(
        ~np.asarray(mixed),
        describe,
        "The chains have not mixed",
        "These draws may be biased; stats.mixed marks them. Try another method.",
    )


def _warn(flags: Any, describe: Describe, what: str, remedy: str) -> None:
    flags = np.asarray(flags)
    if flags.any():
        others = f" and {flags.sum() - 1} more" if flags.sum() > 1 else ""
        warn(f"{what} for {describe(first_index(flags))}{others}. {remedy}")
