"""What the exact derivatives of a chain's likelihood say about its rates, some of which are 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbridge.core.compiling import compiled
from jaxbridge.likelihoods.base import Assessment, Likelihood
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.parameters import HostVector, ParameterSpace, with_floats

Matrix = Float[np.ndarray, "parameters parameters"]

_FEW_JUMPS = 0.5  # a rate that explains fewer may belong on the boundary
_FLAT = 1e-12  # the share of the complete information below which a direction has none
_UNCERTAIN = 0.3  # a standard error, as a share of the rate
_NO_FALL = 0.25  # over two standard errors, in which a parabola falls by 2
_PROBE_STEPS = 40
_VAGUE = 100.0  # a standard error, in units of the one that complete paths would give


class Slope(NamedTuple):
    """The likelihood at one point."""

    value: float
    score: HostVector
    exposure: HostVector  # the expected time in the state that each rate leaves


@compiled
def _hessian(
    block: tuple[Likelihood, MarkovChain],
    floats: Array,
    places: Int[Array, " parameters"],
    diagonal: Int[Array, " parameters"],
) -> Array:
    gradient = jax.grad(lambda floats: block[0](with_floats(block[1], floats)).value)

    def row(pair: tuple[Array, Array]) -> Array:
        direction = jnp.zeros_like(floats).at[pair[0]].set(1).at[pair[1]].set(-1)
        change = jax.jvp(gradient, (floats,), (direction,))[1]
        return change[places] - change[diagonal]

    return lax.map(row, (places, diagonal))


class RateDerivatives:
    """The likelihood as a function of the free rates. It needs float64."""

    def __init__(self, likelihood: Likelihood, space: ParameterSpace) -> None:
        self.likelihood, self.space = likelihood, space
        self._evaluate = Evaluator(likelihood, space.model)
        self._origins = space.places // space.model.num_states
        self._diagonal = self._origins * (space.model.num_states + 1)

    def _floats(self, rates: HostVector) -> np.ndarray:
        return self.space.floats_at(self.space.from_natural(rates))

    def slope(self, rates: HostVector) -> Slope:
        estimate, gradient = self._evaluate(self._floats(rates))
        score = self.space.natural_gradient(gradient)
        return Slope(float(estimate.value), score, gradient[self._diagonal])

    def _observed(self, rates: HostVector) -> Matrix:
        arguments: Any = self._floats(rates), self.space.places, self._diagonal
        blocks = self.likelihood.blocks()
        return -np.sum([_hessian((block, self.space.model), *arguments) for block in blocks], 0)

    def information(self, roots: HostVector, rough: bool) -> Matrix:
        """In the square roots of the rates. The rough one is what complete paths would give."""
        slope = self.slope(roots**2)
        if rough:
            return np.diag(4 * slope.exposure)
        return 4 * np.outer(roots, roots) * self._observed(roots**2) - np.diag(2 * slope.score)

    def _settled(self, rates: HostVector) -> tuple[HostVector, Slope]:
        """With zero for the small rates whose likelihood falls from zero on."""
        slope = self.slope(rates)
        zero = (rates * slope.exposure < _FEW_JUMPS) & (slope.score < 0)
        while zero.any():  # each round restores a rate
            trial = self.slope(np.where(zero, 0, rates))
            if np.isfinite(trial.value) and (trial.score[zero] < 0).all():
                if trial.value >= slope.value - 1e-9 - 1e-13 * abs(slope.value):
                    return np.where(zero, 0, rates), trial
            elif np.isfinite(trial.value):
                zero &= trial.score < 0
                continue
            zero[np.where(zero, rates * slope.exposure, -1).argmax()] = False
        return rates, slope

    def _hardly_falls(self, rates: HostVector, value: float, ridge: HostVector, index: int) -> bool:
        """Whether the top of a rate's interval is nearly as likely. `ridge` is its covariances."""
        rate, error = rates[index], np.sqrt(ridge[index])
        rise = rate * np.expm1(2 * error / rate) if error < rate else 2 * error
        probe, last = np.maximum(rates + rise * ridge / ridge[index], rates / 10), -np.inf
        for left in range(_PROBE_STEPS, 0, -1):  # of EM in the other rates, as the ridge may curve
            level, score, exposure = self.slope(probe)
            if level > value - _NO_FALL or not (level - last) * left > value - _NO_FALL - level:
                break
            factors = 1 + score / np.where(exposure > 0, exposure, np.inf)
            probe, last = np.where(np.arange(len(rates)) == index, probe, probe * factors), level
        return level > value - _NO_FALL

    def assess(self, rates: HostVector) -> Assessment:
        """Standard errors from the observed information, with the rates at zero held there.

        They are ∞ for such a rate. The distance is the most that any rate still has to move.
        """
        rates, slope = self._settled(rates)
        information = self._observed(rates)
        seen = slope.exposure > 0  # no path needs to visit the others' states
        free = (rates > 0) & seen
        scale = np.sqrt(np.maximum(rates * slope.exposure, 1)[free]) / slope.exposure[free]
        values, vectors = np.linalg.eigh(scale[:, None] * information[free][:, free] * scale)
        root = np.zeros((len(rates), len(values)))
        root[free] = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))
        spread = np.linalg.norm(root, axis=1)
        steps = np.abs(root @ (root.T @ slope.score))[free] / spread[free]
        vague = ~seen
        vague[free] = spread[free] > _VAGUE * scale
        for index in np.flatnonzero(free & ~vague & (spread > _UNCERTAIN * rates)).tolist():
            vague[index] = self._hardly_falls(rates, slope.value, root @ root[index], index)

        errors = np.zeros(self.space.model.generator.size)
        errors[self.space.places] = np.where(free, spread, np.inf)
        for place in np.unique(self._diagonal):
            leaving = self._diagonal == place
            errors[place] = np.linalg.norm(root[leaving].sum(0)) if free[leaving].any() else np.inf
        distance = float(steps.max(initial=0)) if values.min(initial=0) > -1e-4 else np.inf
        vector = self.space.from_natural(rates)
        root[free] /= self.space.stretch(vector)[free, None]
        return Assessment(vector, errors, slope.value, distance, rates == 0, vague, root @ root.T)
