"""Where work goes, and the sizes of work that suit that platform."""

import contextlib
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

SCRATCH_BYTES = 2**31
"""The most that a sampler takes on an accelerator, besides its output."""

WIDE = 2**17
"""The numbers side by side from which a call is given to an accelerator, and gets large blocks."""

SMALL_BLOCK = 16
"""A narrower call that is sent to an accelerator has blocks of one in so many of the usual size."""

_LANE_BYTES = 2**26  # one array over all the lanes of an accelerator
_MOST_GROWTH = 64


def default_device() -> Any:
    """The device that the user chose with `jax.default_device`, or None."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined, unused-ignore]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def host_device() -> Any:
    """The host's CPU, or None if `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_cpu() -> bool:
    """Whether work goes to the CPU."""
    device = default_device()
    return (jax.default_backend() if device is None else device.platform) == "cpu"


def on_platform_of(devices: Sequence[Any] | None) -> AbstractContextManager[Any]:
    """Makes one of these devices the default, if the default is of another kind."""
    if not devices or (devices[0].platform == "cpu") == on_cpu():
        return contextlib.nullcontext()
    return jax.default_device(devices[0])


def num_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def lane_count(values_per_lane: int, dtype: Any = np.float64) -> int:
    """How many candidates to run side by side: a CPU's cache holds few, and a GPU needs many."""
    if on_cpu():
        return max(16, min(1024, power_of_two_above(2**19 / values_per_lane) // 2))
    fitting = _LANE_BYTES // (values_per_lane * np.dtype(dtype).itemsize)
    return max(1, min(WIDE, power_of_two_above(fitting + 1) // 2))


def sized_up(size: int, count: float = np.inf) -> int:
    """A block of `size` suits a CPU's cache. An accelerator's is larger, if `count` can fill it."""
    return size if on_cpu() else size * power_of_two_above(min(count / size, _MOST_GROWTH))


def padded_count(count: int, least: int = 32) -> int:
    """One of two sizes to each doubling, so that data of like sizes share their programs."""
    whole = power_of_two_above(max(count, least))
    return whole * 3 // 4 if max(count, least) <= whole * 3 // 4 else whole


def power_of_two_above(value: float) -> int:
    """The least power of two that is at least `value`. Few distinct sizes mean few compilations."""
    return 1 << max(0, int(-(-value // 1)) - 1).bit_length()
