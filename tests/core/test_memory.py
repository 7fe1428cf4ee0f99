"""The memory check sees the limits of control groups, on a made-up file system."""

import pytest

import jaxbridge as jb
from jaxbridge.core import limits, memory

LIMIT = 10**8
UNLIMITED = str(2**63 - 4096)
LAYOUTS = {
    "nested": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0\n",
        "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": f"{LIMIT}\n",
        "sys/fs/cgroup/slurm/job_8/memory.max": "1000\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n",
        "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": str(LIMIT),
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000",
    },
    "container": {
        "proc/self/cgroup": "4:memory:/docker/abc\n",
        "proc/self/mountinfo": "30 25 0:26 /docker/abc /groups rw - cgroup cgroup rw,memory\n",
        "groups/memory.limit_in_bytes": UNLIMITED,
        "groups/memory.stat": f"cache 0\nhierarchical_memory_limit {LIMIT}\n",
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limit_of_a_control_group_is_used(key, tmp_path, monkeypatch, layout):
    for name, text in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_memory_of", limits._memory_of.__wrapped__)
    assert min(memory.memory_limits()) == LIMIT
    with pytest.raises(ValueError, match="half of the memory"):
        jb.simulate(key, jb.models.BrownianMotion(0, 1), 0.0, [0, 1], num_samples=10**7)
