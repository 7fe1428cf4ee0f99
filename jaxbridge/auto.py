"""`Auto`, which chooses among the families of samplers."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxbridge.bridges.batch import Arguments, Batch, Family
from jaxbridge.bridges.crossing import Crossing
from jaxbridge.bridges.guided import NUM_PARTICLES, GuidedStage
from jaxbridge.bridges.refresh import RefreshStage
from jaxbridge.bridges.stages import Method, Stage
from jaxbridge.bridges.vector.coupling import Coupling
from jaxbridge.bridges.vector.gaussian import Gaussian
from jaxbridge.bridges.vector.motion import motion_of
from jaxbridge.bridges.vector.problem import Diffusions, pose_vector
from jaxbridge.exact.bridging import Sampler
from jaxbridge.exact.choice import OptionalExactStage
from jaxbridge.exact.proposals import Whole
from jaxbridge.models.vector import VectorDiffusion, defines, is_linear


class Auto(Method):
    """Bridges with the exact law, up to the time grid, by the best way for each interval.

    It takes `EA1` if that is clearly cheaper than time steps. Otherwise it takes `Guided` where a
    pilot shows that it mixes quickly, then `Refresh(Crossing())`, and for what is left `Guided`
    with particles. For a vector model `Gaussian` stands in place of `EA1`, and `Coupling` in place
    of `Crossing`. `stats.method` says which.

    Attributes:
        substeps: time steps for each step of the output. By default there are ten to a relaxation
            time; under jit, where values cannot be read, at least 200 to an interval.
    """

    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def stages(self) -> tuple[Stage, ...]:
        exact = (OptionalExactStage(Sampler(Whole())),) if self.substeps is None else ()
        return (
            *exact,
            GuidedStage(optional=True, wary=np.True_),
            RefreshStage(Crossing(), optional=True),
            GuidedStage(NUM_PARTICLES),
        )


class _MayCouple(Diffusions):
    """A stationary law that turns out to be wrong only makes the coupling leave its rows."""

    def pose(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        problem = pose_vector(*arguments, stop_at_failure).on_grid(num_steps, substeps)
        return dataclasses.replace(problem, reversal=motion_of(problem))


class _VectorAuto(Method):
    substeps: int | None = eqx.field(static=True)
    couples: bool = eqx.field(static=True)

    @property
    def family(self) -> Family:
        return _MayCouple() if self.couples else Diffusions()

    def stages(self) -> tuple[Stage, ...]:
        return (
            GuidedStage(optional=True, wary=np.True_),
            *([RefreshStage(Coupling(), optional=True)] if self.couples else []),
            GuidedStage(NUM_PARTICLES),
        )


def auto_for_vectors(auto: Auto, model: VectorDiffusion, states: Any) -> Method:
    """What `Auto` means for this model, which takes states like these."""
    if is_linear(model, states):
        return Gaussian(substeps=auto.substeps)
    couples = defines(model, "log_stationary") and defines(model, "sample_stationary")
    return _VectorAuto(auto.substeps, couples)
