"""Compiles for an H100 with no GPU at hand, and counts what a call would launch.

The call first runs on the CPU, in a GPU's form, which shows how often each program and each loop
of unknown length is run.
"""

import collections
import contextlib
import itertools
import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.experimental import topologies
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbridge.core.compiling import Bound, is_traced
from jaxbridge.core.platforms import on_cpu

_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "cuda_compute_capability": "{major: 9}",
}
_TARGET = (
    f"gpu_device_info {{{' '.join(f'{name}: {value}' for name, value in _CARD.items())}}} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info {major: 9 minor: 7} runtime_version {major: 12 minor: 9}"
)
# The counts are settled before the kernels become machine code, so that need not be polished.
_ROUGH_KERNELS = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z-]+)\((.*)$", re.MULTILINE)
_LOOP = re.compile(r'op_name="[^"]*open_loop_(\d+)\)*/while"')
_TICK = Primitive("tick")  # the test of an open loop, which on a CPU also counts its turns
_turns = collections.Counter()
_numbers = itertools.count()
_while_loop = lax.while_loop


def _count(goes_on, number):
    def note(goes_on):
        # Under vmap JAX asks twice in each turn.
        _turns[number] += np.asarray(goes_on).any() / (2 if np.ndim(goes_on) else 1)
        return goes_on

    return jax.pure_callback(note, jax.ShapeDtypeStruct(goes_on.shape, bool), goes_on)


_TICK.def_impl(_count)
_TICK.def_abstract_eval(lambda goes_on, number: goes_on)
batching.defvectorized(_TICK)
mlir.register_lowering(_TICK, lambda _, goes_on, number: [goes_on])
mlir.register_lowering(_TICK, mlir.lower_fun(_count, multiple_results=False), platform="cpu")


def _counted_loop(running, step, carry):
    with jax.named_scope(f"open_loop_{(number := next(_numbers))}"):
        return _while_loop(lambda state: _TICK.bind(running(state), number=number), step, carry)


class Census(NamedTuple):
    launches: int  # a branch counts as its longest arm
    waits: int  # of the host: for each program, and for each turn of a loop of unknown length
    scratch: int  # in bytes, of the program that needs most
    programs: int
    text: str

    @property
    def racing_sums(self):
        """The scatters that add floats to one place from several threads, in no fixed order."""
        adding = re.findall(
            r"%([\w.-]+) \([^\n]*\{\n(?:.*\n){2}.*ROOT .* = f\d+\[\] add\(", self.text
        )
        scatters = re.findall(r"= f\d+\S* scatter\(.*to_apply=%([\w.-]+).*", self.text)
        lines = re.findall(r"= f\d+\S* scatter\(.*to_apply=.*", self.text)
        pairs = zip(scatters, lines, strict=True)
        return [
            line for name, line in pairs if name in adding and "unique_indices=true" not in line
        ]


def _launches(bodies, name, loops):
    """Those of one computation. Each loop of unknown length goes into `loops` instead."""
    total = 0
    for kind, rest in _INSTRUCTION.findall(bodies[name]):
        if kind == "while":
            body = _launches(bodies, re.search(r"body=%([\w.-]+)", rest)[1], loops)
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                total += body * int(known[1])
            else:
                number = _LOOP.search(rest)
                assert number, f"a loop's turns were not counted: {rest}"
                loops[int(number[1])].append(body)
        elif kind in ("call", "conditional"):
            arms = set(re.findall(r"%([\w.-]+)", rest)) & bodies.keys()
            total += max(_launches(bodies, arm, loops) for arm in arms)
        else:
            total += kind not in _FREE and not kind.endswith("-done")  # its start was counted
    return total


@contextlib.contextmanager
def _as_on_a_card():
    """A default device that counts as a GPU. The host's CPU is still there to be chosen."""
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("jax.lax.while_loop", _counted_loop),
        mock.patch("jax._src.lax.control_flow.loops.while_loop", _counted_loop),
        mock.patch("jax._src.lax.control_flow.while_loop", _counted_loop),
    ):
        yield


def _summed(runs):
    """The census of traced programs, each with the number of times that it has just been run."""
    card = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1")
    on_card = NamedSharding(Mesh(np.array(card.devices), ("card",)), PartitionSpec())
    launches, scratch, texts, loops = 0, 0, [], collections.defaultdict(list)
    for function, arguments, wide, count in runs:
        with jax.enable_x64(wide):
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(
                    x.shape, x.dtype, sharding=on_card, weak_type=x.weak_type
                ),
                arguments,
            )
            traced = function.trace(*arguments).jaxpr  # the trace whose loops were counted
            flat = jax.jit(jaxpr_as_fun(traced)).trace(*jax.tree.leaves(shapes))
            program = flat.lower().compile(_ROUGH_KERNELS)
        texts.append(text := program.as_text())
        found = re.findall(r"^(ENTRY )?%([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.DOTALL)
        bodies = {"ENTRY" if entry else name: body for entry, name, body in found}
        launches += count * _launches(bodies, "ENTRY", loops)
        scratch = max(scratch, program.memory_analysis().temp_size_in_bytes)
    # Code that was traced once may stand in several places, which then share a count.
    launches += sum(_turns[number] * np.mean(bodies) for number, bodies in loops.items())
    waits = sum(count for *_, count in runs) + sum(_turns[number] for number in loops)
    return Census(round(launches), round(waits), scratch, len(runs), "\n".join(texts))


def _shapes(arguments):
    return jax.eval_shape(lambda *given: given, *arguments)


def under_jit(function, *arguments, runs=True):
    """The census of one call of `jax.jit(function)`. Unless it `runs`, open loops count nothing."""
    with _as_on_a_card():
        _turns.clear()
        program = jax.jit(function)
        if runs:
            jax.block_until_ready(program(*arguments))
        return _summed([(program, _shapes(arguments), jax.enable_x64.value, 1)])


def plain(call):
    """The census of all that the library's own programs do on the card in a compiled `call()`."""
    runs, prepared, run = [], Bound._prepared, Bound.__call__

    def noted(self, *args, **gift):
        program, frames, rest = prepared(self, args)
        if not (on_cpu() or self._staged or is_traced(rest)):
            leaves, tree = jax.tree.flatten(_shapes((frames, self._first, rest, gift)))
            runs.append((program, tree, tuple(leaves), jax.enable_x64.value))
        return run(self, *args, **gift)

    # Only a first call makes the idle runs by which two programs compile at once.
    compiled = mock.patch("jaxbridge.engine.fed._Chunk.foresee", lambda *_: None)
    with _as_on_a_card(), compiled, mock.patch.object(Bound, "__call__", noted):
        _turns.clear()
        jax.block_until_ready(call())
        return _summed(
            [
                (program, jax.tree.unflatten(tree, leaves), wide, count)
                for (program, tree, leaves, wide), count in collections.Counter(runs).items()
            ]
        )
