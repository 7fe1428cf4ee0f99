"""What every sampler of free paths returns, and the checks that they share."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.captions import Captions
from jaxbridge.core.labelled import as_dataset
from jaxbridge.core.pickling import Whole
from jaxbridge.core.status import Status
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.models.diffusion import Diffusion, noise_at, parameters_valid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PathStats(eqx.Module):
    """How the paths were stepped."""

    substeps: Int[Array, " gaps"]
    """The most steps, or for an exact algorithm pieces, into which any path cut the gap."""
    step_too_coarse: Bool[Array, "*batch"]
    """True where the steps, or the rounding of the states, are likely to bias the law."""


class Paths(Whole, eqx.Module):
    """Free paths. A path that failed holds NaN and has a `status` other than `Status.OK`."""

    paths: Float[Array, "*batch samples times"]
    """The states at `times`. A vector's coordinates come last."""
    times: Float[Array, " times"]
    status: Int[Array, "*batch samples"]
    """The `Status` of each path."""
    stats: PathStats
    observations: Float[Array, "*batch_samples_times_columns"] | None = None
    """What is seen of each state, if the model can draw that. A row's columns come last."""
    _captions: Captions = eqx.field(static=True, default=Captions())

    @property
    def ok(self) -> Bool[Array, "*batch samples"]:
        return self.status == Status.OK.value

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with `paths`, `times`, `status` and `step_too_coarse`.

        It has the `observations` too, if there are any.
        """
        dataset = as_dataset(self.paths, self.times, self.status, self.stats, "step", row="start")
        if self.observations is None:
            return dataset
        dimensions = (*dataset["status"].dims, "step", "column")[: self.observations.ndim]
        return dataset.assign(observations=(dimensions, np.asarray(self.observations)))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """A few of the paths, with their median and 95% band, or the share in each state.

        A vector has a panel for each coordinate; otherwise `ax` may say where to draw.
        """
        from jaxbridge.plot.paths import plot_paths  # importing jaxbridge must not load matplotlib

        return plot_paths(self, ax, None)


Drawn = tuple[Float[Array, "*batch samples times"], Int[Array, "*batch samples"], PathStats]


class Doubt(NamedTuple):
    """A warning, for the starts that are flagged."""

    flags: Bool[Array, "*batch"]
    what: str
    remedy: str


class PathSampler(eqx.Module):
    """A method for `simulate` that does not step in time."""

    @abc.abstractmethod
    def _free_paths(
        self,
        key: PRNGKeyArray,
        model: Diffusion,
        start: Float[Array, "*batch"],
        gaps: Float[Array, " gaps"],
        num_samples: int,
        reverse: bool,
    ) -> Drawn:
        """The paths, their statuses and their diagnostics, for checked arguments."""


def valid_starts(
    model: Diffusion, start: Float[Array, "*batch"], gaps: Float[Array, " gaps"]
) -> Bool[Array, "*batch"]:
    """The checks of the arguments that tracing would let through."""
    valid = Bijector.of(model, start.dtype).contains(start) & (noise_at(model, start) > 0)
    return valid & parameters_valid(model) & (gaps > 0).all() & jnp.isfinite(gaps).all()


def check_starts(model: Diffusion, status: Int[Array, "..."]) -> None:
    """Raises if concrete arguments, which passed the other checks, failed `valid_starts`."""
    if (np.asarray(status) == Status.INVALID_INPUT).any():
        raise ValueError(
            f"The diffusion of {type(model).__name__} must be positive at start, and continuous "
            "where the paths go."
        )
