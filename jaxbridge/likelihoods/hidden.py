"""What the likelihoods of hidden states share, and the exact one of a linear model."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, compiled, is_traced
from jaxbridge.core.each import at, for_each
from jaxbridge.core.platforms import on_cpu, power_of_two_above
from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations
from jaxbridge.hidden.kalman import kalman_filter
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.proposal import MOST_STEPS, check_start, demands_at
from jaxbridge.hidden.steps import Grid, Stepper
from jaxbridge.hidden.view import View
from jaxbridge.likelihoods.approximation import Approximation, sizes_in
from jaxbridge.likelihoods.base import (
    Estimate,
    Likelihood,
    MaybeNone,
    Model,
    RowSum,
    spoilt_unless,
)
from jaxbridge.likelihoods.diffusion import warn_if_constant
from jaxbridge.likelihoods.forced import PIECES_UNDER_TRACING, PIECES_WITH_BREAKS
from jaxbridge.models.diffusion import parameters_valid
from jaxbridge.models.factors import identified
from jaxbridge.models.forcing import UNRESOLVED, why_steps_fail
from jaxbridge.models.inhomogeneous import covariates_read
from jaxbridge.models.measurement import Measured, process_of
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.models.signatures import is_inhomogeneous, title
from jaxbridge.models.vector import VectorDiffusion

_STEPS_OF_A_SHORT_SERIES, _FEWEST_STEPS, _MOST_FIRST_STEPS = 2048, 4, 16
_LINKS_TO_SCREEN, _FEW_LINKS, _MOST_LINKS_OF_A_SEARCH = 32, 256, 4096


def is_valid(model: Model) -> Array:
    return parameters_valid(model) & parameters_valid(process_of(model))


class LaneSum(RowSum):
    """Its rows are whole lanes of links."""

    view: View

    def blocks(self) -> Sequence[Likelihood]:
        size = 1 if on_cpu() else min(power_of_two_above(self.num_rows), 256)
        return [self.block(first, size) for first in range(0, self.num_rows, size)]

    def padded(self) -> Self:
        return self.block(0, self.num_rows)


@compiled
def _filtered(common: tuple[View, Model], job: tuple[Link, Grid]) -> tuple[Array, Array]:
    """The log density of each link's row, and a sum of the start's numbers."""
    stepper = Stepper.of(*common, job[0])
    stages = stepper.stages(*job)
    start = stages.start.mean[0] + stages.start.root[0].sum(1)
    return kalman_filter(stepper, stages).log_densities, start


def _by_filter(view: View, model: Model, links: Link, grids: list[Grid]) -> Any:
    both = jax.tree.map(lambda *own: np.stack(own), *grids)
    shape = len(links.row), len(grids)
    return for_each(
        _filtered, (view, model), shape, lambda *own: (at(links, own[0]), at(both, own[1])), links
    )


class _Filtered(LaneSum, Approximation):
    """By the normal filter, whether that is exact or not."""

    rows: Link | MaybeNone
    num_steps: int = eqx.field(static=True)

    def terms(self, model: Model, rows: Link) -> Estimate:
        halves = (False, True)[: 1 + (self.view.is_gaussian and self.view.has_grid)]
        grids = [Grid.of(self.view, self.num_steps, coarse) for coarse in halves]
        values = _by_filter(self.view, model, rows, grids)[0].sum(2)
        value, crude = values[:, 0], values[:, -1]
        estimate = Estimate.exact(value)._replace(crude=crude, grid_change=value - crude)
        return spoilt_unless(is_valid(model), estimate)

    def parts(self) -> Sequence[Likelihood]:
        head = jax.tree.map(lambda column: column[:1, :_LINKS_TO_SCREEN], self.rows)
        return [dataclasses.replace(self, rows=head, stride=1).block(0, 1)]

    def sizes(self) -> np.ndarray:
        """Those of the values, as if they were states."""
        links = self.rows
        kept = links.row >= 0
        values, times = links.values[kept], links.own.time[kept]
        same = np.diff(links.subject[kept]) == 0
        if not same.any():
            return np.array([0.5, 1])
        moves = Intervals(values[:-1][same], values[1:][same], np.diff(times)[same])
        return np.append(sizes_in(moves), [1 / moves.duration.mean(), 0.1])

    @property
    def rounds(self) -> int:
        return 4 if self.stride * self.rows.row.size <= _FEW_LINKS else 1


class HiddenLikelihood(LaneSum):
    rows: Link | MaybeNone
    data: Observations
    given_steps: int | None = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=0, kw_only=True)  # in a link
    needs_float64 = True
    not_finite = (
        "The log-likelihood is not finite. Check that drift, diffusion, initial and "
        "log_observation are finite wherever the state can go, or raise num_steps."
    )
    too_noisy = (
        "The series is very long, the parameters are far from the data, or the hidden path has "
        "many modes. Compare other keys, or fit a shorter series."
    )

    @property
    def first_steps(self) -> int:
        """A short series can afford more."""
        if not self.view.has_grid:
            return 1
        affordable = power_of_two_above(_STEPS_OF_A_SHORT_SERIES / len(self.data))
        most = _MOST_FIRST_STEPS * (1 + self.view.is_pinned)
        return self.given_steps or int(np.clip(affordable, _FEWEST_STEPS, most))

    def example_state(self) -> np.ndarray:
        return np.ones(self.view.size)

    def select(self, chosen: Int[ArrayLike, " chosen"]) -> Self:
        return Likelihood.select(self, chosen)

    def parameters(self, model: Model, fixed: str | Iterable[str]) -> ParameterSpace:
        space, process = ParameterSpace.of(model, fixed), process_of(model)
        if not isinstance(process, VectorDiffusion) or is_traced(self.rows):
            return space
        inputs = jax.tree.map(lambda column: column[0, :2], self.rows.before)
        states = np.random.default_rng(0).uniform(0.2, 0.8, (2, self.view.size))
        lower, upper = (np.asarray(end, float) for end in process.domain)
        low = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 1)
        inside: Any = low + states * np.where(np.isfinite(upper), upper - low, 1)
        own = dataclasses.replace(space, model=process)
        own = identified(own, inside, inputs if is_inhomogeneous(process) else None)
        if isinstance(model, Measured):
            return dataclasses.replace(own, model=eqx.tree_at(process_of, model, own.model))
        return own

    def check_informative(self, space: ParameterSpace) -> None:
        if (count := int(self.rows.seen.sum())) <= len(space.names):
            raise ValueError(
                f"Fitting {len(space.names)} parameters needs more than {len(space.names)} values, "
                f"but the data have {count}."
            )
        if np.nanmin(self.data.values) == np.nanmax(self.data.values):
            raise ValueError(
                "The series is constant, so no diffusion can be fitted to it. The value "
                f"{np.nanmax(self.data.values)} never changes."
            )

    def check_covariates(self, model: Model) -> None:
        process, columns = process_of(model), self.data.covariates
        point = (self.view.size,) if isinstance(process, VectorDiffusion) else ()
        read = covariates_read(process, list(columns), point)
        warn_if_constant(columns, read)

    def approximation(self, model: Model, most: int = _MOST_LINKS_OF_A_SEARCH) -> Approximation:
        """Of the first so many links."""
        lanes, length = self.rows.row.shape
        some = jax.tree.map(lambda column: column[: max(1, most // length), :most], self.rows)
        stride = lanes * length / some.row.size
        return _Filtered(some, self.view, self.num_steps or self.first_steps, stride=stride)


@compiled
def _forcing(common: tuple[View, Model], links: Link) -> Array:
    states = jnp.zeros((len(links.row), 2, common[0].width), links.duration.dtype)
    stepper = Stepper(*common)
    return demands_at(stepper, stepper.cut(links), states).forcing.max()


class KalmanLikelihood(HiddenLikelihood):
    """Under an equation that changes in time, a link's moments are integrated in pieces."""

    forcing: Any = eqx.field(default=0.0, kw_only=True)  # the steps that this change calls for
    is_exact = True

    def adapted(self, model: Model) -> Self:
        if not self.view.has_grid:
            return dataclasses.replace(self, num_steps=1)
        common, links = detached((self.view, model)), self.rows
        forcing = for_each(
            _forcing, common, (self.num_rows,), lambda own: at(links, own), links
        ).max()
        needed = PIECES_WITH_BREAKS if self.view.room else PIECES_UNDER_TRACING
        if can_read(forcing):
            needed = power_of_two_above(np.clip(forcing, 2, MOST_STEPS))
        steps = self.given_steps or max(self.num_steps, needed)
        return dataclasses.replace(self, num_steps=steps, forcing=forcing)

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        if accurate or self.given_steps or not 1 < self.num_steps < MOST_STEPS:
            return None
        return dataclasses.replace(self, num_steps=2 * self.num_steps)

    def approximation(self, model: Model, most: int = _FEW_LINKS) -> Approximation:
        return super().approximation(model, most)

    def why_coarse(self) -> str:
        return why_steps_fail(self.forcing, self.num_steps, 0)

    def _inner(self) -> _Filtered:
        return _Filtered(self.rows, self.view, self.num_steps, devices=self.devices)

    def __call__(self, model: Model) -> Estimate:
        estimate = self._inner()(model)
        unseen = jnp.where(self.forcing > UNRESOLVED * self.num_steps, jnp.inf, 0)
        return estimate._replace(grid_change=abs(estimate.grid_change) + unseen)

    def terms(self, model: Model, rows: Link) -> Estimate:
        return self._inner().terms(model, rows)

    def blocks(self) -> Sequence[Likelihood]:
        return self._inner().blocks()

    def padded(self) -> Any:
        return self._inner().padded()

    def check(self, model: Model) -> None:
        grid = Grid.of(self.view, self.num_steps or self.first_steps)
        terms, start = _by_filter(self.view, model, self.rows, [grid])
        check_start(self.view, model, start)
        if self.view.is_pinned and (bad := np.isnan(terms[:, 0]) & (self.rows.row >= 0)).any():
            raise ValueError(
                f"{self.data.cite(self.rows.row[bad][0])} has no density: the noise of "
                f"{title(model)} does not reach all that it shows. Give that coordinate some "
                "noise, or the model a log_observation."
            )
