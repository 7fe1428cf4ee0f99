"""Evaluates a likelihood from the host, block by block, so that no program knows the data's size.

The gradient is in all of a model's numbers. So one program serves a fit, its profiles, and any
choice of fixed parameters.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.core.compiling import Bound, bound, compiled
from jaxbridge.core.feeding import spread
from jaxbridge.likelihoods.base import GOOD_ERROR, Estimate, Likelihood, MaybeNone, Model
from jaxbridge.models.parameters import Floats, floats_of, with_floats

Gradient = Float[np.ndarray, " slopes"]  # one for each float, or none if it was not asked for

_WORTH_A_THREAD = 1e-3  # seconds
_briefly = functools.partial(compiled, brief=True)  # more optimisation makes them no faster


def _packed(estimate: Estimate) -> Array:
    """One array comes back to the host sooner than several."""
    return jnp.concatenate([jnp.ravel(part) for part in estimate if part is not None])


@_briefly
def _value(block: tuple[Likelihood, Model], floats: Array, crudeness: Array) -> Array:
    return _packed(block[0](with_floats(block[1], floats)))


@_briefly
def _with_gradient(block: tuple[Likelihood, Model], floats: Array, crudeness: Array) -> Array:
    def log_likelihood(floats: Array) -> tuple[Array, Array]:
        estimate = block[0](with_floats(block[1], floats))
        value = estimate.value + crudeness * (estimate.crude - estimate.value)
        return value, _packed(estimate._replace(value=value))

    gradient, numbers = jax.grad(log_likelihood, has_aux=True)(floats)
    return jnp.concatenate([gradient, numbers])


class Evaluator:
    """A likelihood as a function of the numbers in models like this one."""

    def __init__(self, likelihood: Likelihood, model: Model, gradient: bool = True) -> None:
        program, devices = _with_gradient if gradient else _value, likelihood.devices or (None,)
        blocks = likelihood.blocks()
        self._devices = devices[: len(blocks)]
        self._programs: list[Bound] = [
            bound(program, (block, model), self._home(number), often=True)
            for number, block in enumerate(blocks)
        ]
        self._quickest, self._has_gradient = np.inf, gradient

    def _home(self, number: int) -> jax.Device | None:
        return self._devices[number % len(self._devices)]

    def is_new(self, floats: Floats) -> bool:
        """A hint that a call would have to compile."""
        return self._programs[0].is_new(floats, np.zeros((), floats.dtype))

    def __call__(self, floats: Floats, crudeness: float = 0) -> tuple[Estimate, Gradient]:
        """With a `crudeness` of 1, the value and the gradient are those of the crude rule."""
        arguments, count = (floats, np.asarray(crudeness, floats.dtype)), len(self._programs)
        results: list[np.ndarray | MaybeNone] = [None] * count

        def run(number: int, _: object = None) -> None:
            began = time.perf_counter()
            results[number] = np.asarray(self._programs[number](*arguments), float)
            self._quickest = min(self._quickest, time.perf_counter() - began)

        if self._quickest * count < _WORTH_A_THREAD * 2:
            for number in range(count):
                run(number)
        else:
            spread(run, count, self._devices, self._home)
        slopes = len(floats) * self._has_gradient
        with np.errstate(all="ignore"):
            sums = np.sum([result[: slopes + 4] for result in results], axis=0)
        errors = np.concatenate([result[slopes + 4 :] for result in results])
        return Estimate._make([*sums[slopes:], errors if errors.size else None]), sums[:slopes]


@runtime_checkable
class Refinable(Protocol):
    def adapted(self, model: Model) -> Self: ...
    def refined(self, evidence: Any, accurate: bool, /) -> Self | None: ...


Version = TypeVar("Version", bound=Refinable)


def refine(
    version: Version,
    centre: Callable[[], Model],
    attempt: Callable[[Version], tuple[Version, object, bool]],
) -> Version:
    """Tries ever finer versions, adapted to `centre()`, until one is accurate or none is left.

    `attempt` gives the version that it ended with, its result, and whether that is accurate.
    """
    while True:  # bounded: whatever can be refined has a limit
        version, evidence, accurate = attempt(version)
        if (finer := version.refined(evidence, accurate)) is None:
            return version
        version = finer.adapted(centre())


def refined_estimate(likelihood: Likelihood, model: Model) -> tuple[Estimate, Likelihood]:
    """For a concrete model: the estimate once its errors are small, and the sizes that gave it."""
    estimates: list[Estimate] = []

    def attempt(likelihood: Likelihood) -> tuple[Likelihood, Estimate, bool]:
        last = likelihood.found_in_adapting()
        estimates.append(last := last or Evaluator(likelihood, model, False)(floats_of(model))[0])
        poor = last.bias > GOOD_ERROR or last.monte_carlo_error > GOOD_ERROR
        return likelihood, last, not poor

    if likelihood.is_direct:
        return likelihood(model), likelihood
    likelihood.check(model)
    likelihood = refine(likelihood.adapted(model), lambda: model, attempt)
    return estimates[-1], likelihood


def accurate_estimate(likelihood: Likelihood, model: Model) -> tuple[Estimate, Likelihood]:
    """`refined_estimate`, or that of the likelihood's fallback if it is better."""
    found = refined_estimate(likelihood, model)
    if found[0].grid_error < 2 * GOOD_ERROR or (other := likelihood.fallback()) is None:
        return found
    return min(accurate_estimate(other, model), found, key=lambda both: both[0].whole_error)
