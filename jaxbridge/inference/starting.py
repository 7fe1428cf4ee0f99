"""Starting values for any model, from the data alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.compiling import compiled
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.inference.euler import euler_log_likelihood
from jaxbridge.inference.fitting import check_informative
from jaxbridge.inference.likelihood import Intervals
from jaxbridge.inference.optimise import maximise
from jaxbridge.inference.parameters import ParameterSpace, Vector, check_fixed
from jaxbridge.inference.vector.starting import linear_regression
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.measurement import Measured
from jaxbridge.models.multivariate import MultivariateOrnsteinUhlenbeck
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.smoothing.layout import first_anchors, levels_of

_NUM_GUESSES = 4096
_NUM_POLISHED = 8
_MAX_INTERVALS = 2000


def starting_model(model_class: Any, data: Observations) -> Any:
    """The model that maximises the Euler approximation to the likelihood.

    Nothing says what a parameter means, so the search starts from random mixtures of the sizes
    that the data suggest: levels, rates and noise scales.
    """
    is_vector = issubclass(model_class, VectorDiffusion)
    if is_vector and np.ndim(data.values) != 2:
        raise ValueError(f"{model_class.__name__} needs several columns: repeat --value for each.")
    if model_class is MultivariateOrnsteinUhlenbeck:
        return linear_regression(*data.end_points(), data.durations)
    names = [field.name for field in dataclasses.fields(model_class)]
    given = {"dim": data.values.shape[1]} if is_vector and "dim" in names else {}
    required = [
        field
        for field in dataclasses.fields(model_class)
        if field.init
        and field.name not in given
        and field.default is dataclasses.MISSING
        and field.default_factory is dataclasses.MISSING
    ]
    for field in required:
        if field.metadata.get("static"):
            raise ValueError(
                f"{model_class.__name__}.{field.name} is not a parameter, so it needs a default."
            )
    space = ParameterSpace(model_class(**{field.name: 1.0 for field in required}, **given))
    check_fixed(space.model, ())
    if is_vector:
        try:
            check_vector_data(space.model, data)
        except ValueError as error:
            hint = " A parameter that is a vector or a matrix needs a default." * bool(required)
            raise ValueError(f"{error}{hint}") from None
    elif isinstance(model_class.domain, tuple):  # otherwise it moves with the parameters
        check_data(data, model_class.domain, model_class.__name__)
    check_informative(data, len(space.names))

    stride = -(-len(data.durations) // _MAX_INTERVALS)
    start, end, duration = (np.asarray(column) for column in (*data.end_points(), data.durations))
    level, spread = np.abs(data.values).mean(), data.values.std()
    noise = np.sqrt(np.mean((end - start).T ** 2 / duration))
    rate = noise**2 / (2 * spread**2)
    sizes = [
        0.5,
        1,
        level,
        spread,
        *(rate * level ** np.arange(-2, 2)),
        *(noise / level ** np.array([0, 0.5, 1])),
    ]

    generator = np.random.default_rng(0)
    shape = (_NUM_GUESSES, len(space.names))
    guesses = generator.choice(sizes, shape) * np.where(
        space.is_logarithm, 1, generator.choice([-1, 1], shape)
    )
    guesses[0] = space.to_natural(space.vector)
    intervals = (start[::stride], end[::stride], duration[::stride])
    vector, value = _best_euler_fit(space, jnp.asarray(guesses), intervals)
    if not np.isfinite(value):
        raise ValueError(
            f"Found no parameters of {model_class.__name__} under which the data are possible. "
            "Check that its diffusion is positive and its domain holds the data, or give its "
            "fields defaults."
        )
    return space.model_at(vector)


def starting_measured(
    kind: type[Measured], model_class: type[Diffusion], data: Observations
) -> Measured:
    """The Euler fit of the values as if they were states, with a part of their noise as error."""
    levels = levels_of(kind, data)
    if isinstance(model_class.domain, tuple):
        levels = first_anchors(model_class, levels)
    process = starting_model(model_class, Observations(data.times, levels, data.subjects))
    return kind(process, np.std(np.subtract(*data.end_points())) / 3)


@compiled
def _best_euler_fit(
    space: ParameterSpace, guesses: Array, intervals: Intervals
) -> tuple[Vector, Scalar]:
    def euler(vector: Vector) -> Scalar:
        return euler_log_likelihood(space.model_at(vector), intervals)

    def polish(vector: Vector) -> tuple[Vector, Scalar]:
        derivatives = (*jax.value_and_grad(euler)(vector), -jax.hessian(euler)(vector))
        better, gain = maximise(
            jax.value_and_grad(euler), vector, derivatives, space.is_logarithm, 200
        )
        return better, jnp.nan_to_num(derivatives[0] + gain, nan=-jnp.inf, neginf=-jnp.inf)

    vectors = jax.vmap(space.from_natural)(guesses)
    _, best = lax.top_k(lax.map(euler, vectors), _NUM_POLISHED)
    vectors, values = lax.map(polish, vectors[best])
    return vectors[jnp.argmax(values)], values.max()
