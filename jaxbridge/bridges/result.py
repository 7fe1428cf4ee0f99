"""What the bridge samplers return."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.core.labelled import as_dataset
from jaxbridge.core.status import Status, describe_failures


class BridgeStats(eqx.Module):
    """Diagnostics for each interval."""

    acceptance_rate: Float[Array, "*batch"]
    """Accepted candidates for `Crossing`; for an MCMC method, the share of steps that moved."""
    effective_sample_size: Float[Array, "*batch"]
    """How many independent draws the row is worth, for the mean of its midpoint."""
    mixed: Bool[Array, "*batch"]
    """False where the chains may still remember how they began."""
    burn_in: Int[Array, "*batch"]
    step_too_coarse: Bool[Array, "*batch"]
    """True where the time grid is likely to bias the law."""
    _stage: Int[Array, "*batch"]
    _stage_names: tuple[str, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    @property
    def method(self) -> np.ndarray:
        """The name of the sampler that served each interval. Read it outside jit."""
        return np.array(self._stage_names)[np.asarray(self._stage)]


class Bridges(eqx.Module):
    """Bridges of equal weight. A draw that failed holds NaN and a `status` other than `OK`."""

    paths: Float[Array, "*batch samples times"]
    times: Float[Array, "*batch times"]
    status: Int[Array, "*batch samples"]
    stats: BridgeStats

    @property
    def ok(self) -> Bool[Array, "*batch samples"]:
        return self.status == Status.OK.value

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with `paths`, `times`, `status` and the diagnostics."""
        return as_dataset(self.paths, self.times, self.status, self.stats, "step")

    def __repr__(self) -> str:
        return f"Bridges(paths of shape {np.shape(self.paths)}{describe_failures(self.status)})"
