"""One contender's process. It answers each word on its input with a line of JSON."""

import importlib.util
import json
import os
import resource
import sys
import time
import traceback
import warnings
import zlib

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxbridge as jb
from surveying import cases
from surveying.case import Absent, SelfTimed, Setting

OPTIONAL = ("zarr", "numcodecs", "xarray", "python_calamine", "arviz_stats", "diffrax", "pypomp")
TURN_SECONDS, TURN_CALLS = 0.2, 30  # a quick call is repeated within its turn


def cpu_seconds():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def digest(answer):
    return [zlib.crc32(np.ascontiguousarray(leaf)) for leaf in jax.tree.leaves(answer)]


class Contender:
    def __init__(self, work):
        self.work, self.answer, self.digest, self.peak = work, None, None, 0

    def timed(self):
        self.answer = None  # so that two large answers are never held at once
        began, began_cpu = time.perf_counter(), cpu_seconds()
        result = jax.block_until_ready(self.work.call())
        wall, cpu = time.perf_counter() - began, cpu_seconds() - began_cpu
        if isinstance(result, SelfTimed):
            (wall, result), cpu = result, None
        whose = resource.RUSAGE_CHILDREN if self.work.external else resource.RUSAGE_SELF
        self.peak = resource.getrusage(whose).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        self.answer = self.work.read(result)
        return wall, cpu

    def first(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jb.AccuracyWarning)
            wall, cpu = self.timed()
        device = None if self.work.external else jax.local_devices()[0].memory_stats()
        arrays = [leaf for leaf in jax.tree.leaves(self.answer) if isinstance(leaf, jax.Array)]
        largest = max(arrays, key=lambda array: array.size, default=None)
        return {
            "first": wall,
            "first_cpu": cpu,
            "host_gb": self.peak / 1e9,
            "device_gb": device and device["peak_bytes_in_use"] / 1e9,
            "output_on": None if largest is None else next(iter(largest.devices())).platform,
            "warnings": [str(w.message) for w in caught if w.category is jb.AccuracyWarning],
            "count": self.work.count,
            "note": self.work.note,
        }

    def check(self):
        with threadpool_limits(1):  # checks run side by side, where BLAS's threads would crawl
            misses = self.work.check(self.answer)
        found = {"misses": {name: float(miss) for name, miss in misses.items()}}
        if self.work.estimates:
            found["estimates"] = np.array(self.work.estimates(self.answer), float).tolist()
        self.digest, self.answer = digest(self.answer), None
        return found

    def second(self):
        wall, cpu = self.timed()
        same = digest(self.answer) == self.digest
        return {"second": wall, "second_cpu": cpu, "best": wall, "repeats": same}

    def turn(self):
        began, times = time.perf_counter(), []
        while len(times) < TURN_CALLS and time.perf_counter() - began < TURN_SECONDS:
            times.append(self.timed()[0])
        return {"best": min(times)}


def excuse(error):
    """A library that is absent skips a case, whichever error the package makes of that."""
    text = str(error).strip().replace("-", "_")
    absent = [name for name in OPTIONAL if name in text and not importlib.util.find_spec(name)]
    if absent or isinstance(error, Absent):
        return {"ended": "skipped", "cause": f"no {', '.join(absent)}" if absent else str(error)}
    return {"ended": "failed", "cause": "".join(traceback.format_exception(error))}


def serve(name, rival, setting):
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # what a case prints is no reply
    case, contender = cases.CASES[name], None
    build = case.rivals[rival] if rival else case.build
    for word in sys.stdin:
        try:
            contender = contender or Contender(build(Setting(*json.loads(setting))))
            reply = getattr(contender, word.strip())()
        except Exception as error:
            reply = excuse(error)
        print(json.dumps(reply), file=replies)


if __name__ == "__main__":
    serve(*sys.argv[1:])
