"""The Zarr store of a job's paths, which is filled one chunk at a time.

A chunk is a rectangle of intervals × samples, and has one file in each variable. It is done when
all of them are whole, so the store itself says what is left. A file is replaced in one step and
never removed, so two processes that draw the same chunk do each other no harm.

Only a chunk's large files are flushed as they are written. If the power fails, the others may be
lost or torn, which their checksums show to the next run. All is flushed before the store says
that it is complete.
"""

import ctypes
import itertools
import json
import math
import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbridge.core.files import (
    flush,
    flush_folder,
    make_folder,
    remove_scratch,
    scratch_beside,
    write_text,
)
from jaxbridge.core.labelled import STATISTICS, UNWRITTEN
from jaxbridge.core.optional import require
from jaxbridge.core.platforms import num_cores
from jaxbridge.jobs.chunk_files import Encoding

STORE_FORMAT = 2
_SPLIT = ("interval", "sample", "part")  # a part is the samples of one chunk
_METADATA = "zarr.json"
_LARGE = ("paths", "times")
_DRAWN = (*_LARGE, "status", "failures", *STATISTICS)  # a user may have added others
_FEWEST_THREADS, _MOST_THREADS = 4, 32

Place = tuple[int, int]
"""A chunk's number along the intervals and along the samples."""

Labels = dict[str, tuple[str, np.ndarray]]
"""Arrays that are known from the start, each with the one dimension that it lies along."""


class Variable(NamedTuple):
    """An array of the store, with its shape in a full chunk."""

    dimensions: tuple[str, ...]
    chunk: tuple[int, ...]
    dtype: Any
    attributes: dict[str, Any] | None = None
    compressed: bool = True


def require_zarr() -> Any:
    return require("Writing paths to disk", "zarr", "numcodecs", "google_crc32c")


def num_disk_threads() -> int:
    """For writing or reading chunks. They often wait for the disk, so one core can serve a few."""
    return min(max(num_cores(), _FEWEST_THREADS), _MOST_THREADS)


def _flush_tree(folder: Path) -> None:
    """Returns once all that is in the folder is on the disk. Linux does that in one call."""
    if sys.platform != "linux":
        for entry in (*folder.rglob("*"), folder):
            (flush if entry.is_file() else flush_folder)(entry)
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
            raise OSError(code := ctypes.get_errno(), os.strerror(code), str(folder))
    finally:
        os.close(descriptor)


def _create_array(group: Any, name: str, variable: Variable, sizes: dict[str, int]) -> Any:
    kind, codecs = np.dtype(variable.dtype).kind, require_zarr().codecs
    return group.create_array(
        name,
        shape=tuple(map(sizes.get, variable.dimensions, variable.chunk)),
        chunks=variable.chunk,
        dtype=str if kind == "U" else variable.dtype,
        fill_value={"f": math.nan, "i": UNWRITTEN, "b": False, "U": ""}[kind],
        compressors=[codecs.ZstdCodec()] * variable.compressed + [codecs.Crc32cCodec()],
        dimension_names=variable.dimensions,
        attributes=variable.attributes,
    )


def create_store(
    path: Path,
    attributes: dict[str, Any],
    sizes: dict[str, int],
    variables: dict[str, Variable],
    labels: Labels,
) -> None:
    """Makes an empty store appear whole. If another process was quicker, its store stands.

    `sizes` are those of the dimensions that chunks split.
    """
    zarr, scratch = require_zarr(), scratch_beside(path)
    try:
        head = {
            "format": STORE_FORMAT,
            "complete": False,
            "coordinates": " ".join(["times", *labels]),
        }
        group = zarr.create_group(scratch, zarr_format=3, attributes=head | attributes)
        for name, variable in variables.items():
            _create_array(group, name, variable, sizes)
        for name, (dimension, values) in labels.items():
            variable = Variable((dimension,), (min(len(values), 2**16),), values.dtype)
            _create_array(group, name, variable, {dimension: len(values)})[:] = values
        with warnings.catch_warnings():  # xarray expects it, and Zarr 3 calls it an extension
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(scratch)
        _flush_tree(scratch)
        scratch.rename(path)
    except OSError:
        if not path.exists():
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    flush_folder(path.parent)


def _read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


class PathStore:
    """An existing store. Any number of threads and processes may write to it at the same time."""

    def __init__(self, path: Path) -> None:
        self.path, head = path, json.loads((path / _METADATA).read_bytes())
        self.attributes = head["attributes"]
        if self.attributes["format"] > STORE_FORMAT:
            raise ValueError(f"{path} is of format {self.attributes['format']}. Upgrade jaxbridge.")
        group = require_zarr().open_group(path, mode="r")
        # The head repeats the metadata of each array, and so stands in for any that is lost.
        self._metadata = (head.get("consolidated_metadata") or {}).get("metadata", {})
        self.arrays = dict(group.arrays())
        self._labels = set(self.attributes["coordinates"].split()) - {"times"}
        for name in {*_DRAWN, *self._labels} - self.arrays.keys():
            raise ValueError(f"{path} has lost the variable {name}. Delete it to start afresh.")
        self.encodings = {name: Encoding.of(self.arrays[name]) for name in (*_DRAWN, *self._labels)}
        status = self.arrays["status"]
        self.shape: tuple[int, ...] = (1, *status.shape)[-2:]
        self.chunk: tuple[int, ...] = (1, *status.chunks)[-2:]
        self.grid = [-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True)]
        self.num_chunks = math.prod(self.grid)
        self._damaged = set[Path]()

    def place(self, number: int) -> Place:
        return divmod(number, self.grid[1])

    def spans(self, place: Place) -> tuple[range, range]:
        """The intervals and the samples of a chunk."""
        rows, samples = (
            range(size)[number * step : (number + 1) * step]
            for number, step, size in zip(place, self.chunk, self.shape, strict=True)
        )
        return rows, samples

    def count(self, place: Place) -> int:
        return math.prod(map(len, self.spans(place)))

    def _files(self, place: Place) -> dict[str, Path]:
        """A variable that all samples share is written with the first of them."""
        numbers, files = dict(zip(_SPLIT, (*place, place[1]), strict=True)), {}
        for name in _DRAWN:
            axes = self.encodings[name].dimensions
            if place[1] == 0 or "sample" in axes or "part" in axes:
                files[name] = self.path.joinpath(
                    name, "c", *(str(numbers.get(axis, 0)) for axis in axes)
                )
        return files

    def _is_sound(self, name: str, file: Path) -> bool:
        """A large file is not read: it was checked at the start, or flushed by a process since."""
        if name in _LARGE and file not in self._damaged:
            return self.encodings[name].is_there(file)
        return self.encodings[name].is_whole(file)

    def holds(self, place: Place) -> bool:
        return all(self._is_sound(name, file) for name, file in self._files(place).items())

    def _inspect(self, place: Place) -> bool:
        """`holds`, by reading every file."""
        files = self._files(place).items()
        damaged = [file for name, file in files if not self.encodings[name].is_whole(file)]
        self._damaged.update(damaged)
        return not damaged

    def begun(self) -> set[Place]:
        """The chunks that have a status."""
        folder = self.path / "status" / "c"
        files = folder.glob("/".join("*" * self.arrays["status"].ndim))
        numbers = (file.relative_to(folder).parts for file in files if file.name.isdigit())
        places = ((int(("0", *parts)[-2]), int(parts[-1])) for parts in numbers)
        return {place for place in places if self.count(place)}

    def written(self) -> set[Place]:
        """The chunks that are whole, by a close look at every file."""
        places = sorted(self.begun())
        with ThreadPoolExecutor(num_disk_threads()) as pool:
            return set(itertools.compress(places, pool.map(self._inspect, places)))

    def look_again(self, place: Place) -> bool:
        """`holds`, past the cache in which NFS remembers for a minute that a file was absent."""
        files = self._files(place).values()
        for folder in sorted({folder for file in files for folder in file.parents}):
            if folder.is_relative_to(self.path) and folder.is_dir():
                flush_folder(folder)  # to open a folder is to ask the server about it
        return self.holds(place)

    def write(self, place: Place, values: dict[str, np.ndarray]) -> None:
        """Saves a chunk. Each of the values has a first axis of intervals, and may be too large."""
        self._head()
        spans = dict(zip(_SPLIT, (*self.spans(place), range(1)), strict=True))
        files = self._files(place)
        sound = {name for name, file in files.items() if self._is_sound(name, file)}
        # An earlier draw may have had other numbers. Its files are replaced first, and for good, so
        # that files from two draws never pass for a whole chunk.
        order = sorted(
            files.keys() & values, key=lambda name: (name not in sound, name == "status")
        )
        for name in order:
            encoding = self.encodings[name]
            value = values[name] if "interval" in encoding.dimensions else values[name][0]
            part = tuple(slice(len(spans[axis])) for axis in encoding.dimensions if axis in spans)
            at_once = name in _LARGE or name in sound or not encoding.checked
            try:
                encoding.write(files[name], value[part], flush=at_once)
            except FileNotFoundError:
                if not self.holds(place):  # if it does, another process has finished and swept
                    raise
            if name in sound:
                flush_folder(files[name].parent)

    def _lost_labels(self) -> Iterator[tuple[str, int, Path]]:
        for name in self._labels:
            for number in range(self.arrays[name].nchunks):
                if not self.encodings[name].is_whole(file := self.path / name / "c" / str(number)):
                    yield name, number, file

    def _lost_metadata(self) -> list[str]:
        return [name for name in self._metadata if not _read_json(self.path / name / _METADATA)]

    def needs_mending(self) -> bool:
        """Whether something other than a chunk of draws is lost."""
        return bool(self._lost_metadata() or any(self._lost_labels()))

    def mend(self, labels: Labels) -> None:
        for name in self._lost_metadata():
            make_folder(self.path / name)
            write_text(self.path / name / _METADATA, json.dumps(self._metadata[name], indent=2))
        for name, number, file in self._lost_labels():
            (size,) = self.arrays[name].chunks
            self.encodings[name].write(file, labels[name][1][number * size :][:size], flush=True)

    def read(self, name: str) -> np.ndarray:
        """A whole variable, with a first axis of intervals."""
        array = self.arrays[name]
        return array[...] if "interval" in array.metadata.dimension_names else array[...][None]

    def _head(self) -> dict[str, Any]:
        """As it is now. Raises if the path has come to hold another store, or none."""
        head = _read_json(self.path / _METADATA)
        for key in ("config", "digests", "params"):
            if head is None or json.dumps(head["attributes"][key]) != json.dumps(
                self.attributes[key]
            ):
                raise ValueError(f"{self.path} was removed or replaced while this job was running.")
        return head

    def update(self, **attributes: Any) -> None:
        """Changes these attributes, and keeps what other processes have done to the others."""
        head = self._head()
        self.attributes = head["attributes"] | attributes
        if any(head["attributes"].get(key) != value for key, value in attributes.items()):
            head["attributes"] = self.attributes
            write_text(self.path / _METADATA, json.dumps(head, indent=2))

    def remove(self) -> None:
        """In one step, so that no half of a store is left in the way."""
        self._head()
        shutil.rmtree(self.path.rename(scratch_beside(self.path)))

    def finish(self) -> None:
        """Removes what killed runs were writing, and marks the store as complete."""
        for file in self.path.rglob("*.partial"):
            file.unlink(missing_ok=True)
        remove_scratch(self.path)
        _flush_tree(self.path)
        self.update(complete=True)
