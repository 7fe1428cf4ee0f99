"""The processes, on one machine or several, that share a job."""

import contextlib
import logging
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxbridge.jobs.gpus import share_gpus_by_coordinator

_LOG = logging.getLogger("jaxbridge")
_HEARTBEAT = 30  # seconds of silence after which a process counts as dead, and the others stop
_LONGEST_WAIT = 7 * 86400  # seconds, for the slowest process


class Cluster(NamedTuple):
    """This process's place among those that share a job.

    With no coordinator they are the tasks of a launcher such as srun, which may or may not have
    started the others, and may have given each a job of its own.
    """

    coordinator: str | None
    num_processes: int | None
    process_id: int | None


@contextlib.contextmanager
def joined(cluster: Cluster | None) -> Iterator[None]:
    """Connects to the other processes, and at the end waits until all have done their share."""
    if cluster is None or cluster.coordinator is None:
        yield
        return
    host, _, port = cluster.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, not {cluster.coordinator!r}.")
    if cluster.num_processes is None or cluster.process_id not in range(cluster.num_processes):
        raise ValueError(
            "--coordinator needs --num-processes N, and a --process-id from 0 to N - 1."
        )
    # That service swallows the signal with which a scheduler ends a job.
    jax.config.update("jax_enable_preemption_service", False)
    # The processes exchange no arrays, so they need no further connections.
    jax.config.update("jax_cpu_collectives_implementation", None)
    is_loopback = host in ("localhost", "[::1]") or host.startswith("127.")
    jax.distributed.initialize(
        *cluster,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=_HEARTBEAT,
        shutdown_timeout_seconds=_LONGEST_WAIT,
        coordinator_bind_address=cluster.coordinator if is_loopback else None,
    )
    try:
        share_gpus_by_coordinator(cluster.process_id or 0)
        jax.devices()  # the others wait for this, so it must happen even if the job is refused
        yield
    except Exception as error:
        _LOG.warning("Process %d stopped, and waits for the others: %s", cluster.process_id, error)
        raise
    finally:
        jax.distributed.shutdown()
