"""Feeds blocks of a fixed shape to compiled programs, from as many threads as keep them busy."""

import atexit
import collections
import contextlib
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxbridge.core.compiling import to_host
from jaxbridge.core.platforms import default_device, host_device, num_cores, on_cpu

_ALIGNMENT = 64  # in bytes
_MOST_THREADS = 32  # more would only queue for the interpreter
_THREADS_PER_GPU = 2  # one takes in a block while the other waits for the next
# These belong to a thread, and a program is looked up by them.
_SETTINGS = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
}

_seat = threading.local()
_abandoned: list[threading.Thread] = []  # after Ctrl-C, to end their blocks or their compiling


def num_threads(num_devices: int = 1) -> int:
    """For each of this many devices."""
    if not on_cpu():
        return _THREADS_PER_GPU
    if default_device() is not None:  # as in a job, where other threads use the other devices
        num_devices = max(num_devices, jax.local_device_count("cpu"))
    return max(1, min(num_cores(), _MOST_THREADS) // num_devices)


@contextlib.contextmanager
def _seated(device: Any, settings: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(_SETTINGS[name](value))
        stack.enter_context(np.errstate(all="ignore"))
        _seat.devices = (device,)
        stack.callback(delattr, _seat, "devices")
        yield


def spread(
    work: Callable[[int, Any], None],
    count: int,
    devices: Sequence[Any] = (None,),
    home: Callable[[int], Any] | None = None,
) -> None:
    """Calls `work(number, device)` for each number below `count`, the lowest first.

    `home` says which device a number should go to. Work that is itself being spread stays on its
    own thread and device.
    """
    if hasattr(_seat, "devices") or count == 1:
        for number in range(count):
            work(number, getattr(_seat, "devices", devices)[0])
        return
    shared, errors = collections.deque[int](), list[BaseException]()
    queues = {device: collections.deque[int]() if home else shared for device in devices}
    for number in range(count):
        (queues[home(number)] if home else shared).append(number)
    settings = {name: getattr(jax.config, name) for name in _SETTINGS}

    def serve(device: Any) -> None:
        try:
            with _seated(device, settings):
                while not errors and (number := _next(queues[device])) is not None:
                    work(number, device)
        except BaseException as error:  # Ctrl-C too, which must stop the other threads
            errors.append(error)

    seats = list(devices) * min(num_threads(len(devices)), count)
    others = [threading.Thread(target=serve, args=[seat], daemon=True) for seat in seats[1:]]
    for thread in others:
        thread.start()
    for seat in seats[:1]:
        serve(seat)
    try:
        for thread in others:
            while thread.is_alive() and not any(isinstance(e, KeyboardInterrupt) for e in errors):
                thread.join(1.0)
    except BaseException as error:
        errors.append(error)
    if errors:
        _abandoned[:] = [thread for thread in (*_abandoned, *others) if thread.is_alive()]
        raise errors[0]


@atexit.register
def _leave() -> None:
    """Python aborts if it shuts down around a thread that is in the compiler."""
    is_interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    for thread in _abandoned:
        thread.join(1.0 if is_interrupted else None)
        if thread.is_alive():  # so end by the signal now, as Python was about to
            sys.stdout.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)


def side_by_side(*tasks: Callable[[], Any], devices: Sequence[Any] = (None,)) -> list[Any]:
    """The results of tasks that compile, since one compilation keeps only one core busy."""
    results: list[Any] = [None] * len(tasks)

    def run(number: int, _: Any) -> None:
        results[number] = tasks[number]()

    spread(run, len(tasks), devices[:1])
    return results


def _next(queue: collections.deque[int]) -> int | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


def aligned_empty(shape: tuple[int, ...], dtype: Any, zeroed: bool = False) -> np.ndarray:
    """Memory that a CPU device can take over as it is."""
    # NumPy asks for huge pages, which saves most of the cost of first touching the memory.
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def in_host_memory(tree: Any) -> Any:
    """NumPy's arrays as JAX's, with no copy. JAX moves them to any device that needs them."""
    with jax.default_device(default_device() if on_cpu() else host_device()):
        return jax.device_put(tree, may_alias=True)


def in_blocks(program: Callable[[int, Any], Any], rows: Any, size: int) -> Any:
    """`program(number, block)` on each `size` rows of a tree of NumPy arrays, joined on the host.

    The last block is filled with copies of the last row.
    """
    count = len(jax.tree.leaves(rows)[0])
    joined, turn = list[Any](), threading.Lock()

    def room(column: np.ndarray) -> np.ndarray:
        return aligned_empty((count, *column.shape[1:]), column.dtype)

    def run(number: int, _: Any) -> None:
        first, end = number * size, min((number + 1) * size, count)
        own = slice(first, end)
        index = own if end - first == size else np.minimum(first + np.arange(size), count - 1)
        part = to_host(program(number, jax.tree.map(lambda column: column[index], rows)))
        with turn:
            if not joined:
                joined.append(jax.tree.map(room, part))
        for whole, column in zip(jax.tree.leaves(joined), jax.tree.leaves(part), strict=True):
            whole[own] = column[: end - first]

    spread(run, -(-count // size))
    return joined[0]
