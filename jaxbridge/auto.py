"""`Auto`, which chooses among the families of samplers."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.bridges.crossing import Crossing
from jaxbridge.bridges.ensemble import WITH_PARTICLES
from jaxbridge.bridges.family import ScalarDiffusions
from jaxbridge.bridges.guided import NUM_PARTICLES, GuidedStage
from jaxbridge.bridges.on_lattice import num_lattices
from jaxbridge.bridges.refresh import RefreshStage
from jaxbridge.bridges.resort import run_then_mend, run_with_lattice
from jaxbridge.bridges.vector.coupling import Coupling
from jaxbridge.bridges.vector.gaussian import Gaussian, has_gaussian_bridges
from jaxbridge.bridges.vector.motion import motion_of
from jaxbridge.bridges.vector.problem import Diffusions, build_vector_problem
from jaxbridge.core.compiling import can_read
from jaxbridge.core.devices import Devices
from jaxbridge.data.intervals import Inputs
from jaxbridge.engine.batch import Arguments, Batch, Family
from jaxbridge.engine.method import Method
from jaxbridge.engine.result import Bridges
from jaxbridge.engine.stage import Stage
from jaxbridge.exact.bridging import Sampler
from jaxbridge.exact.choice import OptionalExactStage
from jaxbridge.exact.proposals import Whole
from jaxbridge.lamperti.transform import Table
from jaxbridge.models.vector import VectorDiffusion, defines

_MANY_SUBSTEPS = 8
_MANY_SAMPLES = 256  # enough to repay a lattice for one row


class Auto(Method):
    """Bridges with the exact law, up to the time grid, by the best way for each interval.

    It takes `Gaussian` for a linear model, and for a scalar one `EA1` if that is clearly cheaper
    than time steps. Otherwise it takes `Guided` where a pilot shows that it mixes quickly, then
    `Refresh(Crossing())`, and for what is left `Guided` with particles. A scalar interval that
    these serve badly or not at all is drawn from its transition law on a lattice, which weighs
    every route. For a vector model `Coupling` stands in place of `Crossing`, and a
    weighted ensemble in place of the lattice. A model that asks for the time or covariates is
    served as a vector model is, but never by `Coupling`. `stats.method` says which.

    Attributes:
        substeps: time steps for each step of the output. By default there are ten to a relaxation
            time, and more under a strong drift; under jit, where values cannot be read, at least
            200 to an interval.
    """

    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)
    _follows_time: ClassVar[bool] = True
    _few_lattices: ClassVar[int] = 0  # with fewer than these, they are tried first

    @property
    def family(self) -> Family:
        return ScalarDiffusions()

    def stages(self, patient: bool = True) -> tuple[Stage, ...]:
        exact = (OptionalExactStage(Sampler(Whole())),) if self.substeps is None else ()
        return (
            *exact,
            GuidedStage(optional=True, wary=np.True_),
            RefreshStage(Crossing(), optional=True, patient=np.bool_(patient)),
            GuidedStage(NUM_PARTICLES),
        )

    def _run(self, key: PRNGKeyArray, problem: Any, num_samples: int, devices: Devices) -> Bridges:
        if not can_read(key, problem):
            return run_then_mend(key, self.stages(), problem, num_samples, devices)
        # Crossing paths are dear where each step reads a table, or few of the steps are kept.
        slow = (
            isinstance(problem.transformed.transform, Table) or problem.substeps >= _MANY_SUBSTEPS
        )
        num_late = 2 if slow and num_samples >= _MANY_SAMPLES else 1
        stages = self.stages(patient=False)
        first = num_lattices(problem, problem.rows.valid, self._few_lattices) < self._few_lattices
        return run_with_lattice(key, stages, num_late, problem, num_samples, devices, first)


class OneOff(Auto):
    """For bridges that are drawn only once, where a few lattices cost less than compiling."""

    _few_lattices: ClassVar[int] = 30


class _MayCouple(Diffusions):
    """A stationary law that turns out to be wrong only makes the coupling leave its rows."""

    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        problem = build_vector_problem(*arguments, stop_at_failure=stop_at_failure)
        return dataclasses.replace(problem, reversal=motion_of(problem)).on_grid(
            num_steps, substeps
        )


class VectorAuto(Method):
    """`Auto` for a model that is not linear, and has a vector state or an equation that changes."""

    substeps: int | None = eqx.field(static=True)
    couples: bool = eqx.field(static=True)

    @property
    def family(self) -> Family:
        return _MayCouple() if self.couples else Diffusions()

    def stages(self) -> tuple[Stage, ...]:
        return (
            GuidedStage(optional=True, wary=np.True_),
            *([RefreshStage(Coupling(), optional=True)] if self.couples else []),
            *WITH_PARTICLES,
        )


def auto_for(auto: Auto, model: Any, states: Any, inputs: Inputs | None = None) -> Method:
    """What `Auto` means for this diffusion, which takes states and inputs like these."""
    if has_gaussian_bridges(model, states, inputs):
        return Gaussian(substeps=auto.substeps)
    if inputs is not None:
        return VectorAuto(auto.substeps, couples=False)
    if not isinstance(model, VectorDiffusion):
        return auto
    couples = defines(model, "log_stationary") and defines(model, "sample_stationary")
    return VectorAuto(auto.substeps, couples)
