"""The likelihood of a chain's rates on the host, and what it says about an estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import Devices
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.data.panel import ChainData, Moves
from jaxbridge.inference.chain.likelihood import checked_moves, expected_totals
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.semigroup import Matrix, generator_of

Vector = Float[np.ndarray, " rates"]

_FEW_JUMPS = 0.5  # a rate that explains fewer may belong on the boundary
_FLAT = 1e-12  # the share of the complete information below which a direction has none
_VAGUE = 100.0  # a standard error, in units of the one that complete paths would give


class Slope(NamedTuple):
    """The likelihood at one point."""

    value: float
    score: Vector
    exposure: Vector  # the expected time in the state that each rate leaves


class Estimate(NamedTuple):
    """A point, judged by the exact derivatives there. Matrices are n × n."""

    generator: np.ndarray
    errors: np.ndarray  # NaN on the boundary, and zero where a transition is not allowed
    on_boundary: np.ndarray
    vague: np.ndarray  # the rates that the data hardly identify
    log_likelihood: float
    distance: float  # from the maximum: the most standard errors that any rate still has to move
    num_iterations: int


def merged(moves: Any) -> Moves:
    """Equal moves as one, with the sum of their weights."""
    distinct, inverse = np.unique(np.column_stack(moves[:3]), axis=0, return_inverse=True)
    columns: Any = *distinct[:, :2].T.astype(np.int32), distinct[:, 2]
    weights: Any = np.bincount(inverse.ravel(), moves.weight)
    return Moves(columns[0], columns[1], columns[2], weights)


_totals = compiled(expected_totals)


@compiled
def _curvature(
    rates: Matrix, moves: Moves, entries: Int[Array, " rates"], devices: Devices
) -> Array:
    def score(vector: Array) -> Array:
        matrix = rates.ravel().at[entries].set(vector).reshape(rates.shape)
        _, gradient, exposure = expected_totals(matrix, moves, devices)
        return (gradient - exposure[:, None]).ravel()[entries]

    vector = rates.ravel()[entries]
    directions = jnp.eye(len(entries), dtype=rates.dtype)
    return lax.map(lambda direction: jax.jvp(score, (vector,), (direction,))[1], directions)


class Surface:
    """The allowed rates as a vector, in the order of the generator's rows. It needs float64."""

    def __init__(self, model: MarkovChain, data: ChainData, devices: Devices = None) -> None:
        given, self.devices = checked_moves(model, data), devices
        self.moves = merged(given)
        # Padding with moves of no weight lets other data of this size share the programs.
        count = len(self.moves.first)
        spare = max(min(power_of_two_above(count), len(given.first)), 64, count) - count
        self._padded = Moves(*(jnp.asarray(np.pad(column, (0, spare))) for column in self.moves))
        generator = np.asarray(model.generator, np.float64)
        self.allowed = (generator > 0) & ~np.eye(len(generator), dtype=bool)
        if not self.allowed.any():
            raise ValueError("The generator has no positive rate, so there is nothing to fit.")
        self._given = generator[self.allowed]
        self._origins = np.nonzero(self.allowed)[0]

    def matrix(self, vector: np.ndarray) -> Any:
        matrix = np.zeros(self.allowed.shape, vector.dtype)
        matrix[self.allowed] = vector
        return matrix

    def slope(self, rates: Vector) -> Slope:
        value, gradient, times = map(
            np.asarray, _totals(self.matrix(rates), self._padded, self.devices)
        )
        exposure = times[self._origins]
        return Slope(float(value), gradient[self.allowed] - exposure, exposure)

    def start(self) -> Vector:
        """The model's own rates, or crude ones if those fit better.

        From rates in the wrong unit of time, the likelihood is flat or underflows.
        """
        crude = crude_rates(self.moves, self.allowed)[self.allowed]
        own, other = (self.slope(rates).value for rates in (self._given, crude))
        if not (np.isfinite(own) or np.isfinite(other)):
            raise ValueError(
                "The data are too unlikely under the starting rates. Give better ones."
            )
        return self._given if own >= other or np.isnan(other) else crude

    def _settled(self, rates: Vector) -> tuple[Vector, Slope]:
        """With zero for the small rates whose likelihood falls from zero on."""
        slope = self.slope(rates)
        zero = (rates * slope.exposure < _FEW_JUMPS) & (slope.score < 0)
        while zero.any():  # each round restores a rate
            trial = self.slope(np.where(zero, 0, rates))
            if np.isfinite(trial.value) and (trial.score[zero] < 0).all():
                if trial.value >= slope.value - 1e-9:
                    return np.where(zero, 0, rates), trial
            elif np.isfinite(trial.value):
                zero &= trial.score < 0
                continue
            zero[np.where(zero, rates * slope.exposure, -1).argmax()] = False
        return rates, slope

    def judge(self, rates: Vector, num_iterations: int) -> Estimate:
        """Standard errors from the observed information, with the rates at zero held there."""
        rates, slope = self._settled(rates)
        entries: Any = np.flatnonzero(self.allowed)
        information = -np.asarray(
            _curvature(self.matrix(rates), self._padded, entries, self.devices)
        )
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

        errors = self.matrix(np.where(free, spread, np.where(seen, np.nan, np.inf)))
        for state in np.unique(self._origins):
            leaving = self._origins == state
            error = np.linalg.norm(root[leaving].sum(0)) if free[leaving].any() else np.nan
            errors[state, state] = error if seen[leaving].all() else np.inf
        is_peak = values.min(initial=0) > -1e-4
        return Estimate(
            generator_of(self.matrix(rates), np),
            errors,
            self.matrix(rates == 0),
            self.matrix(vague),
            slope.value,
            float(steps.max(initial=0)) if is_peak else np.inf,
            num_iterations,
        )


def crude_rates(moves: Any, allowed: np.ndarray) -> np.ndarray:
    """As if each observed move were one jump, with half a jump more of each allowed kind."""
    jumps = np.full(allowed.shape, 0.5)
    np.add.at(jumps, (moves.first, moves.last), moves.weight)
    times = np.bincount(moves.first, moves.weight * moves.duration, len(allowed))
    typical = np.average(moves.duration, weights=moves.weight)
    return np.where(allowed, jumps / (times + typical * allowed.sum(1).clip(1))[:, None], 0)
