"""Gathers blocks into one array of paths, where the paths are to stay and with no second copy."""

import abc
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import mesh_of, usual_device
from jaxbridge.core.feeding import aligned_empty
from jaxbridge.core.platforms import on_cpu
from jaxbridge.engine.batch import along_paths
from jaxbridge.engine.slots import Line, locate

_SMALL_BYTES = 2**25


def split_axis(batch_shape: tuple[int, ...], num_samples: int, num_devices: int) -> int | None:
    """The axis of the paths that the devices can hold in equal parts. Else the first holds all."""
    if num_devices > 1 and batch_shape and batch_shape[0] % num_devices == 0:
        return 0
    return len(batch_shape) if num_devices > 1 and num_samples % num_devices == 0 else None


class Output(abc.ABC):
    """Paths of the shape batch × samples × `tail`. A device of None is the default one."""

    def __init__(
        self,
        batch_shape: tuple[int, ...],
        num_samples: int,
        tail: tuple[int, ...],
        dtype: Any,
        devices: tuple[Any, ...],
    ) -> None:
        self.shape, self.dtype = (*batch_shape, num_samples, *tail), np.dtype(dtype)
        self.flat_shape = (math.prod(batch_shape), num_samples, *tail)
        self.axis = split_axis(batch_shape, num_samples, len(devices))
        self.by_rows = bool(batch_shape) and self.axis == 0
        self.holders = devices[:1] if self.axis is None else devices

    def home(self, row: int, sample: int) -> Any:
        """The device that should draw this path, as it will hold it."""
        place, total = (row, self.flat_shape[0]) if self.by_rows else (sample, self.flat_shape[1])
        return self.holders[int(place) * len(self.holders) // total]

    def sharding(self) -> Any:
        devices = tuple(holder or usual_device() for holder in self.holders)
        spec = PartitionSpec(*[None] * (self.axis or 0), "parts")
        return NamedSharding(mesh_of(devices, parts=len(devices)), spec)

    def joined(self, parts: list[Array]) -> Array:
        if self.axis is None:
            return parts[0]
        return jax.make_array_from_single_device_arrays(self.shape, self.sharding(), parts)

    @abc.abstractmethod
    def write(self, paths: Array, line: Line, block: int, queue: Int[np.ndarray, " chunk"]) -> None:
        """Takes in one block, of the rows that `queue` lists. Any thread may call it."""

    @abc.abstractmethod
    def finish(self, failed: Bool[np.ndarray, "rows samples"] | None) -> Array:
        """The paths, with NaN for the failed draws, which need not have been written."""


class _OnHost(Output):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.paths = aligned_empty(self.shape, self.dtype)

    def write(self, paths: Array, line: Line, block: int, queue: Int[np.ndarray, " chunk"]) -> None:
        values, whole = np.asarray(paths), self.paths.reshape(self.flat_shape)
        for piece in line.pieces(block):
            rows = queue[piece.rows]
            is_run = rows[-1] - rows[0] == len(rows) - 1
            whole[slice(rows[0], rows[-1] + 1) if is_run else rows, piece.samples] = piece.of(
                values
            )

    def finish(self, failed: Bool[np.ndarray, "rows samples"] | None) -> Array:
        if failed is not None:
            self.paths.reshape(self.flat_shape)[failed] = np.nan
        parts = np.split(self.paths.reshape(self.shape), len(self.holders), self.axis or 0)
        places = self.holders if self.axis is None else self.sharding().mesh.devices
        return self.joined(
            [jax.device_put(*pair, may_alias=True) for pair in zip(parts, places, strict=True)]
        )


@compiled
def _scatter(block: tuple[Array, Any, Any, Any], into: Array) -> Array:
    paths, place, queue, corner = block
    positions, samples, exists = locate(place, *paths.shape[:2])
    flat = into.reshape(-1, *into.shape[1 - paths.ndim :])
    rows, samples = queue[positions][:, None] - corner[0], samples - corner[1]
    rows = jnp.where(exists & (rows >= 0) & (samples >= 0), rows, len(flat))
    return flat.at[rows, samples].set(paths, mode="drop").reshape(into.shape)


@compiled
def _blank(failed: Any, into: Array) -> Array:
    return jnp.where(along_paths(failed, into), jnp.nan, into)


class _OnDevices(Output):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        shape = list(self.shape)
        shape[self.axis or 0] //= len(self.holders)
        self.parts = {
            holder: jnp.zeros(shape, self.dtype, device=holder) for holder in self.holders
        }
        self.turn = threading.Lock()

    def write(self, paths: Array, line: Line, block: int, queue: Int[np.ndarray, " chunk"]) -> None:
        homes = set[Any]()
        for piece in line.pieces(block):
            first, last = (
                self.holders.index(self.home(queue[piece.rows][end], sample))
                for end, sample in ((0, piece.samples.start), (-1, piece.samples.stop - 1))
            )
            homes.update(self.holders[first : last + 1])
        for holder in homes:
            axis = int(not self.by_rows)
            corner = np.zeros(2, np.int32)
            corner[axis] = self.holders.index(holder) * self.flat_shape[axis] // len(self.holders)
            own = jax.device_put(paths, holder or usual_device())
            with self.turn:
                block_there = own, line.place(block), queue, corner
                self.parts[holder] = _scatter(block_there, into=self.parts[holder])

    def finish(self, failed: Bool[np.ndarray, "rows samples"] | None) -> Array:
        parts = list(self.parts.values())
        if failed is not None:
            failed = failed.reshape(self.shape[: len(self.shape) - len(self.flat_shape) + 2])
            masks = np.split(failed, len(parts), self.axis or 0)
            parts = [_blank(mask, into=part) for mask, part in zip(masks, parts, strict=True)]
        return self.joined(parts)


def output_for(
    batch_shape: tuple[int, ...],
    num_samples: int,
    tail: tuple[int, ...],
    dtype: Any,
    devices: tuple[Any, ...],
) -> Output:
    """Gathering on an accelerator takes a program for each shape, which few paths do not repay."""
    size = math.prod((*batch_shape, num_samples, *tail)) * np.dtype(dtype).itemsize
    on_host = on_cpu() or size <= _SMALL_BYTES
    return (_OnHost if on_host else _OnDevices)(batch_shape, num_samples, tail, dtype, devices)
