"""Notices when a NumPy array that a user's code reads has been changed in place.

JAX keeps its float32 copy of a float64 array for as long as any program uses it, so no trace would
show the change. The arrays are therefore looked up by the names in the code.
"""

import functools
import gc
import inspect
import sys
import weakref
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"equinox", "jax", "jaxbridge", "numpy", "scipy", *sys.stdlib_module_names}
_MOST_OBJECTS = 2000

_checksums: dict[int, int] = {}


def _is_library(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in _LIBRARIES


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*map(_names, filter(inspect.iscode, code.co_consts)))


def _parts(item: Any, names: set[str]) -> Iterable[Any]:
    """What code that uses these names may reach from the item. A function adds its own names."""
    if inspect.isfunction(item):
        if _is_library(item.__globals__.get("__name__")):
            return [getattr(item, "__wrapped__", None)]
        names |= (own := _names(item.__code__))
        closed = gc.get_referents(*item.__closure__ or ())  # an empty cell has none
        return [*map(item.__globals__.get, own), *closed, item.__defaults__]
    if isinstance(item, dict | list | tuple):
        return item.values() if isinstance(item, dict) else item
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, property):
        return [item.fget]
    if inspect.ismethod(item):
        return item.__self__, item.__func__
    if inspect.isclass(item):
        return () if _is_library(item.__module__) else (*item.__bases__, *vars(item).values())
    if inspect.ismodule(item) and _is_library(item.__name__):
        return ()
    return type(item), *map(getattr(item, "__dict__", {}).get, (*names, "__wrapped__"))


def _reachable(roots: Iterable[Any]) -> Iterator[np.ndarray]:
    queue, names, seen = list(roots), set[str](), set[int]()
    for item in queue:
        if id(item) in seen or isinstance(item, str | float | int | jax.Array | None):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            yield item
        elif len(queue) < _MOST_OBJECTS:
            queue.extend(_parts(item, names))


def forget_stale_copies(roots: Iterable[Any]) -> None:
    """Empties JAX's caches if an array that these classes or functions read has changed."""
    changed = False
    for array in _reachable(roots):
        if array.dtype.kind in "fiu" and array.itemsize == 8:
            if id(array) not in _checksums:
                weakref.finalize(array, _checksums.pop, id(array))
            checksum = zlib.crc32(np.ascontiguousarray(array).data)
            changed |= _checksums.get(id(array), checksum) != checksum
            _checksums[id(array)] = checksum
    if changed:
        jax.clear_caches()
