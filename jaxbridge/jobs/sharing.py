"""Which chunks a process draws, when others may be at work on the same store."""

import collections
import logging
import threading
import time
from collections.abc import Callable

import jax

from jaxbridge.jobs.locks import Locks
from jaxbridge.jobs.processes import Cluster
from jaxbridge.jobs.store import PathStore, Place

_PATIENCE = 30.0  # seconds to wait for a chunk that another process holds, which may be suspended
_PAUSE = 0.05


def _own_numbers(batches: list[list[int]], cluster: Cluster | None) -> list[int]:
    """Connected processes split the batches. Any other takes them all, unless it is helped."""
    if jax.process_count() > 1:
        own = batches[jax.process_index() :: jax.process_count()]
    else:
        # Tasks that start far apart repeat little even where locks do not reach other machines.
        share = (cluster.process_id or 0) / (cluster.num_processes or 1) if cluster else 0
        first = int(share * len(batches))
        own = batches[first:] + batches[:first]
    return [number for batch in own for number in batch]


class Backlog:
    """Hands out the numbers of chunks that are neither written nor being drawn, to any thread."""

    def __init__(
        self,
        store: PathStore,
        written: set[Place],
        locks: Locks,
        cluster: Cluster | None,
        batch_of: Callable[[int], Place],
    ) -> None:
        """`batch_of` tells which chunks are drawn together."""
        self._store, self._locks, self._batch_of = store, locks, batch_of
        batches = collections.defaultdict[Place, list[int]](list)
        for number in range(store.num_chunks):
            batches[batch_of(number)].append(number)
        own = _own_numbers(list(batches.values()), cluster)
        self._left = collections.deque(
            number for number in own if store.place(number) not in written
        )
        self._deferred = collections.deque[int]()  # those that another process held
        self._deadline: float | None = None
        self._turn, self._books = threading.Lock(), threading.Lock()
        self.num_unwritten = store.num_chunks - len(written)
        self.total = sum(map(self._count, own))
        self.done = self.total - sum(map(self._count, self._left))  # paths, whoever drew them
        self.is_shared = False

    def _count(self, number: int) -> int:
        return self._store.count(self._store.place(number))

    def _note_company(self) -> None:
        if not self.is_shared:
            self.is_shared = True
            logging.getLogger("jaxbridge").warning(
                "Another process is at work on %s, so this one shares the job.", self._store.path
            )

    def _wait_for(self, number: int, stop: threading.Event) -> None:
        """Until the chunk is free. If patience ends first, it is drawn twice, which is safe."""
        self._deadline = self._deadline or time.monotonic() + _PATIENCE
        while not self._locks.claim(number) and time.monotonic() < self._deadline:
            if stop.wait(_PAUSE):
                return

    def take(self, stop: threading.Event) -> list[int]:
        """Chunks of one batch to draw and then `finish`; none at the end, or once `stop` is set."""
        taken: list[int] = []
        with self._turn:
            while (waiting := self._left or self._deferred) and not stop.is_set():
                if taken and self._batch_of(waiting[0]) != self._batch_of(taken[0]):
                    break
                if not self._left:
                    self._wait_for(number := self._deferred.popleft(), stop)
                elif not self._locks.claim(number := self._left.popleft()):
                    self._deferred.append(number)
                    self._note_company()
                    continue
                look = self._store.look_again if self.is_shared else self._store.holds
                if look(self._store.place(number)):
                    self._note_company()
                    self.finish(number)
                else:
                    taken.append(number)
        return [] if stop.is_set() else taken

    def finish(self, number: int) -> None:
        self._locks.release(number)
        with self._books:
            self.done += self._count(number)
