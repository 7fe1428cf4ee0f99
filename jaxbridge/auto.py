"""`Auto`, which chooses among the families of samplers."""

import equinox as eqx
import numpy as np

from jaxbridge.bridges.crossing import Crossing
from jaxbridge.bridges.guided import NUM_PARTICLES, GuidedStage
from jaxbridge.bridges.refresh import RefreshStage
from jaxbridge.bridges.stages import Method, Stage
from jaxbridge.exact.bridging import Sampler
from jaxbridge.exact.choice import OptionalExactStage
from jaxbridge.exact.proposals import Whole


class Auto(Method):
    """Bridges with the exact law, up to the time grid, by the best way for each interval.

    It takes `EA1` if that is clearly cheaper than time steps. Otherwise it takes `Guided` where a
    pilot shows that it mixes quickly, then `Refresh(Crossing())`, and for what is left `Guided`
    with particles. `stats.method` says which.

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
