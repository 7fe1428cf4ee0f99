"""What EM and posteriors know of the missing paths."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.compiling import can_read, compiled, is_traced, to_host
from jaxbridge.core.devices import Devices
from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import on_cpu, padded_count
from jaxbridge.core.status import raise_for_failure
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import Method
from jaxbridge.engine.result import Bridges
from jaxbridge.inference.augmentations.joint import Joint, Latent, Marginal, Prior
from jaxbridge.inference.augmentations.m_step import Diagnostics, EMInfo, Flag, m_step
from jaxbridge.likelihoods.base import FamilyData, Likelihood, MaybeNone, Model
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.smoothing.resolution import GridError

Rows = TypeVar("Rows")
StepInfo = Any  # an `EMInfo`, or a family's own record of a step

_BRIDGES_PER_STEP = 2**13


class Imputation(NamedTuple):
    """How the paths of an E-step are drawn. Before `Augmentation.init`, sizes may be None."""

    sampler: Method
    num_samples: int | MaybeNone
    num_steps: int | MaybeNone
    devices: Devices = None


class Completed(Plain):
    """The data with imputed paths, in rows that are independent given the data."""

    diagnostics: Diagnostics

    @abc.abstractmethod
    def latent(self) -> PyTree:
        """The paths in a form that has a density for every value of the noise's parameters."""

    @abc.abstractmethod
    def log_density(self, model: Model, latent: PyTree) -> Float[Array, "rows samples"]:
        """Of the data together with each path."""

    def maximised(self, space: ParameterSpace) -> tuple[Model, EMInfo]:
        """The M-step, for a family that has no better one."""
        latent = self.latent()
        vector, info = m_step(
            space, lambda model: self.log_density(model, latent), self.diagnostics
        )
        return space.model_at(vector), info


@compiled
def _maximised(completed: Completed, space: ParameterSpace) -> tuple[Model, EMInfo]:
    return completed.maximised(space)


class Augmentation(Plain):
    """One for each family. It holds whatever carries over from one step of EM to the next."""

    tolerance: ClassVar[float] = 0.03  # in standard errors

    @abc.abstractmethod
    def init(
        self, space: ParameterSpace, data: FamilyData, imputation: Imputation
    ) -> tuple[Self, Imputation]:
        """Chooses the sizes that the caller leaves open."""

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: FamilyData, imputation: Imputation
    ) -> tuple[Self, Model, StepInfo]:
        """One E-step and one M-step, with what they learnt. It works under jit."""

    @abc.abstractmethod
    def augmented(self, prior: Prior, data: FamilyData, num_steps: int | None) -> Joint:
        """The posterior of the parameters together with the paths."""

    def joint(
        self, prior: Prior, likelihood: Likelihood, data: FamilyData, num_steps: int | None
    ) -> Joint:
        if likelihood.is_exact:
            return Marginal(prior, likelihood.adapted(prior.space.model).padded())
        return self.augmented(prior, data, num_steps)

    def is_random(self, imputation: Imputation) -> bool:
        return True

    def grid_error(self, model: Model, data: FamilyData, num_steps: int) -> GridError:
        return GridError(0, 0)

    def touching(
        self, model: Model, data: FamilyData
    ) -> tuple[Bool[np.ndarray, " intervals"], str]:
        """Where paths reach a bound, and what to use in place of EM if they do."""
        return np.zeros(0, bool), ""

    def saved(self) -> Latent:
        return {}

    def restored(self, saved: Latent) -> Self:
        return self


def samples_for(imputation: Imputation, num_rows: int) -> int:
    return imputation.num_samples or int(
        np.clip(_BRIDGES_PER_STEP // padded_count(num_rows, 1), 8, 512)
    )


def maximise_over_bridges(
    space: ParameterSpace,
    data: Observations,
    bridges: Bridges,
    flaws: tuple[Flag, Bool[AnyArray, " rows"]],
    rows: Rows,
    complete: Callable[[Diagnostics, Rows, AnyArray], Completed],
) -> tuple[Model, EMInfo]:
    """The M-step for independent bridges. `flaws` are a fatal flag, and one for a coarse grid.

    Outside jit the `rows` and the paths are padded, so that data of a like size share the program.
    """
    count, stats = len(bridges.paths), bridges.stats
    columns = rows, bridges.paths, stats.effective_sample_size
    counts, ok = (
        np.ones(count, bool),
        (bridges.status == 0).all() if is_traced(bridges) else np.True_,
    )
    if can_read(bridges, data):
        raise_for_failure(bridges.status, lambda index: data.describe(index[0]))
    if can_read(columns):
        counts = (index := np.arange(padded_count(count, 1))) < count
        # On a CPU, NumPy spares a program. An accelerator's paths stay where they are.
        columns = jax.tree.map(
            lambda column: column[np.minimum(index, count - 1)],
            to_host(columns) if on_cpu() else columns,
        )
    diagnostics = Diagnostics(ok & ~flaws[0], columns[2], counts)
    model, info = _maximised(complete(diagnostics, *columns[:2]), space)
    return model, info._replace(mixed=stats.mixed, step_too_coarse=flaws[1])
