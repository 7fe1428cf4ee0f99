"""Diffusion bridges by the thousand, and models fitted with them."""

from jaxbridge import models
from jaxbridge.bridges.crossing import Crossing
from jaxbridge.bridges.guided import Guided
from jaxbridge.bridges.pseudo_marginal import PseudoMarginal
from jaxbridge.bridges.refresh import Refresh
from jaxbridge.bridges.result import Bridges
from jaxbridge.core.status import AccuracyWarning, SamplingError, Status
from jaxbridge.data.observations import Observations
from jaxbridge.models.diffusion import Diffusion, positive
from jaxbridge.paths.free import Paths
from jaxbridge.paths.schemes import Euler, Milstein
from jaxbridge.sampling import Auto, impute, sample_bridges, simulate
