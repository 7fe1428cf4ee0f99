"""Sizes beyond which a call is refused at once, and not left to exhaust the machine."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxbridge.core.feeding import num_threads
from jaxbridge.core.memory import memory_limits
from jaxbridge.core.platforms import SCRATCH_BYTES, default_device, host_device, on_cpu

MOST_ROWS = 20_000_000
MOST_STATES = 2_000
MOST_COORDINATES = 200  # of a model that is not linear, where its paths are guided
MOST_GIVEN_STEPS = 4096
MOST_FILE_BYTES = 4 * 10**9
_MEMORY_IF_UNKNOWN = 2**36
_SCRATCH_PER_CORE = 2**26

FEWER = "Make several smaller calls."
AS_A_JOB = (
    "Run it as a job with `jaxbridge sample` or `jaxbridge impute`, which write to disk chunk by "
    "chunk, or make several smaller calls."
)


def device_memory() -> int:
    """The bytes that the default device has: for a CPU, those that this process may use."""
    return _memory_of(default_device() or jax.local_devices()[0])


@functools.cache
def _memory_of(device: Any) -> int:
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return min(memory_limits(), default=_MEMORY_IF_UNKNOWN)


def check_memory(
    shape: tuple[int, ...],
    dtype: Any,
    num_devices: int = 1,
    remedy: str = AS_A_JOB,
    on_host: bool = False,
) -> None:
    """Refuses paths that would take more than half of what the samplers' scratch leaves free.

    Paths that are put together `on_host` must fit there, whichever device draws them.
    """
    if on_host and not on_cpu() and (host := host_device()) is not None:
        with jax.default_device(host):
            check_memory(shape, dtype, remedy=remedy)
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    free = max(device_memory() - scratch_bytes(), device_memory() // 16)
    if needed > (limit := free * (1 if on_cpu() else num_devices) // 2):
        raise ValueError(
            f"These paths need {needed / 1e9:,.1f} GB of memory, and the limit for one call is "
            f"{limit / 1e9:,.1f} GB, half of the memory there is once the sampler has its working "
            f"space. {remedy}"
        )


def scratch_bytes() -> int:
    """The most that the blocks in hand take on one device."""
    return num_threads() * (_SCRATCH_PER_CORE if on_cpu() else SCRATCH_BYTES)


def exhausted_memory(error: BaseException) -> str | None:
    """The cause, if the error is for want of memory. Each backend has words of its own."""
    is_jax = isinstance(error, jax.errors.JaxRuntimeError)
    pattern = "RESOURCE_EXHAUSTED|(?i:out.of.memory)|ALLOC_FAILED" if is_jax else "^RESOURCE_EXH"
    if isinstance(error, MemoryError) and error.__cause__ is not None:
        return exhausted_memory(error.__cause__)
    if isinstance(error, MemoryError) or re.search(pattern, str(error)):
        return str(error).partition("\n")[0].rstrip(".") or type(error).__name__
    return None


@contextlib.contextmanager
def naming_exhausted_memory() -> Iterator[None]:
    """Turns the backend's report into a `MemoryError` that says what to do."""
    try:
        yield
    except Exception as error:
        if (cause := exhausted_memory(error)) is None:
            raise
        raise MemoryError(
            f"Out of memory ({cause}). Free other arrays, or end other programs that use the "
            f"device. {AS_A_JOB}"
        ) from error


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


def check_coordinates(count: int) -> None:
    if count > MOST_COORDINATES:
        raise ValueError(
            f"The state has {count:,} coordinates, and the limit for a model that is not linear is "
            f"{MOST_COORDINATES}, because each step of a guided path factors a dense matrix. Treat "
            "independent coordinates as subjects. Free paths have no such limit."
        )
