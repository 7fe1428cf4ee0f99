"""Keeps JAX's copies of the NumPy arrays that a user's code reads true to those arrays.

JAX keeps its copy of an array for as long as any program uses it. It hands that copy out in the
other precision too, and after the array has been changed in place.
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
from jax.interpreters import xla

_LIBRARIES = {"equinox", "jax", "jaxbridge", "numpy", "scipy", *sys.stdlib_module_names}
_MOST_OBJECTS = 2000

_checksums: dict[int, int] = {}
_copies = weakref.WeakValueDictionary[Any, np.ndarray]()


@functools.cache
def copy_for_each_precision() -> None:
    """From now on. Without this, code that reads an array fails when it is traced in both."""
    probe, programs = np.zeros(2), []
    for is_wide in (False, True):
        with jax.enable_x64(is_wide):
            programs.append(jax.make_jaxpr(lambda: probe)())
    if (narrow := programs[0].consts[0]).dtype != programs[1].consts[0].dtype:
        return  # this version of JAX tells them apart
    typed = type(narrow)

    def copy_of(array: np.ndarray) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        # The same copy each time, so that a program holds it once. An array has no hash, and its
        # id may pass to another, but a method of its weak reference stands for it alone.
        if (copy := _copies.get(key := (weakref.ref(array).__call__, dtype))) is None:
            copy = _copies[key] = typed(np.asarray(array, dtype))
        return copy

    xla.canonicalize_dtype_handlers[np.ndarray] = copy_of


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
    """Empties JAX's caches if an array that these classes or functions read has changed.

    No trace would show the change, so the arrays are looked up by the names in the code.
    """
    changed = False
    for array in _reachable(roots):
        if array.dtype.kind in "fiu" and array.itemsize == 8:
            if id(array) not in _checksums:
                weakref.finalize(array, _checksums.pop, id(array))
            checksum = zlib.crc32(np.ascontiguousarray(array).data)
            changed |= _checksums.get(id(array), checksum) != checksum
            _checksums[id(array)] = checksum
    if changed:
        _copies.clear()
        jax.clear_caches()
