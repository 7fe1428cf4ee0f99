"""What the bridge samplers return."""

import itertools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbridge.core.captions import Captions
from jaxbridge.core.checks import subscript
from jaxbridge.core.labelled import as_dataset
from jaxbridge.core.pickling import Whole
from jaxbridge.core.status import Status, describe_failures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class BridgeStats(eqx.Module):
    """Diagnostics for each interval."""

    acceptance_rate: Float[Array, "*batch"]
    """Accepted candidates for `Crossing`; for an MCMC method, the share of steps that moved."""
    effective_sample_size: Float[Array, "*batch"]
    """How many independent draws the row is worth, for the mean of its midpoint."""
    mixed: Bool[Array, "*batch"]
    """False where the chains may still remember how they began."""
    burn_in: Int[Array, "*batch"]
    """The steps of each chain that were discarded."""
    step_too_coarse: Bool[Array, "*batch"]
    """True where the time grid is likely to bias the law."""
    _stage: Int[Array, "*batch"]
    _stage_names: tuple[str, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    """Time steps for each step of the output."""

    @property
    def method(self) -> np.ndarray:
        """The name of the sampler that served each interval. Read it outside jit."""
        return np.array(self._stage_names)[np.asarray(self._stage)]

    def _lines(self, most: int = 10) -> list[str]:
        """The first few intervals in words."""
        method, stats = np.asarray(self.method), jax.device_get(self)
        lines = []
        for index in itertools.islice(np.ndindex(method.shape), most):
            doubts = ", NOT MIXED" * (not stats.mixed[index])
            doubts += ", STEP TOO COARSE" * bool(stats.step_too_coarse[index])
            lines.append(
                f"{subscript(index)} {method[index]}: worth "
                f"{stats.effective_sample_size[index]:,.0f} independent draws, acceptance rate "
                f"{stats.acceptance_rate[index]:.3g}{doubts}".strip()
            )
        return lines + [f"and {method.size - most:,} more intervals"] * (method.size > most)


class Bridges(Whole, eqx.Module):
    """Bridges of equal weight. A draw that failed holds NaN and a `status` other than `OK`."""

    paths: Float[Array, "*batch samples times"]
    """The states, both ends included. A vector's coordinates come last."""
    times: Float[Array, "*batch times"]
    """The grid of each interval."""
    status: Int[Array, "*batch samples"]
    """The `Status` of each draw."""
    stats: BridgeStats
    _captions: Captions = eqx.field(static=True, default=Captions())

    @property
    def ok(self) -> Bool[Array, "*batch samples"]:
        return self.status == Status.OK.value

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with `paths`, `times`, `status` and the diagnostics."""
        return as_dataset(self.paths, self.times, self.status, self.stats, "step")

    def plot(self, *, ax: "Axes | None" = None, intervals: ArrayLike | None = None) -> "Figure":
        """A few of the paths, with the median and the 95% band of them all.

        A vector has a panel for each coordinate; otherwise `ax` may say where to draw. `intervals`
        are the numbers of those to show, which by default are the first few series.
        """
        from jaxbridge.plot.paths import plot_paths  # importing jaxbridge must not load matplotlib

        return plot_paths(self, ax, intervals)

    def __repr__(self) -> str:
        return f"Bridges(paths of shape {np.shape(self.paths)}{describe_failures(self.status)})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """What a notebook shows."""
        printer.text("\n  ".join([repr(self), *self.stats._lines()]))
