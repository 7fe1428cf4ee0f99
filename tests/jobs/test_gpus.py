"""Which GPUs each task takes, with a stand-in for CUDA's driver."""

import json
import os
import types
from collections import Counter
from unittest.mock import Mock

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from job_cases import JOB, PATIENCE, on_loopback, started

from jaxbridge.jobs import gpus

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def driver(cards, status=0):
    """Its calls fill their first argument, and return a status."""

    def fill(pointer, value):
        pointer._obj.value = value
        return 0

    def uuid(buffer, device):
        buffer.raw = bytes([cards[device.value]] * 16)
        return 0

    return types.SimpleNamespace(
        cuInit=lambda _: status,
        cuDeviceGetCount=lambda count: fill(count, len(cards)),
        cuDeviceGet=fill,
        cuDeviceGetUuid_v2=uuid,
    )


def taken(count, chosen="all", act=gpus.share_gpus_by_launcher, **environment):
    """What JAX is told by a task that sees so many GPUs: which to use, and if to preallocate."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", {name: str(value) for name, value in environment.items()})
        patch.setattr("ctypes.CDLL", lambda _: driver(range(count)))
        jax.config.update("jax_cuda_visible_devices", chosen)
        try:
            act()
            return jax.config.read("jax_cuda_visible_devices"), os.environ.get(PREALLOCATE)
        finally:
            jax.config.update("jax_cuda_visible_devices", "all")


def srun(rank, layout, node=0, **others):
    return {
        "SLURM_LOCALID": rank,
        "SLURM_STEP_TASKS_PER_NODE": layout,
        "SLURM_NODEID": node,
    } | others


@given(st.integers(1, 8), st.integers(2, 12))
def test_every_gpu_is_used_evenly_and_only_a_shared_one_is_not_preallocated(count, size):
    tasks = [taken(count, **srun(rank, size)) for rank in range(size)]
    shares = [list(map(int, chosen.replace("all", "0").split(","))) for chosen, _ in tasks]
    users = Counter(card for share in shares for card in share)
    assert sorted(users) == list(range(count)) and users.total() == max(count, size)
    for loads in (users.values(), list(map(len, shares))):
        assert max(loads) - min(loads) <= 1
    for share, (_, preallocate) in zip(shares, tasks, strict=True):
        assert preallocate == ("false" if users[share[0]] > 1 else None)


ALLOTTED = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": 4}
OPEN_MPI = {"OMPI_COMM_WORLD_LOCAL_RANK": 1, "OMPI_COMM_WORLD_LOCAL_SIZE": 2}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, ("all", None)),
        ({"SLURM_NTASKS": 4, "SLURM_TASKS_PER_NODE": 4, "SLURM_LOCALID": 0}, ("all", None)),
        (srun(0, "1(x4)", 3, **ALLOTTED), ("all", None)),
        (srun(1, "4(x2),2", 1, **ALLOTTED), ("1", None)),
        (srun(1, "4(x2),2", 2, **ALLOTTED), ("2,3", None)),
        (OPEN_MPI | srun(0, 1, **ALLOTTED), ("2,3", None)),
        ({"MPI_LOCALRANKID": 7, "MPI_LOCALNRANKS": 8}, ("3", "false")),
        # The scheduler or the user has chosen, for this task or perhaps for several.
        (srun(1, 2, **ALLOTTED | {"SLURM_GPUS_ON_NODE": 8}), ("all", "false")),
        (srun(1, 2, **ALLOTTED, SLURM_GPUS_PER_TASK="h100:4"), ("all", "false")),
        (OPEN_MPI | {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, ("all", "false")),
        (OPEN_MPI | {"chosen": "0"}, ("0", "false")),
        (srun(7, 8, **{PREALLOCATE: "true"}), ("3", "true")),
        (srun(7, 8, XLA_PYTHON_CLIENT_MEM_FRACTION=0.4), ("3", None)),
    ],
)
def test_a_task_on_a_machine_with_four_gpus(environment, expected):
    assert taken(4, **environment) == expected


def test_without_a_driver_that_works_there_are_no_gpus(monkeypatch):
    for library in (Mock(side_effect=OSError), Mock(return_value=driver([1], status=100))):
        monkeypatch.setattr("ctypes.CDLL", library)
        assert gpus.visible_gpus() == []


def test_connected_processes_split_only_what_they_have_in_common():
    views = [list(view) for view in ("ab", "cd", "ab", "ef", "f", "")]
    found = [taken(0, act=lambda task=task: gpus._take_share(views, task)) for task in range(6)]
    alone, beside = ("all", None), ("all", "false")
    assert found == [("0", None), alone, ("1", None), beside, beside, alone]


@pytest.mark.parametrize("job", [JOB, ["fit", "absent.csv", "--model", "ou"], ["check"]])
def test_each_command_takes_its_share_before_any_work(command, monkeypatch, job):
    for name in ("main.run_paths", "main.run_fit", "check.run_check"):
        monkeypatch.setattr(f"jaxbridge.cli.{name}", Mock(side_effect=ValueError))
    arguments = job if job == ["check"] else [*job, "--out", "run"]
    assert taken(4, act=lambda: command(*arguments), **srun(2, 4)) == ("2", None)


@pytest.mark.slow
def test_processes_learn_of_each_other_from_their_coordinator(tmp_path):
    code = (
        "import json, os, sys, jax\n"
        "from jaxbridge.jobs import gpus, processes\n"
        "gpus.visible_gpus = lambda: list(sys.argv[1])\n"
        "with processes.joined(processes.Cluster(sys.argv[3], *map(int, sys.argv[5::2]))):\n"
        f"    found = jax.config.read(gpus._VISIBLE), os.environ.get({PREALLOCATE!r})\n"
        "print(json.dumps(found))"
    )
    flags, how = on_loopback(3), ("-c", code)
    with (
        started("abcd", *flags[0], launcher=how) as first,
        started("d", *flags[1], launcher=how) as second,
        started("abcd", *flags[2], launcher=how) as third,
    ):
        lines = [task.communicate(timeout=PATIENCE)[0] for task in (first, second, third)]
    assert list(map(json.loads, lines)) == [["0,1", None], ["all", "false"], ["2,3", "false"]]
