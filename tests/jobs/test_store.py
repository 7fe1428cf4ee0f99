"""What the jobs sample and impute store."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from job_cases import (
    CHAIN,
    SCALAR,
    opened,
)

from jaxbridge.jobs.chunk_files import Encoding
from jaxbridge.jobs.store import Variable, create_store

pytestmark = pytest.mark.usefixtures("small_chunks")


def test_the_store_holds_labelled_bridges(command):
    code, output, notes = command(*SCALAR, "--samples", 3002, "--seed", 2**40, "--out", "run")
    assert (code, output) == (0, "")
    assert (
        len(notes.splitlines()) <= 3 and "a second, 0:00:00 left" in notes and "\x1b" not in notes
    )
    store = opened("run")
    assert store.paths.dims == ("sample", "step") and store.paths.dtype == np.float32
    assert store.times.values.tolist() == [0, 0.5, 1, 1.5, 2]
    assert (store.paths[:, 0] == 0).all() and (store.paths[:, -1] == 1).all()
    assert (store.status == 0).all() and store.method.values.tolist() == ["Crossing"] * 3
    assert len(np.unique(store.paths, axis=0)) == 3002  # so no chunk repeats another
    assert store.paths[:, 2].mean() == pytest.approx(0.443, abs=0.1)
    assert store.attrs["complete"] and store.attrs["format"] == 2
    assert (store.attrs["seed"], store.attrs["precision"]) == (2**40, "float32")
    assert store.attrs["config"]["params"] == {"kappa": 0.5, "mu": 0, "sigma": 1}
    assert store.attrs["versions"]["jax"] == jax.__version__

    command(*SCALAR, "--samples", 3002, "--out", "other seed")
    assert not (opened("other seed").paths[:, 2] == store.paths[:, 2]).any()


@pytest.mark.filterwarnings("default::jaxbridge.AccuracyWarning")
def test_a_failed_draw_stops_the_job_unless_it_is_to_keep_going(command):
    hopeless = [*SCALAR, "--samples", 3002, "--end", 30, "--out", "run"]
    code, _, notes = command(*hopeless)
    assert code == 1 and "0 → 30" in notes and "--keep-going" in notes
    assert not Path("run/paths.zarr").exists()
    code, _, notes = command(*hopeless, "--keep-going")
    assert code == 0 and "3,002 draws failed" in notes
    assert (opened("run").status > 0).all() and opened("run").paths.isnull().all()


def test_impute_with_a_given_chain(command):
    Path("visits.csv").write_text("id,t,state\n=a,0,up\n=a,1,down\n=a,1.5,down\nb,3,down\nb,4,up\n")
    job = ["impute", "visits.csv", *CHAIN.split(), "--subject", "id", "--samples", 147]
    assert command(*job, "--precision", "float32", "--out", "run")[0] == 0
    store = opened("run")
    assert store.paths.dims == store.times.dims == ("interval", "sample", "jump")
    assert store.subject.values.tolist() == ["=a", "=a", "b"]
    assert store.start_time.values.tolist() == [0, 1, 3]
    names = store.state.values[store.paths.values]
    assert (names[..., 0].T == ["up", "down", "down"]).all()
    assert (names[..., -1].T == ["down", "down", "up"]).all()
    assert (store.times[..., -1].T.values == [1, 0.5, 1]).all()

    text = Path("visits.csv").read_text()
    Path("visits.csv").write_text(text.replace(",", ";"), encoding="utf-16")
    assert "finished already" in command(*job, "--precision", "float32", "--out", "run")[2]
    Path("visits.csv").write_text(text.replace("1.5", "1.6"))
    assert "the data changed" in command(*job, "--precision", "float32", "--out", "run")[2]


@given(
    st.sampled_from([np.float32, np.float64, np.int32, bool, str]),
    st.booleans(),
    st.tuples(*[st.integers(1, 5)] * 4),
)
def test_zarr_reads_any_chunk_and_the_checksum_shows_any_damage(dtype, compressed, sizes):
    zarr, generator = pytest.importorskip("zarr"), np.random.default_rng(sizes)
    shape, chunk = sizes[:2], (sizes[0] + sizes[2] - 1, sizes[1] + sizes[3] // 3)
    values = generator.integers(-2, 3, shape[::-1]).astype(dtype).T  # which is not contiguous
    values = np.char.add(values, "→") if dtype is str else values
    variable = Variable(("a", "b"), chunk, dtype, compressed=compressed or dtype is str)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "store")
        create_store(path, {}, dict(zip("ab", shape, strict=True)), {"x": variable}, {})
        encoding, file = Encoding.of(array := zarr.open_array(path / "x")), path / "x/c/0/0"
        encoding.write(file, values, flush=False)
        assert array[...].tolist() == values.tolist() and encoding.is_whole(file)
        content = file.read_bytes()
        flipped = bytearray(content)
        flipped[generator.integers(len(content))] ^= 1 << generator.integers(8)
        for damaged in (content[:-1], bytes(4), b"", bytes(len(content)), flipped):
            file.write_bytes(damaged)
            assert not encoding.is_whole(file)
        with pytest.raises(ValueError, match="checksum"):
            array[...]
