"""Fills a store: a thread for each device draws batches of chunks, and a pool writes them."""

import contextlib
import logging
import math
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxbridge.engine.result import Bridges
from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.listener import Listener
from jaxbridge.jobs.sharing import Backlog
from jaxbridge.jobs.store import PathStore, num_disk_threads

_LOG = logging.getLogger("jaxbridge")


def _warn_if_short_of_space(store: PathStore, count: int) -> None:
    paths = store.encodings["paths"]
    needed = count * math.prod(paths.chunk) * paths.dtype.itemsize
    if not paths.compressed and needed > (free := shutil.disk_usage(store.path).free):
        _LOG.warning(
            "The paths need %.1f GB more, but the disk has %.1f GB free.", needed / 1e9, free / 1e9
        )


class _Pipeline:
    """The first error stops the drawing. What is drawn by then is still written."""

    def __init__(
        self, store: PathStore, drawing: Drawing, backlog: Backlog, listener: Listener
    ) -> None:
        self._store, self._drawing, self._backlog = store, drawing, backlog
        self._listener, self._devices = listener, jax.local_devices()
        self._writers = ThreadPoolExecutor(num_writers := num_disk_threads())
        # A batch is in memory until its last chunk is written. There is room for one that each
        # device draws, and for as many again, or as keep all the writers busy.
        busy = -(-num_writers // math.prod(drawing.chunks_together(store)))
        self._room = threading.Semaphore(len(self._devices) + max(len(self._devices), busy))
        self._books, self._stop = threading.Lock(), threading.Event()
        self._errors: list[BaseException] = []

    def report(self) -> None:
        with self._books:
            self._listener.count(self._backlog.done, self._backlog.total, "paths")

    @contextlib.contextmanager
    def _stopping_at_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # Ctrl-C too
            self._errors.append(error)
            self._stop.set()

    def _write(self, number: int, batch: Future[Bridges], unwritten: set[int]) -> None:
        with self._stopping_at_errors():
            place = self._store.place(number)
            self._store.write(place, self._drawing.values(self._store, place, batch.result()))
            self._backlog.finish(number)
            self.report()
        with self._books:
            unwritten.remove(number)
            if not unwritten:
                self._room.release()

    def _draw_batch(self, numbers: list[int]) -> None:
        bridges = self._drawing.draw(self._store, self._drawing.batch_of(self._store, numbers[0]))
        # A writer makes the copy to the host, while the device goes on to the next batch.
        batch, unwritten = self._writers.submit(jax.device_get, bridges), set(numbers)
        for number in numbers:
            self._writers.submit(self._write, number, batch, unwritten)

    def _draw(self, device: jax.Device) -> None:
        wide = self._drawing.problem.dtype == np.float64
        # Both are settings of one thread.
        with self._stopping_at_errors(), jax.enable_x64(wide), jax.default_device(device):
            while self._room.acquire() and (numbers := self._backlog.take(self._stop)):
                self._draw_batch(numbers)
        self._room.release()

    def run(self) -> None:
        drawers = ThreadPoolExecutor(len(self._devices))
        with self._writers, drawers, self._stopping_at_errors():
            list(drawers.map(self._draw, self._devices))
        if self._errors:
            raise self._errors[0]


def fill(store: PathStore, drawing: Drawing, backlog: Backlog, listener: Listener) -> None:
    """Draws and saves the chunks that the backlog hands out."""
    _warn_if_short_of_space(store, backlog.num_unwritten)
    pipeline = _Pipeline(store, drawing, backlog, listener)
    pipeline.report()
    pipeline.run()
    if backlog.is_shared:  # the last chunks may have been another process's
        pipeline.report()
