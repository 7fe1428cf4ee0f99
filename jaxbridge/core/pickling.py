"""Keeps a result's digits through `pickle` and `deepcopy`.

JAX restores an array in the precision of the moment, and so rounds one that was made in float64.
"""

from typing import Any

import jax
import numpy as np


def _restored(array: np.ndarray) -> jax.Array:
    with jax.enable_x64(True):
        return jax.device_put(array)


class _Wide:
    """It is restored as the array that it holds."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (np.asarray(self.array),)


def _is_wide(leaf: Any) -> bool:
    is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_known and leaf.dtype in (np.float64, np.int64)


class Whole:
    """The base of a result whose fields, or pytrees in them, may hold arrays in float64."""

    def __getstate__(self) -> dict[str, Any]:
        def guarded(field: Any) -> Any:
            if not any(map(_is_wide, jax.tree.leaves(field))):
                return field  # as it is, since rebuilding a dict would sort it
            return jax.tree.map(lambda leaf: _Wide(leaf) if _is_wide(leaf) else leaf, field)

        return {name: guarded(field) for name, field in vars(self).items()}
