"""Drawing and writing side by side, in bounded memory."""

import errno
import threading
import time
import types
import weakref
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from job_cases import (
    PATIENCE,
    SCALAR,
    opened,
)

from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.store import PathStore

pytestmark = pytest.mark.usefixtures("small_chunks")


@pytest.mark.parametrize(
    ("cores", "together", "writers", "batches"), [(1, 1, 4, 5), (6, 1, 6, 7), (6, 8, 6, 2)]
)
def test_drawing_runs_ahead_of_a_slow_disk_but_only_so_far(
    command, monkeypatch, cores, together, writers, batches
):
    draw, write, free = Drawing.draw, PathStore.write, threading.Event()
    drawn, waiting, seen = [], [], []

    def counted(self, store, batch):
        drawn.append(weakref.ref(bridges := draw(self, store, batch)))
        return bridges

    def stalled(self, place, values):
        waiting.append(place)
        assert free.wait(PATIENCE)
        write(self, place, values)

    class Room(threading.Semaphore):
        def acquire(self):
            """The disk stalls until the drawing can go no further, and every writer has a chunk."""
            if super().acquire(blocking=False):
                return True
            if not free.is_set():
                deadline = time.monotonic() + PATIENCE
                while len(waiting) < writers and time.monotonic() < deadline:
                    time.sleep(0.01)
                seen.append((len(waiting), len(drawn)))
                free.set()
            return super().acquire()

    primitives = types.SimpleNamespace(Semaphore=Room, Lock=threading.Lock, Event=threading.Event)
    monkeypatch.setattr("jaxbridge.jobs.workers.threading", primitives)
    monkeypatch.setattr("jaxbridge.jobs.store.num_cores", lambda: cores)
    monkeypatch.setattr(Drawing, "chunks_together", lambda *_: (1, together))
    monkeypatch.setattr(Drawing, "draw", counted)
    monkeypatch.setattr(PathStore, "write", stalled)
    assert command(*SCALAR, "--samples", 24 * 1001, "--out", "run")[0] == 0
    assert seen == [(writers, batches)] and not any(bridges() for bridges in drawn)
    assert len(np.unique(opened("run").paths, axis=0)) == 24 * 1001


def test_a_failed_write_stops_every_device(command, monkeypatch):
    monkeypatch.setattr("jax.local_devices", jax.devices)
    monkeypatch.setattr("jaxbridge.jobs.store.num_cores", lambda: 1)
    monkeypatch.setattr(PathStore, "write", write := Mock(side_effect=OSError(errno.EIO, "Broken")))
    code, _, notes = command(*SCALAR, "--samples", 50 * 1001, "--out", "run")
    assert code == 1 and "Broken" in notes and write.call_count <= 2 + 4
