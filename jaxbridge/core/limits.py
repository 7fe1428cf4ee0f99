"""Sizes beyond which a call is refused at once, and not left to exhaust the machine."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxbridge.core.compiling import on_cpu
from jaxbridge.core.memory import memory_limits

MOST_ROWS = 20_000_000
MOST_STATES = 2_000
MOST_FILE_BYTES = 4 * 10**9
_MEMORY_IF_UNKNOWN = 2**36

AS_A_JOB = (
    "Run it as a job with `jaxbridge sample` or `jaxbridge impute`, which write to disk chunk by "
    "chunk, or make several smaller calls."
)


@functools.cache
def device_memory() -> int:
    """The bytes that the default device has: for a CPU, those that this process may use."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return min(memory_limits(), default=_MEMORY_IF_UNKNOWN)


def check_memory(
    shape: tuple[int, ...], dtype: Any, num_devices: int = 1, remedy: str = AS_A_JOB
) -> None:
    """Refuses paths that would take more than half of the devices' memory."""
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    limit = device_memory() * (1 if on_cpu() else num_devices) // 2
    if needed > limit:
        raise ValueError(
            f"These paths need {needed / 1e9:,.1f} GB of memory, and the limit for one call is "
            f"{limit / 1e9:,.1f} GB, half of the memory there is. {remedy}"
        )


def check_rows(count: int, source: str = "the data") -> None:
    if count > MOST_ROWS:
        raise ValueError(
            f"There are {count:,} rows in {source}, and the limit is {MOST_ROWS:,}. Thin the "
            "series, or split it by subject or by period."
        )


def check_states(count: int) -> None:
    if count > MOST_STATES:
        raise ValueError(
            f"There are {count:,} states, and the limit is {MOST_STATES:,}, because a generator is "
            "a dense matrix. Merge states, or if these are measurements, use a diffusion."
        )
