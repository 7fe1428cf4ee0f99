"""Devices, jobs on disk and large files, as ratios within one run.

    python experiments/benchmark_jobs.py

It uses the GPUs if JAX has any, and else two CPU devices. It needs an idle machine and 3 GB in the
temporary folder. Contenders take turns, and each keeps its best time.
"""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxbridge as jb
from jaxbridge.cli.main import main as command

ROUNDS, MILLION = 5, 10**6
JOB = "sample --model ou --param kappa=0.5 --param mu=0 --param sigma=1"
JOB += " --start 0 --end 1 --duration 1"


def best_times(*contenders):
    """The first turn, which compiles, does not count."""
    times = np.zeros((ROUNDS + 1, len(contenders)))
    for turn, place in np.ndindex(times.shape):
        began = time.perf_counter()
        contenders[place]()
        times[turn, place] = time.perf_counter() - began
    return times[1:].min(axis=0)


def sample(method, count, devices=None):
    key, model = jax.random.key(0), jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)
    bridges = jb.sample_bridges(
        key, model, 0, 1, 1, num_samples=count, method=method, devices=devices
    )
    return jax.block_until_ready(bridges.paths)


def devices(_):
    jax.config.update("jax_num_cpu_devices", 2)
    every = jax.devices()
    count = MILLION // 2 if jax.default_backend() == "cpu" else 4 * MILLION * len(every)
    print(f"JAX {jax.__version__} on {len(every)} × {every[0].device_kind}, float32, 100 steps")
    contenders = [lambda own=own: sample(jb.Crossing(), count, own) for own in (every[:1], every)]
    one, many = best_times(*contenders)
    same = np.array_equal(*(contender() for contender in contenders))
    print(
        f"Crossing: {count / one:,.0f} bridges/s on one device and {count / many:,.0f} on all: "
        f"{one / many:.2f} (at least 1.5); equal paths: {same}"
    )


def writing(folder):
    outs = (folder / f"run {number}" for number in range(ROUNDS + 1))

    def job():
        with contextlib.redirect_stderr(io.StringIO()) as notes:
            try:
                command([*JOB.split(), "--samples", str(MILLION), "--out", str(next(outs))])
            except SystemExit as stop:
                assert not stop.code, notes.getvalue()

    call, stored = best_times(lambda: sample(jb.Auto(), MILLION), job)
    print(
        f"Auto: {MILLION / call:,.0f} bridges/s in memory and {MILLION / stored:,.0f} to Zarr: "
        f"{stored / call:.2f} times as long (at most 2)"
    )


def reading(folder):
    moments = pd.date_range("2000-01-01", periods=MILLION, freq="min")
    values = np.random.default_rng(0).normal(size=MILLION).cumsum().round(4)
    file, continental = folder / "large.csv", {"sep": ";", "decimal": ","}
    for name, pattern, dialect, order in [
        ("ISO", None, {}, {}),
        ("day-first", "%d.%m.%Y %H:%M", continental, {"dayfirst": True}),
    ]:
        table = pd.DataFrame({"date": moments, "x": values})
        table.to_csv(file, index=False, date_format=pattern, **dialect)
        plain, ours = best_times(
            lambda options=dialect | order: pd.read_csv(file, parse_dates=["date"], **options),
            lambda: jb.read_observations(file),
        )
        print(
            f"A million {name} rows: {ours:.2f} s against {plain:.2f} s: "
            f"{ours / plain:.2f} (at most 3)"
        )


def fresh_job(folder, count):
    """The seconds, the peak memory in GB and the new entries in the cache, for a real command."""
    cache, out = folder / "cache", folder / "run"
    entries, began = len(list(cache.glob("*"))), time.perf_counter()
    arguments = [
        sys.executable,
        "-m",
        "jaxbridge",
        *JOB.split(),
        "--samples",
        str(count),
        "--out",
        out,
    ]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    process = subprocess.Popen(arguments, env=environment, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    seconds, unit = time.perf_counter() - began, 1 if sys.platform == "darwin" else 1024
    shutil.rmtree(out)
    return seconds, usage.ru_maxrss * unit / 1e9, len(list(cache.glob("*"))) - entries


def commands(folder):
    cold, warm = (fresh_job(folder, MILLION // 2) for _ in range(2))
    print(
        f"A first run: {cold[0]:.1f} s, {cold[2]} programs compiled; "
        f"a rerun: {warm[0]:.1f} s, {warm[2]}"
    )
    # The chunks of the larger job have another shape, and compiling takes memory of its own.
    small, large = warm[1], [fresh_job(folder, 5 * MILLION) for _ in range(2)][1][1]
    print(
        f"Peak memory: {small:.2f} GB for 0.2 GB of paths and {large:.2f} GB for 2 GB: "
        f"{large / small:.2f} (at most 1.2, and under 2 GB)"
    )


PARTS = {part.__name__: part for part in (devices, writing, commands, reading)}

if __name__ == "__main__":
    if sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[sys.argv[1]](Path(scratch))
    else:  # each in a process of its own, with its own devices and its own peak of memory
        for name in PARTS:
            subprocess.run([sys.executable, __file__, name], check=True)
