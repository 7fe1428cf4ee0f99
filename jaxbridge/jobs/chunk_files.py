"""The file of one chunk of a Zarr array: writing it whole, and telling whether it still is.

Zarr reads these files, but does not write them. It would first read a chunk at the array's edge,
which may be damaged, copy the values twice, and rename the new file before it is on the disk.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbridge.core.files import replacing, scratch_beside

_CHECKSUM_BYTES = 4


def _checksum(content: Any) -> bytes:
    """As Zarr's codec `crc32c` appends it."""
    import google_crc32c

    return google_crc32c.value(np.frombuffer(content, np.uint8)).to_bytes(_CHECKSUM_BYTES, "little")


class Encoding(NamedTuple):
    """How an array's chunks become bytes. Those of format 1 have no checksum."""

    dimensions: tuple[str, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype
    fill_value: Any
    compressed: bool
    checked: bool

    @classmethod
    def of(cls, array: Any) -> "Encoding":
        codecs = [codec.to_dict()["name"] for codec in array.metadata.codecs]
        if set(codecs) - {"bytes", "vlen-utf8", "zstd", "crc32c"}:
            raise ValueError(
                f"The variable {array.basename} was saved again with the codecs {codecs}, so a "
                "job cannot go on with it. Nothing was changed. Choose another --out."
            )
        dtype = np.dtype(object if "vlen-utf8" in codecs else array.dtype).newbyteorder("<")
        layout = array.metadata.dimension_names, array.chunks, dtype, array.fill_value
        return cls(*layout, "zstd" in codecs, "crc32c" in codecs)

    def _pieces(self, values: np.ndarray) -> list[Any]:
        """The file's content. That of a full chunk of paths is the values' own memory."""
        import numcodecs

        content: Any = values
        if values.shape != self.chunk:
            content = np.full(self.chunk, self.fill_value, self.dtype)
            content[tuple(map(slice, values.shape))] = values
        content = np.ascontiguousarray(content, self.dtype).ravel()
        if self.dtype == object:
            content = numcodecs.VLenUTF8().encode(content)
        if self.compressed:
            content = numcodecs.Zstd().encode(content)
        return [content, _checksum(content)] if self.checked else [content]

    def write(self, file: Path, values: np.ndarray, *, flush: bool) -> None:
        """Puts the values at the start of a chunk, in one step and whatever the file held before.

        With `flush` the content is on the disk before the file has its name. The caller flushes
        that name.
        """
        pieces = self._pieces(values)
        file.parent.mkdir(parents=True, exist_ok=True)
        if flush:
            with replacing(file, flush_name=False) as scratch, scratch.open("wb") as stream:
                stream.writelines(pieces)
        else:
            (scratch := scratch_beside(file)).write_bytes(b"".join(pieces))
            scratch.replace(file)

    def is_there(self, file: Path) -> bool:
        """Whether the file has a size that a whole one may have."""
        try:
            size = file.stat().st_size - self.checked * _CHECKSUM_BYTES
        except FileNotFoundError:
            return False
        return size > 0 if self.compressed else size == math.prod(self.chunk) * self.dtype.itemsize

    def is_whole(self, file: Path) -> bool:
        """By its checksum. With none, only a wrong size or a failure to decompress can tell."""
        import numcodecs

        if not self.is_there(file):
            return False
        if self.checked:
            content = memoryview(file.read_bytes())
            return _checksum(content[:-_CHECKSUM_BYTES]) == content[-_CHECKSUM_BYTES:]
        try:
            return not self.compressed or len(numcodecs.Zstd().decode(file.read_bytes())) > 0
        except RuntimeError:
            return False
