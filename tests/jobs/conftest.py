import contextlib

import jax
import pytest
from job_cases import CHUNK_BYTES, JOB

from jaxbridge.cli.main import main
from jaxbridge.jobs.store import require_zarr


@contextlib.contextmanager
def _with_small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxbridge.jobs.drawing._CHUNK_BYTES", CHUNK_BYTES)
        patch.setattr("jax.local_devices", lambda: jax.devices()[:1])  # each device compiles anew
        yield


@pytest.fixture
def small_chunks():
    with _with_small_chunks():
        yield


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The folder of `JOB`, in small chunks."""
    require_zarr()
    folder = tmp_path_factory.mktemp("unbroken")
    with _with_small_chunks(), pytest.raises(SystemExit, match="0"):
        main([*JOB, "--out", str(folder)])
    return folder
