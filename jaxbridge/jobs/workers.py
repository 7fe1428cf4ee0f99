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
from jaxbridge.jobs.sharing import Backlog
from jaxbridge.jobs.store import PathStore

_LOG = logging.getLogger("jaxbridge")
_THREADS_PER_DEVICE = 2  # one writes while the other draws


def _warn_if_short_of_space(store: PathStore, count: int) -> None:
    paths = store.arrays["paths"]
    needed = count * math.prod(paths.chunks) * paths.dtype.itemsize
    if not paths.compressors and needed > (free := shutil.disk_usage(store.path).free):
        _LOG.warning(
            "The paths need %.1f GB more, but the disk has %.1f GB free.", needed / 1e9, free / 1e9
        )


def fill(store: PathStore, drawing: Drawing, backlog: Backlog, listener: Listener) -> None:
    """Draws and saves the chunks that the backlog hands out."""
    _warn_if_short_of_space(store, backlog.num_unwritten)
    books, stop = threading.Lock(), threading.Event()
    wide = drawing.problem.dtype == np.float64

    def report() -> None:
        with books:
            listener.count(backlog.done, backlog.total, "paths")

    def work(device: jax.Device, turn: threading.Lock) -> None:
        with jax.enable_x64(wide), jax.default_device(device):  # both are settings of one thread
            while True:  # bounded by the backlog
                with turn:
                    if not (numbers := backlog.take(stop)):
                        return
                    try:
                        bridges = drawing.draw(store, drawing.batch_of(store, numbers[0]))
                    except BaseException:
                        stop.set()  # before the thread that waits for its turn begins a chunk
                        raise
                for number in numbers:
                    place = store.place(number)
                    store.write(place, drawing.values(store, place, bridges))
                    backlog.finish(number)
                    report()
                del bridges

    report()
    seats = [(device, threading.Lock()) for device in jax.local_devices()] * _THREADS_PER_DEVICE
    with ThreadPoolExecutor(len(seats)) as pool:
        try:
            workers = [pool.submit(work, *seat) for seat in seats]
            wait(workers, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
    for worker in workers:
        worker.result()
    if backlog.is_shared:  # the last chunks may have been another process's
        report()
