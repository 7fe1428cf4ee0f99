"""Runs the cases in waves: first calls side by side, and then later calls one at a time.

Every contender has a process of its own, which lives through its wave. So a case's contenders can
take turns, and nothing is traced or loaded twice.
"""

import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from surveying import EXPERIMENTS, report
from surveying.judging import ESTIMATE

ROUND_SECONDS = 4  # no further round starts once a case's rounds have taken this long
TIMING_SHARE = 0.06  # of the time to the deadline, in which no first call may run
# Processes share a GPU, so none may take its memory beforehand.
SHARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def machine():
    """From another process, so that this one holds nothing on a GPU."""
    code = "import jax; d = jax.devices()[0]; print(jax.__version__, d.platform, d.device_kind)"
    words = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | SHARING, text=True, timeout=120
    )
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    names = "jax", "platform", "device"
    return dict(zip(names, words.strip().split(maxsplit=2), strict=True), cores=cores)


class Process:
    """A contender, and its record. Once that has `ended`, it is asked nothing more."""

    def __init__(self, case, contender, options, scratch):
        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        self.record, self.seconds_left, self.process = {}, options.limit, None
        rival = contender if contender in case.rivals else ""
        setting = [options.seed, options.scale, options.data and str(options.data)]
        self.command = [sys.executable, "-m", "surveying.worker", case.name, rival]
        self.command.append(json.dumps(setting))
        package = options.against if contender == "other" else EXPERIMENTS.parent
        path = [package, EXPERIMENTS, *filter(None, [os.environ.get("PYTHONPATH")])]
        self.environment = os.environ | SHARING
        self.environment |= {
            "PYTHONPATH": os.pathsep.join(map(str, path)),
            "JAX_ENABLE_X64": str(options.float64),
            "JAX_COMPILATION_CACHE_DIR": str(options.cache or self.folder / "cache"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        if contender == "host":
            self.environment["JAX_PLATFORMS"] = "cpu"

    def start(self):
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                self.command,
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                process_group=0,  # so that its commands end with it
            )

    def kill(self):
        if self.process:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def close(self):
        self.kill()
        if self.process:
            self.process.communicate()
            self.process = None

    def ask(self, word, deadline):
        if "ended" in self.record:
            return
        began = time.monotonic()
        seconds, line = min(self.seconds_left, deadline - began), b""
        if seconds > 0:
            if not self.process:
                self.start()
            timer = threading.Timer(seconds, self.kill)
            timer.daemon = True
            timer.start()
            with contextlib.suppress(BrokenPipeError):
                self.process.stdin.write(f"{word}\n".encode())
            line = self.process.stdout.readline()
            timer.cancel()
        self.seconds_left -= time.monotonic() - began
        if line.endswith(b"\n"):
            reply = json.loads(line)
        elif self.seconds_left <= 0 or time.monotonic() >= deadline:
            cause = "the limit" if self.seconds_left <= 0 else "the deadline"
            reply = {"ended": "stopped", "cause": f"at {cause}"}
        else:
            log = (self.folder / "log").read_text(errors="replace")[-2000:]
            reply = {"ended": "failed", "cause": f"{log}\nexit status {self.process.wait()}"}
        if "best" in reply:
            reply["best"] = min(reply["best"], self.record.get("best", math.inf))
        self.record |= reply
        if "ended" in reply:
            self.close()


def contenders_of(case, options):
    others = ["other"] * bool(options.against) + ["host"] * (options.host and case.on_host)
    return ["ours", *others, *case.rivals]


def waves(cases, places):
    wave = []
    for case in cases:
        if wave and sum(member.places for member in [*wave, case]) > places:
            yield wave
            wave = []
        wave.append(case)
    yield wave


def take_turns(processes, rounds, deadline):
    began = time.monotonic()
    for turn in range(rounds):
        for process in processes:
            process.ask("turn" if turn else "second", deadline)
        if time.monotonic() - began > ROUND_SECONDS:
            break


def compare_estimates(records):
    if all("estimates" in records.get(name, {}) for name in ("ours", "host")):
        (ours, errors), (hosts, _) = records["ours"]["estimates"], records["host"]["estimates"]
        distance = np.max(np.abs(np.subtract(ours, hosts)) / errors)
        records["ours"]["misses"]["estimate on the host"] = distance / ESTIMATE


def run_wave(wave, options, deadline, first_deadline, keep):
    def warm(process):
        process.ask("first", first_deadline)
        process.ask("check", first_deadline)

    with tempfile.TemporaryDirectory() as scratch:
        teams = [
            {name: Process(case, name, options, scratch) for name in contenders_of(case, options)}
            for case in wave
        ]
        everyone = [process for team in teams for process in team.values()]
        pool = ThreadPoolExecutor(options.workers)
        try:
            list(pool.map(warm, everyone))
            for case, team in zip(wave, teams, strict=True):
                take_turns(team.values(), options.rounds, deadline)
                records = {name: process.record for name, process in team.items()}
                compare_estimates(records)
                keep({"case": case.name, "contenders": records})
                for process in team.values():
                    process.close()
        finally:
            first_deadline = 0  # whatever is still waiting does not start
            for process in everyone:
                process.kill()
            pool.shutdown()


def run(cases, options, machine, began):
    seconds = options.deadline or math.inf
    deadline, first_deadline = began + seconds, began + seconds * (1 - TIMING_SHARE)
    options.out.parent.mkdir(parents=True, exist_ok=True)

    def keep(line):
        with options.out.open("a", encoding="utf-8") as file:
            print(json.dumps(line, default=str), file=file)
        if "case" in line:
            print(f"{time.monotonic() - began:5.0f} s  {report.brief(line)}", file=sys.stderr)

    keep({"machine": machine, "options": vars(options), "cases": [case.name for case in cases]})
    with tempfile.TemporaryDirectory() as cache, contextlib.suppress(KeyboardInterrupt):
        if options.workers > 1:
            options.cache = options.cache or cache
        for wave in waves(cases, options.workers):
            if time.monotonic() < first_deadline:
                run_wave(wave, options, deadline, first_deadline, keep)
