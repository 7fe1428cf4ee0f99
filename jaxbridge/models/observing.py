"""Draws what is seen of a state, for a model that says how."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.data.intervals import Inputs
from jaxbridge.models.inhomogeneous import Watched
from jaxbridge.models.measurement import Noisy, process_of
from jaxbridge.models.signatures import required_by, title
from jaxbridge.models.vector import VectorDiffusion


def samples_observations(model: object) -> bool:
    return isinstance(model, Noisy) or callable(getattr(model, "sample_observation", None))


def observation_at(
    key: PRNGKeyArray, model: Any, x: Float[Array, "*point"], inputs: Inputs
) -> Array:
    """One row's values, as floats."""
    if isinstance(model, Noisy):
        return x + model.tau * jax.random.normal(key, x.shape, x.dtype)
    names = required_by(model, "sample_observation")
    if (
        not 2 <= len(names) <= 4
        or names[0] in ("x", "state")
        or names[2:3] in (("u",), ("covariates",))
    ):
        raise ValueError(
            f"{title(model)}.sample_observation takes {', '.join(names) or 'nothing'}. The key "
            "comes first, then the state, and then if wanted the time and the covariates: "
            "sample_observation(self, key, x, t, u)."
        )
    wanted = inputs.time, Watched(inputs.covariates, set(), title(model))
    return jnp.asarray(model.sample_observation(key, x, *wanted[: len(names) - 2])).astype(x.dtype)


def observations_of(
    key: PRNGKeyArray, model: Any, paths: Float[Array, "..."], inputs: Inputs
) -> Float[Array, "..."]:
    """One for each state of the paths, whose times have these inputs; NaN where a state is."""
    rank = isinstance(process_of(model), VectorDiffusion)
    states = paths.reshape(-1, *paths.shape[paths.ndim - 1 - rank :])

    def observed(key: PRNGKeyArray, x: Array, inputs: Inputs) -> Array:
        is_known = ~jnp.isnan(x).any()
        return jnp.where(
            is_known, observation_at(key, model, jnp.where(is_known, x, 1), inputs), jnp.nan
        )

    keys = jax.random.split(key, states.shape[:2])
    values = jax.vmap(jax.vmap(observed), (0, 0, None))(keys, states, inputs)
    return values.reshape(*paths.shape[: paths.ndim - rank], *values.shape[2:])
