"""The Zarr store of a job's paths, which is filled one chunk at a time.

A chunk is a rectangle of intervals × samples, and has one file in each variable. Its `status` is
written last, once the others are on the disk, so the store itself says what is done.
"""

import math
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from jaxbridge.core.files import flush, remove_scratch, scratch_beside
from jaxbridge.core.labelled import UNWRITTEN

STORE_FORMAT = 1
_SPLIT = ("interval", "sample", "part")  # a part is the samples of one chunk

Place = tuple[int, int]
"""A chunk's number along the intervals and along the samples."""


class Variable(NamedTuple):
    """An array of the store, with its shape in a full chunk."""

    dimensions: tuple[str, ...]
    chunk: tuple[int, ...]
    dtype: Any
    attributes: dict[str, Any] | None = None
    compressed: bool = True


def _create_array(group: Any, name: str, variable: Variable, sizes: dict[str, int]) -> Any:
    kind = np.dtype(variable.dtype).kind
    return group.create_array(
        name,
        shape=tuple(map(sizes.get, variable.dimensions, variable.chunk)),
        chunks=variable.chunk,
        dtype=str if kind == "U" else variable.dtype,
        fill_value={"f": math.nan, "i": UNWRITTEN, "b": False, "U": ""}[kind],
        compressors="auto" if variable.compressed else None,
        dimension_names=variable.dimensions,
        attributes=variable.attributes,
    )


def create_store(
    path: Path,
    attributes: dict[str, Any],
    sizes: dict[str, int],
    variables: dict[str, Variable],
    labels: dict[str, tuple[str, np.ndarray]],
) -> None:
    """Makes an empty store appear whole. If another process was quicker, its store stands.

    `sizes` are those of the dimensions that chunks split, and `labels` lie along one dimension.
    """
    scratch = scratch_beside(path)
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
        for file in filter(Path.is_file, scratch.rglob("*")):
            flush(file)
        try:
            scratch.rename(path)
        except OSError:
            if not path.exists():
                raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


class PathStore:
    """An existing store. Threads and processes may write different chunks at the same time."""

    def __init__(self, path: Path) -> None:
        self.path, self._group = path, zarr.open_group(path, mode="r+")
        self.attributes = dict(self._group.attrs)
        if self.attributes["format"] > STORE_FORMAT:
            raise ValueError(f"{path} is of format {self.attributes['format']}. Upgrade jaxbridge.")
        with zarr.config.set({"array.write_empty_chunks": True}):  # a missing file means undone
            self._arrays = {
                name: zarr.open_array(path / name, mode="r+") for name in self._group.array_keys()
            }
        status = self._arrays["status"]
        self.shape: tuple[int, ...] = (1, *status.shape)[-2:]
        self.chunk: tuple[int, ...] = (1, *status.chunks)[-2:]
        self.grid = [-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True)]

    def places(self) -> Iterator[Place]:
        return (divmod(number, self.grid[1]) for number in range(math.prod(self.grid)))

    def spans(self, place: Place) -> tuple[range, range]:
        """The intervals and the samples of a chunk."""
        rows, samples = (
            range(size)[number * step : (number + 1) * step]
            for number, step, size in zip(place, self.chunk, self.shape, strict=True)
        )
        return rows, samples

    def count(self, place: Place) -> int:
        return math.prod(map(len, self.spans(place)))

    def _file(self, name: str, place: Place) -> Path:
        numbers = dict(zip(_SPLIT, (*place, place[1]), strict=True))
        dimensions = self._arrays[name].metadata.dimension_names
        return self.path.joinpath(name, "c", *(str(numbers.get(axis, 0)) for axis in dimensions))

    def written(self) -> set[Place]:
        """The chunks that are whole."""
        folder = self.path / "status" / "c"
        files = folder.glob("/".join("*" * self._arrays["status"].ndim))
        numbers = (file.relative_to(folder).parts for file in files if file.name.isdigit())
        places = {(int(("0", *parts)[-2]), int(parts[-1])) for parts in numbers}
        paths = self._arrays["paths"]
        least = 1 if paths.compressors else math.prod(paths.chunks) * paths.dtype.itemsize

        def holds(name: str, place: Place, size: int) -> bool:
            return (file := self._file(name, place)).exists() and file.stat().st_size >= size

        # A store that was copied, or a machine that lost power, may have left a file short.
        return {
            place for place in places if holds("status", place, 1) and holds("paths", place, least)
        }

    def write(self, place: Place, values: dict[str, np.ndarray]) -> None:
        """Saves a chunk. Each of the values has a first axis of intervals, and may be too large."""
        spans = dict(zip(_SPLIT, (*self.spans(place), range(place[1], place[1] + 1)), strict=True))
        for name in sorted(values, key=lambda name: name == "status"):
            array = self._arrays[name]
            dimensions = array.metadata.dimension_names
            own = [spans[axis] for axis in dimensions if axis in spans]
            value = values[name] if "interval" in dimensions else values[name][0]
            target = tuple(slice(span.start, span.stop) for span in own)
            # Zarr reads what a chunk at the edge held before, and that may be damaged.
            if "sample" in dimensions:
                self._file(name, place).unlink(missing_ok=True)
            array[target] = value[tuple(slice(len(span)) for span in own)]
            flush(self._file(name, place))

    def read(self, name: str) -> np.ndarray:
        """A whole variable, with a first axis of intervals."""
        array = self._arrays[name]
        return array[...] if "interval" in array.metadata.dimension_names else array[...][None]

    def mark(self, *, complete: bool) -> None:
        if self.attributes["complete"] != complete:
            self.attributes["complete"] = complete
            self._group.update_attributes({"complete": complete})
            flush(self.path / "zarr.json")

    def sweep(self) -> None:
        """Removes what killed runs were writing."""
        for file in self.path.rglob("*.partial"):
            file.unlink(missing_ok=True)
        remove_scratch(self.path)
