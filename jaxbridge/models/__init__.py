"""The built-in models."""

from jaxbridge.models.multivariate import (
    MultivariateHyperbolic,
    MultivariateLangevin,
    MultivariateOrnsteinUhlenbeck,
)
from jaxbridge.models.scalar import (
    CKLS,
    BrownianMotion,
    CoxIngersollRoss,
    DoubleWell,
    GeometricBrownianMotion,
    Hyperbolic,
    Jacobi,
    Langevin,
    Logistic,
    OrnsteinUhlenbeck,
    Sine,
)

__all__ = [
    "CKLS",
    "BrownianMotion",
    "CoxIngersollRoss",
    "DoubleWell",
    "GeometricBrownianMotion",
    "Hyperbolic",
    "Jacobi",
    "Langevin",
    "Logistic",
    "MultivariateHyperbolic",
    "MultivariateLangevin",
    "MultivariateOrnsteinUhlenbeck",
    "OrnsteinUhlenbeck",
    "Sine",
]
