"""The conjugate prior of a generator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma
from jaxtyping import Array, Float

from jaxbridge.core.checks import real_array
from jaxbridge.core.compiling import is_traced
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.semigroup import off_diagonal


class GammaPrior(eqx.Module):
    """Independent gamma laws for the allowed rates, as a `log_prior`. Gibbs steps are then exact.

    It is worth `shape` jumps of each kind seen during a time `rate` spent in each state.

    Attributes:
        shape: a number, or an n × n matrix.
        rate: a number, one for each state that is left, or an n × n matrix.
    """

    shape: Float[Array, "..."]
    rate: Float[Array, "..."]

    def __init__(self, shape: Any = 1.0, rate: Any = 1.0) -> None:
        self.shape = real_array("shape", shape).astype(float)
        self.rate = real_array("rate", rate).astype(float)

    def _matrices(self, allowed: Any) -> list[Array]:
        """The shape and the rate for each entry of the generator; 1 where it is not allowed."""
        size, matrices = len(allowed), []
        for name, value in (("shape", self.shape), ("rate", self.rate)):
            if value.shape not in ((), (size,), (size, size)):
                raise ValueError(
                    f"The prior's {name} must be a number or have the shape ({size},) or "
                    f"({size}, {size}), not {value.shape}."
                )
            xp: Any = jnp if is_traced(value, allowed) else np
            value = xp.where(allowed, value if value.ndim == 2 else value.reshape(-1, 1), 1)
            if xp is np and not (np.isfinite(value) & (value > 0)).all():
                raise ValueError(f"The prior's {name} must be positive for every allowed rate.")
            matrices.append(value)
        return matrices

    def __call__(self, model: MarkovChain) -> Float[Array, ""]:
        rates = off_diagonal(model.generator)
        shape, rate = (value.astype(rates.dtype) for value in self._matrices(rates > 0))
        densities = gamma.logpdf(jnp.where(rates > 0, rates, 1), shape, scale=1 / rate)
        return densities.sum(where=rates > 0)
