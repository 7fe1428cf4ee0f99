"""NumPy's masked arrays, whose masks `np.asarray` drops without a word."""

from typing import Any

import numpy as np


def unmasked(value: Any) -> Any:
    """With NaN for what is masked, or NaT among dates. Anything without a mask passes through."""
    if isinstance(value, list | tuple):  # such as the rows of a masked array
        kinds = set(map(type, value))
        if any(issubclass(kind, np.ma.MaskedArray | list | tuple) for kind in kinds):
            return [unmasked(item) for item in value]
    if not isinstance(value, np.ma.MaskedArray):
        return value
    cells = np.asarray(value)
    if cells.dtype.names or not np.ma.is_masked(value):
        return cells[()]
    if cells.dtype.kind in "Mm":
        return np.where(value.mask, np.array("NaT", cells.dtype), cells)[()]
    kind = cells.dtype.kind
    cells = cells.astype(cells.dtype if kind == "f" else float if kind in "iu" else object)
    cells[value.mask] = np.nan
    return cells[()]
