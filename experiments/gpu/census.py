"""Compiles for an H100 with no GPU at hand, and counts what the program would launch."""

import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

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


class Census(NamedTuple):
    launches: int  # a loop of unknown length counts once, and a branch as its longest arm
    open_loops: int  # of unknown length: the host waits at each of their turns
    scratch: int  # in bytes
    text: str


def _tally(bodies, name):
    """The launches and the open loops of one computation."""
    total = np.zeros(2, int)
    for kind, rest in _INSTRUCTION.findall(bodies[name]):
        if kind == "while":
            body = _tally(bodies, re.search(r"body=%([\w.-]+)", rest)[1])
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            total += body * [int(known[1]), 1] if known else np.add(body, [0, 1])
        elif kind in ("call", "conditional"):
            arms = set(re.findall(r"%([\w.-]+)", rest)) & bodies.keys()
            total += np.max([_tally(bodies, arm) for arm in arms], axis=0)
        else:
            total[0] += kind not in _FREE
    return total


def census(function, *arguments):
    card = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1")
    on_card = NamedSharding(Mesh(np.array(card.devices), ("card",)), PartitionSpec())
    shapes = jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=on_card),
        jax.eval_shape(lambda: arguments),
    )
    with mock.patch("jax.default_backend", lambda: "gpu"):
        program = jax.jit(function).trace(*shapes).lower().compile(_ROUGH_KERNELS)
    text = program.as_text()
    found = re.findall(r"^(ENTRY )?%([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {"ENTRY" if entry else name: body for entry, name, body in found}
    launches, open_loops = _tally(bodies, "ENTRY").tolist()
    return Census(launches, open_loops, program.memory_analysis().temp_size_in_bytes, text)
