"""The file of one chunk of a Zarr array: writing it whole, and telling whether it still is."""

import math
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
import zarr.storage

from jaxbridge.core.files import make_folder, replacing


def write_chunk(file: Path, array: Any, values: np.ndarray) -> None:
    """Puts the values at the start of a chunk, in one step and whatever the file held before.

    Zarr itself would first read a chunk at the array's edge, which may be damaged, and would
    rename the new file before it is on the disk. So it only encodes, in memory. The caller
    flushes the folder.
    """
    encoded: dict[str, Any] = {}
    memory = zarr.storage.StorePath(zarr.storage.MemoryStore(encoded), array.basename)
    config = {"write_empty_chunks": True}  # a missing file means undone
    twin = zarr.Array(zarr.AsyncArray(array.metadata.update_shape(array.chunks), memory, config))
    twin[tuple(map(slice, values.shape))] = values
    (content,) = encoded.values()
    make_folder(file.parent)
    with replacing(file, flush_name=False) as scratch:
        scratch.write_bytes(content.as_numpy_array().data)


def is_whole(file: Path, array: Any, *, decode: bool) -> bool:
    """A copy that broke off, or a loss of power, may have left a file short or not at all.

    Only decoding shows that of a compressed file.
    """
    try:
        size = file.stat().st_size
        if not array.compressors:
            return size == math.prod(array.chunks) * array.dtype.itemsize
        return size > 0 and (not decode or len(numcodecs.Zstd().decode(file.read_bytes())) > 0)
    except (FileNotFoundError, RuntimeError):  # the second is the codec's
        return False
