"""Maximisation under jit by optax's L-BFGS, in coordinates that do not depend on units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.inference.maximiser import PROXIMITY
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.parameters import Vector

Matrix = Float[Array, "parameters parameters"]

_TOLERANCE = 1e-3  # on the gradient, in units of standard errors


def _whitening(information: Matrix) -> Matrix:
    """W with Wᵀ |information| W = I, also for a matrix that is indefinite or badly scaled."""
    diagonal = jnp.abs(jnp.diag(information))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = jnp.linalg.eigh(scale[:, None] * information * scale[None])
    return scale[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), 1e-6))[None]


def traced_maximum(
    function: Callable[[Vector], tuple[Scalar, Vector]],
    start: Vector,
    derivatives: tuple[Scalar, Vector, Matrix],
    is_logarithm: np.ndarray,
    max_steps: int,
) -> tuple[Vector, Scalar]:
    """A point at least as good as `start`, and its penalised gain.

    `function` returns its value and gradient. `derivatives` are those and the negative Hessian at
    `start`.
    """
    level, gradient, information = derivatives
    pull = jnp.asarray(PROXIMITY * is_logarithm, start.dtype)
    whitening = _whitening(information + jnp.diag(pull))

    def loss_and_slope(point: Vector) -> tuple[Scalar, Vector]:
        move = whitening @ point
        value, gradient = function(start + move)
        value = level - value + jnp.sum(pull * move**2) / 2
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return jnp.where(usable, value, jnp.inf), whitening.T @ (pull * move - gradient)

    @jax.custom_jvp
    def loss(point: Vector) -> Scalar:
        return loss_and_slope(point)[0]

    @loss.defjvp
    def loss_tangent(points: tuple[Vector], tangents: tuple[Vector]) -> tuple[Scalar, Scalar]:
        value, slope = loss_and_slope(*points)
        return value, slope @ tangents[0]

    search = optax.scale_by_backtracking_linesearch(
        30, decrease_factor=0.3, increase_factor=jnp.inf, store_grad=True
    )
    solver = optax.lbfgs(scale_init_precond=False, linesearch=search)
    origin = jnp.zeros_like(start)
    # The caller has the first value and gradient, and one more copy would be slow to compile.
    state = optax.tree.set(
        solver.init(origin), value=jnp.zeros_like(level), grad=-whitening.T @ gradient
    )

    def improve(carry: tuple) -> tuple:
        point, state, _, count = carry
        value, slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' types
            update, new_state = solver.update(
                slope, state, point, value=value, grad=slope, value_fn=loss
            )
        better = optax.tree.get(new_state, "value") < value
        new_state = optax.tree.cast_like(new_state, state)
        point, state = optax.tree.where(better, (point + update, new_state), (point, state))
        return point, state, better, count + 1

    def unsettled(carry: tuple) -> Bool[Array, ""]:
        _, state, improved, count = carry
        steep = jnp.linalg.norm(optax.tree.get(state, "grad")) > _TOLERANCE
        return improved & steep & (count < max_steps)

    point, state, *_ = lax.while_loop(
        unsettled, improve, (origin, state, jnp.array(True), jnp.int32(0))
    )
    return start + whitening @ point, -optax.tree.get(state, "value")
