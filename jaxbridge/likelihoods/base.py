"""What inference knows of a likelihood."""

import abc
import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import is_traced, namespace
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import padded_count, sized_up
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.measurement import Measured
from jaxbridge.models.parameters import Floats, HostVector, Mask, ParameterSpace
from jaxbridge.models.vector import VectorDiffusion

if TYPE_CHECKING:  # mypy is told less than the checks at run time, or each use would need a cast
    from jaxbridge.likelihoods.approximation import Approximation

    Model = Any  # whichever kind the likelihood was built for
    FamilyData = Any  # whichever kind that model takes
    MaybeNone = Any  # as in typeshed: `X | MaybeNone` is used as an X, with no test for None
    Terms = Array
else:
    Approximation = Plain
    Model = Diffusion | VectorDiffusion | JumpProcess | Measured
    FamilyData = Observations | TransitionCounts
    MaybeNone = None
    Terms = Float[AnyArray, "*rows"] | np.floating  # a total on the host is a NumPy scalar

GOOD_ERROR, LARGE_ERROR = 0.1, 0.5  # of a log-likelihood
MOST_CORRECTION = 10.0  # by extrapolation; more would make a hopeless point look like the best
_MANY_BLOCKS, _LARGE_BLOCK = 32, 8


class Estimate(NamedTuple):
    """A log-likelihood with what its errors are judged from, in total or for each row."""

    value: Terms
    crude: Terms  # by a poorer rule; its gradient tells how far the errors move an estimate
    variance: Terms
    grid_change: Terms
    notes: Float[AnyArray, " rows"] | None = None  # for a likelihood that refines row by row

    @classmethod
    def exact(cls, value: Array) -> Self:
        return cls(value, value, *[jnp.zeros_like(value)] * 2)

    def total(self) -> "Estimate":
        return Estimate._make([*(terms.sum() for terms in self[:-1]), self.notes])

    @property
    def monte_carlo_error(self) -> Terms:
        return namespace(self.variance).sqrt(self.variance)

    @property
    def grid_error(self) -> Terms:
        return abs(self.grid_change)

    @property
    def whole_error(self) -> Terms:
        xp = namespace(self.variance, self.grid_change)
        return xp.fmin(self.grid_error + self.monte_carlo_error, np.inf)

    @property
    def bias(self) -> float:
        """The part of the grid's error that noise cannot explain."""
        return float(np.maximum(self.grid_error - 2 * self.monte_carlo_error, 0))


class Assessment(NamedTuple):
    """What the derivatives at a point say about it as an estimate."""

    vector: HostVector
    errors: Floats  # standard errors, in natural units
    log_likelihood: float
    distance: float  # from the maximum, in standard errors
    on_boundary: Mask
    flat: Mask
    covariance: Float[np.ndarray, "parameters parameters"]  # in the coordinates


class Likelihood(Plain):
    """The data, and the sizes at which their density is worked out. Only `__call__` is required."""

    devices: Devices = eqx.field(default=None, kw_only=True)

    is_exact: ClassVar[bool] = False  # it has no error to refine
    is_local: ClassVar[bool] = False  # it serves only models near the one that it was adapted to
    is_direct: ClassVar[bool] = False  # it checks and compiles for itself, so it has no blocks
    judges_itself: ClassVar[bool] = False  # by `assess`
    has_effects: ClassVar[bool] = False  # a parameter that is no logarithm may run to infinity
    holds_data: ClassVar[bool] = False  # it has no derivative in them
    skips_work: ClassVar[bool] = False  # by branches, which `vmap` would undo
    needs_float64: ClassVar[bool] = False  # it is a small difference of large terms
    not_finite: ClassVar[str] = (
        "The log-likelihood is not finite. Check that drift and diffusion are finite on the "
        "whole of the model's domain."
    )

    too_noisy: ClassVar[str] = (
        "Over long gaps the weights collapse. Fit with jb.EM(), or if you gave a method, raise its "
        "num_samples or leave it out."
    )

    @abc.abstractmethod
    def __call__(self, model: Model) -> Estimate:
        """Pure and differentiable. For bad input the value and its gradient are NaN."""

    def adapted(self, model: Model) -> Self:
        """With guides and sizes that suit this model."""
        return self

    def with_fresh_noise(self) -> Self:
        """A local likelihood with another key. It is yet to be `adapted`."""
        return dataclasses.replace(self, key=jax.random.fold_in(self.key, 1))  # type: ignore[attr-defined, call-arg]

    def why_coarse(self) -> str:
        """The likely cause of a large grid error, and its remedy."""
        return (
            "The gaps are long, or the drift is steep, for these parameters. Raise num_steps, or "
            "fit with jb.EM(), whose crossing bridges are at their best over long gaps."
        )

    def found_in_adapting(self) -> Estimate | None:
        """The estimate at the model that it was adapted to, if that came as a by-product."""
        return None

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        """With more steps or paths; None at the limit, or if the estimate is `accurate` enough."""
        return None

    def has_strayed(self, estimate: Estimate) -> bool:
        """Whether this is of a model so far off that adapting to it would lessen the error."""
        return False

    def fallback(self) -> "Likelihood | None":
        """Another way to the same value, for where this one cannot be made accurate."""
        return None

    def thinned(self) -> Self:
        """A cheaper version, which will do far from the maximum."""
        return self

    def blocks(self) -> Sequence["Likelihood"]:
        """Likelihoods of one shape that add up to this one, for a model that has passed `check`."""
        return [self]

    def padded(self) -> Self:
        """As one block, whose shape data of a like size share."""
        return self

    def check(self, model: Model) -> None:
        """Raises for a concrete model that this likelihood cannot serve."""

    def select(self, chosen: Int[ArrayLike, " chosen"]) -> Self:
        """The likelihood of some of the intervals."""
        raise ValueError("This likelihood is not a sum over intervals: omit intervals.")

    def rounding_error(self) -> float | Terms:
        """How far the rounding of the data may move the value."""
        return 0.0

    # The rest serves fits and posteriors.

    def parameters(self, model: Model, fixed: str | Iterable[str]) -> ParameterSpace:
        """The coordinates in which to maximise."""
        return ParameterSpace.of(model, fixed)

    def check_informative(self, space: ParameterSpace) -> None:
        """Raises where the likelihood cannot have a maximum."""

    def check_covariates(self, model: Model) -> None:
        """Warns of any that can show no effect."""

    def approximation(self, model: Model) -> "Approximation | MaybeNone":
        """A likelihood that is cheap enough for a wide search for starting values."""
        return None

    def quick_approximation(self, model: Model) -> "Approximation | None":
        """A poorer one that comes of adapting, and is worth trying first."""
        return None

    def example_state(self) -> Float[np.ndarray, " dim"] | None:
        """One at which the equation can be read. A jump process needs none."""
        return None

    def guess(self, space: ParameterSpace) -> HostVector | None:
        """Starting values that need no search."""
        return None

    def information(
        self, space: ParameterSpace, vector: HostVector, rough: bool
    ) -> Float[np.ndarray, "parameters parameters"] | None:
        """The negative Hessian, or a `rough` stand-in, if differences are not the best way."""
        return None

    def assess(self, space: ParameterSpace, vector: HostVector) -> Assessment:
        """For a family that judges its own estimates."""
        raise NotImplementedError

    def remarks(self, model: Model) -> tuple[str, ...]:
        """Sentences on a fitted model, which are no doubts about the fit."""
        return ()


class RowSum(Likelihood):
    """A likelihood with one term for each row of `rows`, which may be split and padded."""

    rows: PyTree  # None in the copy that `terms` is called on
    counts: Bool[np.ndarray, " rows"] | None = eqx.field(default=None, kw_only=True)
    checked: bool = eqx.field(static=True, default=False, kw_only=True)  # on the host

    def terms(self, model: Model, rows: PyTree) -> Estimate:
        """For some of the rows."""
        raise NotImplementedError

    @property
    def block_size(self) -> int:
        """The rows that suit one core of a CPU."""
        return 1024

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def __call__(self, model: Model) -> Estimate:
        rest = dataclasses.replace(self, rows=None, counts=None, devices=None)
        terms = over_rows(
            lambda common, rows: common[0].terms(common[1], rows),
            (rest, model),
            self.rows,
            self.devices,
        )
        if (counts := self.counts) is not None:
            terms = jax.tree.map(lambda part: jnp.where(counts, part, 0), terms)
        total = terms.total()
        return Estimate._make([*total[:2], *detached(total[2:])])

    def select(self, chosen: Int[ArrayLike, " chosen"]) -> Self:
        """Under tracing, a number out of range gives NaN."""

        def column_of(column: AnyArray) -> AnyArray:
            if is_traced(chosen, column):
                return jnp.asarray(column).at[chosen].get(mode="fill")
            return column[chosen]

        return dataclasses.replace(self, rows=jax.tree.map(column_of, self.rows))

    def block(self, first: int, size: int) -> Self:
        """Filled with copies of the last row, which do not count but keep the gradient finite."""
        index = first + np.arange(size)
        counts = index < self.num_rows
        index = np.minimum(index, self.num_rows - 1)
        rows = jax.tree.map(lambda column: np.asarray(column)[index], self.rows)
        return dataclasses.replace(self, rows=rows, counts=counts, devices=None, checked=True)

    def blocks(self) -> Sequence[Likelihood]:
        size = sized_up(self.block_size, self.num_rows / len(self.devices or [None]))
        if self.num_rows > _MANY_BLOCKS * size:
            size *= _LARGE_BLOCK
        return [self.block(first, size) for first in range(0, self.num_rows, size)]

    def padded(self) -> Self:
        return self.block(0, padded_count(self.num_rows))


def check_moves(intervals: Intervals, num_parameters: int) -> None:
    """Raises unless the intervals of a diffusion can pin this many parameters down."""
    if (count := len(intervals.duration)) <= num_parameters:
        raise ValueError(
            f"Fitting {num_parameters} parameters needs more than {num_parameters} intervals "
            f"between observations, but the data have {count}."
        )
    if np.array_equal(intervals.start, intervals.end):
        raise ValueError(
            "The series is constant, so no diffusion can be fitted to it. The value "
            f"{np.asarray(intervals.start[0])} never changes."
        )


def spoilt_unless(valid: Array, estimate: Estimate) -> Estimate:
    """NaN where it is not valid. A factor, unlike a `where`, makes the gradient NaN too."""
    factor = jnp.where(valid, 1, jnp.nan)
    return estimate._replace(value=estimate.value * factor, crude=estimate.crude * factor)
