"""Compiled programs are called from several threads at once."""

import subprocess
import sys

import pytest

RACE = """
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxbridge.core.compiling import compiled

sys.setswitchinterval(1e-6)
for _ in range(12):
    program = compiled(lambda common, x, count: (x, count))

    def work(thread):
        for turn in range(40):
            for count in (4 * turn + thread, thread, 4 * turn + thread):
                assert program(None, np.ones(2), count)[1] == count

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
"""


@pytest.mark.slow
def test_threads_that_add_programs_do_not_crash_those_that_look_them_up():
    """In a process of its own, as the failure is a segmentation fault."""
    assert subprocess.run([sys.executable, "-c", RACE], timeout=300, check=False).returncode == 0
