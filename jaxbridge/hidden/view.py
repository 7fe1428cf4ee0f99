"""How the data see a model's state. It makes one kind of model out of all the ways of hiding it."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.data.intervals import Inputs
from jaxbridge.hidden.limits import at_limits
from jaxbridge.models.diffusion import Diffusion, Scalar, listed_breaks
from jaxbridge.models.inhomogeneous import Model, vector_at
from jaxbridge.models.matrices import Matrix, State, dense
from jaxbridge.models.measurement import Measured, process_of
from jaxbridge.models.signatures import required_by
from jaxbridge.models.vector import VectorDiffusion, drift_at, noise_matrix

Hidden = Model | Measured
Values = Float[Array, "*columns"]


class _WithIntegral(VectorDiffusion):
    """The state, followed by its integral."""

    _wraps: ClassVar[bool] = True

    process: Any
    size: int

    @property
    def domain(self) -> tuple[Any, Any]:  # type: ignore[override]
        def extended(bound: Any, far: float) -> Any:
            xp: Any = jnp if isinstance(bound, jax.Array) else np
            return xp.append(xp.broadcast_to(bound, self.size), xp.full(self.size, far))

        return tuple(map(extended, self.process.domain, (-math.inf, math.inf)))

    @property
    def breaks(self) -> tuple[float, ...]:
        return listed_breaks(self.process)

    def drift(self, x: State, t: Scalar, u: Any) -> State:  # type: ignore[override]
        state = x[: self.size]
        return jnp.concatenate([drift_at(vector_at(self.process, Inputs(t, u)), state), state])

    def diffusion(self, x: State, t: Scalar, u: Any) -> Matrix:  # type: ignore[override]
        noise = dense(noise_matrix(vector_at(self.process, Inputs(t, u)), x[: self.size]))
        return jnp.concatenate([noise, jnp.zeros_like(noise)])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class View:
    """What programs must know of a model's code and of the data. `checked_view` makes it."""

    kind: Literal["density", "noisy", "integrated", "exact"]
    size: int  # the coordinates of the process
    start: Literal["initial", "normal", "stationary", "first row"] = "initial"
    is_linear: bool = False
    changes_in_time: bool = False
    has_constant_noise: bool = False
    has_normal_errors: bool = False
    stamp: Hashable = None  # of `log_observation` and `initial`
    room: int = 0  # for the breaks in a link
    num_outputs: int = 1  # of even steps in a link, at whose ends a path is wanted

    @property
    def is_pinned(self) -> bool:
        return self.kind == "exact"

    @property
    def integrates(self) -> bool:
        return self.kind == "integrated"

    @property
    def width(self) -> int:
        """The coordinates of the state that is followed, which holds any integrals too."""
        return self.size * (1 + self.integrates)

    @property
    def is_gaussian(self) -> bool:
        """Whether the Kalman filter is exact."""
        return self.is_linear and self.has_normal_errors

    @property
    def has_grid(self) -> bool:
        return self.changes_in_time or not self.is_linear

    def equation(self, model: Hidden) -> Model:
        process = process_of(model)
        return _WithIntegral(process, self.size) if self.integrates else process

    def point(self, model: Hidden, x: State) -> Array:
        """The state as the model's methods take it."""
        return x[0] if isinstance(process_of(model), Diffusion) else x

    def log_terms(self, model: Any, values: Values, x: State, inputs: Inputs) -> Array:
        """The log density of a row: one number, or one for each column. Not for exact values."""
        if self.kind == "density":
            wanted = inputs[: len(required_by(model, "log_observation")) - 2]

            def log_density(values: Values, x: State) -> Array:
                terms = model.log_observation(values, self.point(model, x), *wanted)
                return jnp.asarray(terms, x.dtype)

            return log_density(at_limits(log_density, values, x), x)
        errors = (values - x[-self.size :].reshape(values.shape)) / model.tau
        return -(errors**2 + math.log(2 * math.pi)) / 2 - jnp.log(model.tau)
