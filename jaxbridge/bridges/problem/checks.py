"""The checks of the ends and durations of intervals."""

from typing import Any

import numpy as np

from jaxbridge.core.checks import (
    cast_floats,
    first_index,
    real_array,
    subscript,
    working_dtype,
)
from jaxbridge.core.compiling import is_traced
from jaxbridge.models.diffusion import (
    Diffusion,
    check_in_domain,
    check_model,
)


def check_durations(starts: tuple, ends: tuple, duration: Any, dtype: np.dtype) -> Any:
    """The durations as an array, for batches of starts and ends with these shapes."""
    duration = real_array("duration", duration).astype(dtype)
    try:
        shape = np.broadcast_shapes(starts, ends, duration.shape)
    except ValueError:
        raise ValueError(
            "start, end and duration must broadcast together, but their shapes are "
            f"{starts}, {ends} and {duration.shape}."
        ) from None
    if 0 in shape:
        raise ValueError(f"There is no interval to bridge: the batch has shape {shape}.")
    if not is_traced(duration) and (bad := ~((duration > 0) & np.isfinite(duration))).any():
        index = first_index(bad)
        raise ValueError(
            f"duration{subscript(index)} must be positive and finite, not {duration[index]:g}."
        )
    return duration


def check_intervals(
    model: Any, start: Any, end: Any, duration: Any
) -> tuple[Diffusion, Any, Any, Any]:
    """Raises for bad concrete arguments, and returns all four in one float type."""
    check_model(model)
    dtype = working_dtype(model, start, end)
    start, end = (
        real_array(name, value).astype(dtype) for name, value in (("start", start), ("end", end))
    )
    duration = check_durations(start.shape, end.shape, duration, dtype)
    check_in_domain("start", model, start)
    check_in_domain("end", model, end)
    return cast_floats(model, dtype), start, end, duration
