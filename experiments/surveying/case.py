"""What a case is."""

import shutil
import subprocess
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Absent(Exception):
    """A program or a file that the case needs is not here."""


def output_of(program, *arguments):
    if not shutil.which(program):
        raise Absent(f"no {program}")
    done = subprocess.run([program, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr or f"{program} ended with status {done.returncode}")
    return done.stdout


class Setting(NamedTuple):
    """What all contenders of a run are given."""

    seed: int = 0
    scale: float = 1
    data: str | None = None

    @property
    def key(self):
        return jax.random.key(self.seed)

    def random(self, purpose):
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def large(self, size):
        return round(size * self.scale)

    def file(self, name):
        if self.data is None or not Path(self.data, name).is_file():
            raise Absent(f"no {name} in --data")
        return Path(self.data, name)


class SelfTimed(NamedTuple):
    """From a program that leaves its own start out of the time."""

    seconds: float
    result: Any


@dataclass
class Work:
    """Only `call` is timed. `read` makes an answer of its result, which is a tree of arrays."""

    call: Callable
    check: Callable  # from the answer to named errors, in units of their tolerances
    count: int = 1  # of what a call makes; ratios are of these per second
    read: Callable = lambda result: result
    estimates: Callable | None = None  # values and standard errors, to compare with the host's
    external: bool = False  # if another process does the work
    note: str = ""


@dataclass
class Case:
    """`build` and each rival turn a `Setting` into `Work`, in an empty folder and a new process."""

    name: str
    build: Callable
    rivals: dict[str, Callable] = field(default_factory=dict)
    on_host: bool = True  # whether a run on a GPU times it on the CPU too
    places: int = 1  # that it takes in a wave of cases; one for each 6 GB of a GPU


CASES: dict[str, Case] = {}


def add(name, build, rivals=None, **options):
    assert name not in CASES, name
    CASES[name] = Case(name, build, rivals or {}, **options)
