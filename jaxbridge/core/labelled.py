"""The names of dimensions and variables, which results in memory share with those on disk."""

from typing import Any

import numpy as np

from jaxbridge.core.optional import require
from jaxbridge.core.status import Status

UNWRITTEN = -1
"""The status of a draw that an unfinished store does not hold yet."""

STATUS_ATTRIBUTES = {
    "flag_values": [UNWRITTEN, *(status.value for status in Status)],
    "flag_meanings": " ".join(["UNWRITTEN", *(status.name for status in Status)]),
}
STATISTICS = ("acceptance_rate", "effective_sample_size", "mixed", "step_too_coarse", "method")


def as_dataset(
    paths: Any,
    times: Any,
    status: Any,
    stats: Any,
    along: str,
    *,
    has_samples: bool = True,
    row: str = "interval",
) -> Any:
    """An `xarray.Dataset`. `along` names the axis of a path, and `row` that of the batch."""
    xarray = require("to_xarray", "xarray")
    count = np.ndim(status) - has_samples
    batch = (row,) if count == 1 else tuple(f"{row}_{axis}" for axis in range(count))
    draws = (*batch, "sample") if has_samples else batch
    dimensions = (*draws, along, "coordinate")[: np.ndim(paths)]
    variables: dict[str, Any] = {
        "paths": (dimensions, np.asarray(paths)),
        "status": (draws, np.asarray(status), dict(STATUS_ATTRIBUTES)),
    }
    for name in STATISTICS:
        if hasattr(stats, name):
            value = np.asarray(getattr(stats, name))
            variables[name] = (batch[: value.ndim], value)
    clock = ((*draws[: np.ndim(times) - 1], along), np.asarray(times))
    return xarray.Dataset(variables, coords={"times": clock})
