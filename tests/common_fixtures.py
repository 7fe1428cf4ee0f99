"""The pytest plugin that the tests share with the long studies in experiments/studies."""

import os
from pathlib import Path

# The oracle's matrices are small, and the test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Compiling is most of the time, and many tests need the same programs. Commands that the tests
# start inherit this, and so write nothing to the home folder.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
DISPENSABLE = {"arviz", "arviz_stats", "openpyxl", "python_calamine", "xarray", "zarr"}


def pytest_configure(config):
    """In pyproject.toml this filter would import jaxbridge before jaxtyping's hook is in place."""
    config.addinivalue_line("filterwarnings", "error::jaxbridge.AccuracyWarning")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that needs a library which is not installed is skipped, as on an image for GPUs."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] not in DISPENSABLE:  # a slip must not pass for a skip
            raise
        pytest.skip(str(error))


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def no_lattice(monkeypatch):
    """A hidden scalar state gets the guided filter, as where a lattice would be too large."""
    monkeypatch.setattr("jaxbridge.hidden.lattice.plan._MOST_STORED", 0)


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("jaxpr_to_mlir_module_duration"):  # even if the disk has the program
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `jaxbridge` in an empty folder, and gives its exit code, its output and its notes."""
    from jaxbridge.cli.main import main
    from jaxbridge.core.optional import MissingLibraryError

    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        if isinstance(stop.value.__context__, MissingLibraryError):
            raise stop.value.__context__
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.fixture(scope="session")
def shared_data():
    """Real data sets with reference fits, which are kept beside the checkout and not in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of real data is absent")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds many memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
