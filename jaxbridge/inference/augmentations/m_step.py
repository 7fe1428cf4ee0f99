"""The M-step of EM, and what its scores say about the likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.arrays import AnyArray
from jaxbridge.inference.augmentations.lbfgs import Matrix, traced_maximum
from jaxbridge.likelihoods.base import Model
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.parameters import ParameterSpace, Vector

_M_STEP_ITERATIONS = 25

AnyMatrix = Float[AnyArray, "parameters parameters"]
Flag = Bool[Any, ""]  # in JAX, in NumPy, or a NumPy scalar


class EMInfo(NamedTuple):
    """What a step learnt about the model that it began with.

    Vectors and matrices run over the free parameters in field order, with logarithms for the
    positive ones and logits for the bounded ones.
    """

    score: Float[AnyArray, " parameters"]
    score_covariance: AnyMatrix  # of its Monte Carlo error
    information: AnyMatrix  # observed, by the formula of Louis (1982)
    complete_information: AnyMatrix
    ok: Bool[AnyArray, ""]  # if not, the new model holds NaN
    mixed: Bool[AnyArray, " intervals"]
    step_too_coarse: Bool[AnyArray, " intervals"]


class Diagnostics(NamedTuple):
    """What the M-step must know of the imputed paths."""

    ok: Flag
    effective: Float[AnyArray, " rows"]  # the number of independent samples
    counts: Bool[Array | np.ndarray, " rows"]  # False for padding


def _with_hessian(
    evaluate: Callable[[Vector], tuple[Scalar, Array]], space: ParameterSpace
) -> tuple[Scalar, Float[Array, "rows samples parameters"], Matrix]:
    """The value and the scores, and the Hessian by central differences of the exact gradient.

    One loop serves all three. Second derivatives by autodiff take several times as long to compile.
    """
    centre, size = space.vector, len(space.names)
    directions = jnp.asarray(np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]), centre.dtype)
    fraction = 0.1 if centre.dtype == jnp.float32 else 1e-3  # of a standard error

    def visit(first: tuple, direction: Vector) -> tuple[tuple, Vector]:
        value, scores = evaluate(centre + direction * first[2])
        widths = fraction / jnp.sqrt(
            jnp.sum(jnp.mean(scores**2, axis=1), axis=0) + space.is_logarithm.astype(centre.dtype)
        )
        # Rounded so that the differences of the coordinates are exactly these.
        widths = (centre + jnp.where(jnp.isfinite(widths), widths, fraction)) - centre
        return optax.tree.where(direction.any(), first, (value, scores, widths)), scores.mean(
            1
        ).sum(0)

    blank = (*optax.tree.zeros_like(jax.eval_shape(evaluate, centre)), jnp.zeros_like(centre))
    (value, scores, widths), gradients = lax.scan(visit, blank, directions)
    hessian = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * widths[:, None])
    return value, scores, (hessian + hessian.T) / 2


def m_step(
    space: ParameterSpace,
    log_density: Callable[[Model], Float[Array, "rows samples"]],
    diagnostics: Diagnostics,
    held: tuple[int, ...] = (),
) -> tuple[Vector, EMInfo]:
    """Maximises the complete log-likelihood, in which the rows are independent given the data.

    The coordinates in `held` stay where they are. The caller fills in the last two fields.
    """

    def all_terms(vector: Vector) -> Float[Array, "rows samples"]:
        return jnp.where(diagnostics.counts[:, None], log_density(space.model_at(vector)), 0)

    @jax.jit  # traced once for its three uses
    def evaluate(vector: Vector) -> tuple[Scalar, Float[Array, "rows samples parameters"]]:
        # Forward mode suits a few parameters: it stores nothing, and gives every bridge's score.
        scores, terms = jax.jacfwd(lambda vector: (all_terms(vector),) * 2, has_aux=True)(vector)
        return terms.mean(1).sum(), scores

    value, scores, hessian = _with_hessian(evaluate, space)
    score = scores.mean(1).sum(0)
    centred = scores - scores.mean(1, keepdims=True)
    missing = jnp.einsum("rsi,rsj->rij", centred, centred, precision="highest")
    missing /= scores.shape[1] - 1
    covariance = jnp.sum(missing / diagnostics.effective[:, None, None], axis=0)

    vector, free = space.vector, np.delete(np.arange(len(space.names)), np.array(held, int))
    if len(free):

        def objective(part: Vector) -> tuple[Scalar, Vector]:
            value, scores = evaluate(space.vector.at[free].set(part, unique_indices=True))
            return value, scores.mean(1).sum(0)[free]

        derivatives = (value, score[free], -hessian[np.ix_(free, free)])
        best, _ = traced_maximum(
            objective, vector[free], derivatives, space.is_logarithm[free], _M_STEP_ITERATIONS
        )
        vector = vector.at[free].set(best)
    ok = diagnostics.ok & jnp.isfinite(hessian).all()
    info = EMInfo(score, covariance, -hessian - missing.sum(0), -hessian, ok, ok[None], ~ok[None])
    return jnp.where(ok, vector, jnp.nan), info
