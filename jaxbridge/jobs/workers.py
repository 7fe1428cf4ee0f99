"""Fills a store, with every device of every process drawing whole chunks."""

import logging
import math
import shutil
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.listener import Listener
from jaxbridge.jobs.store import PathStore, Place

_LOG = logging.getLogger("jaxbridge")
_THREADS_PER_DEVICE = 2  # one writes while the other draws


def _warn_if_short_of_space(store: PathStore, drawing: Drawing, count: int) -> None:
    paths = drawing.layout()[1]["paths"]
    needed = count * math.prod(paths.chunk) * np.dtype(paths.dtype).itemsize
    if not paths.compressed and needed > (free := shutil.disk_usage(store.path).free):
        _LOG.warning(
            "The paths need %.1f GB more, but the disk has %.1f GB free.", needed / 1e9, free / 1e9
        )


def fill(store: PathStore, drawing: Drawing, written: set[Place], listener: Listener) -> None:
    """Draws and saves this process's share of the chunks that are not `written`."""
    count, own = jax.process_count(), jax.process_index()
    num_chunks = math.prod(store.grid)
    _warn_if_short_of_space(store, drawing, num_chunks - len(written))

    def is_own(place: Place) -> bool:
        return (place[0] * store.grid[1] + place[1]) % count == own

    queue = (place for place in store.places() if is_own(place) and place not in written)
    total = math.prod(store.shape)
    if count > 1:
        total = sum(map(store.count, filter(is_own, store.places())))
    done = sum(map(store.count, filter(is_own, written)))
    listener.count(done, total, "paths")
    books, stop = threading.Lock(), threading.Event()
    wide = drawing.problem.dtype == np.float64

    def work(device: jax.Device, turn: threading.Lock) -> None:
        nonlocal done
        with jax.enable_x64(wide), jax.default_device(device):  # both are settings of one thread
            while True:  # bounded by the queue
                with turn:
                    with books:
                        place = next(queue, None)
                    if place is None or stop.is_set():
                        return
                    try:
                        values = drawing.draw(store, place)
                    except BaseException:
                        stop.set()  # before the thread that waits for its turn begins a chunk
                        raise
                store.write(place, values)
                del values
                with books:
                    done += store.count(place)
                    listener.count(done, total, "paths")

    seats = [(device, threading.Lock()) for device in jax.local_devices()] * _THREADS_PER_DEVICE
    with ThreadPoolExecutor(len(seats)) as pool:
        try:
            workers = [pool.submit(work, *seat) for seat in seats]
            wait(workers, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
    for worker in workers:
        worker.result()
