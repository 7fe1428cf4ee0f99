"""Which GPUs a process takes, when other tasks run on its machine.

Left alone, JAX gives each process every GPU that it sees, with 75% of the memory. Its own remedy
is GPU number `SLURM_LOCALID`, which is right only if tasks and GPUs are equally many and every task
sees them all. Both functions here must be called before JAX first uses a device.
"""

import ctypes
import json
import logging
import os
import re

import jax
from jax._src import distributed  # JAX has no public way to its coordinator's table

_VISIBLE = "jax_cuda_visible_devices"  # numbers among the GPUs that CUDA shows to the process
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MEMORY_SETTINGS = {_PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"}
_MPI_VARIABLES = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
)
_TABLE, _PATIENCE_MS = "jaxbridge/gpus", 300_000


def visible_gpus() -> list[str]:
    """Their UUIDs, in CUDA's order. JAX could tell only after it had taken them all."""
    try:
        cuda = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return []
    count, device, uuid = ctypes.c_int(), ctypes.c_int(), ctypes.create_string_buffer(16)
    if cuda.cuInit(0) or cuda.cuDeviceGetCount(ctypes.byref(count)):
        return []
    found = []
    for number in range(count.value):
        if cuda.cuDeviceGet(ctypes.byref(device), number) or cuda.cuDeviceGetUuid_v2(uuid, device):
            return []
        found.append(uuid.raw.hex())
    return found


def _local_task() -> tuple[int, int]:
    """This task's number on its machine, and how many are there. MPI may run within Slurm."""
    for rank, size in _MPI_VARIABLES:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    # Only srun sets this, to a list such as 4(x2),3. A batch script itself is a single task.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    sizes = [int(size) for size, repeats in groups for _ in range(int(repeats or 1))]
    node = int(os.environ.get("SLURM_NODEID", 0))
    return (int(os.environ.get("SLURM_LOCALID", 0)), sizes[node]) if node < len(sizes) else (0, 1)


def _all_tasks_see(count: int) -> bool:
    """Whether the tasks of this machine are known to see the same `count` GPUs."""
    if "CUDA_VISIBLE_DEVICES" not in os.environ:
        return True
    on_node, per_task = (os.environ.get(f"SLURM_GPUS_{part}") for part in ("ON_NODE", "PER_TASK"))
    return on_node == str(count) and (per_task or "").rpartition(":")[2] != str(count)


def _share(views: list[list[str]], task: int) -> range:
    """Tasks that see the same GPUs split them. If there are too few, neighbours share one."""
    view = views[task]
    rank, size = views[:task].count(view), views.count(view)
    first = rank * len(view) // size
    return range(first, max(first + 1, (rank + 1) * len(view) // size))


def _take_memory_as_needed() -> None:
    if not os.environ.keys() & _MEMORY_SETTINGS:
        os.environ[_PREALLOCATE] = "false"


def _take_share(views: list[list[str]], task: int) -> None:
    """`views` are the GPUs that each task sees."""
    if not (view := views[task]):
        return
    if jax.config.read(_VISIBLE) != "all":  # the user's choice, which others may have made too
        _take_memory_as_needed()
        return
    share = _share(views, task)
    if len(share) < len(view):
        jax.config.update(_VISIBLE, numbers := ",".join(map(str, share)))
        logging.getLogger("jaxbridge").warning(
            "Other tasks see the same %d GPUs, so this one takes number %s.", len(view), numbers
        )
    taken = {view[number] for number in share}
    neighbours = (other for other, seen in enumerate(views) if other != task and taken & {*seen})
    if any(views[other][n] in taken for other in neighbours for n in _share(views, other)):
        _take_memory_as_needed()


def share_gpus_by_launcher() -> None:
    """For a task of Slurm or MPI, which knows of the others only from its environment."""
    rank, size = _local_task()
    if size == 1 or rank >= size:
        return
    if (view := visible_gpus()) and _all_tasks_see(len(view)):
        _take_share([view] * size, rank)
    else:  # they were chosen for this task, or for several, or are not NVIDIA's
        _take_memory_as_needed()


def share_gpus_by_coordinator(process_id: int) -> None:
    """For a connected process. All tell each other what they see, so nothing is assumed."""
    client = distributed.global_state.client
    assert client is not None
    client.key_value_set(f"{_TABLE}/{process_id}", json.dumps([process_id, visible_gpus()]))
    client.wait_at_barrier(_TABLE, _PATIENCE_MS)
    entries = sorted(json.loads(entry) for _, entry in client.key_value_dir_get(_TABLE))
    _take_share([view for _, view in entries], process_id)
