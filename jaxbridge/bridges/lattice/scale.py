"""A model's Lamperti scale y and speed density m, which together fix its law.

They come from integrals of the drift and the noise alone, so a drift may jump or have a pole.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbridge.core.compiling import compiled
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.models.diffusion import Diffusion, coefficients

Nodes = Float[np.ndarray, " nodes"]

_CELLS_A_SIDE = 2048
_FINE_CELLS = 8192
_CHUNK = 4096
_FARTHEST_LOGARITHM = 300.0
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def in_chunks(function: Callable[..., Any], first: Any, points: np.ndarray) -> np.ndarray:
    """`function(first, points)` in float64, with one compilation for any number of points."""
    padded = np.resize(points, (-(-points.size // _CHUNK), _CHUNK))
    with jax.enable_x64(True):
        values = np.concatenate([np.asarray(function(first, part)) for part in padded], axis=-1)
    return values[..., : points.size].reshape(*values.shape[:-1], *points.shape)


@compiled
def _probe(model: Diffusion, points: Float[Array, " points"]) -> Float[Array, "7 points"]:
    """For points w of the bijector: x, w again, dx/dw, σ, dy/dw and 2 drift/σ² dx/dw.

    Last comes the w of each point if it is read as a state.
    """
    bijector = Bijector.of(model, points.dtype)
    x = bijector.from_line(points)
    drift, noise = jax.vmap(lambda state: coefficients(model, state))(x)
    stretch = bijector.stretch(x)
    pull = 2 * (drift / noise) * (stretch / noise)
    return jnp.stack(
        [x, bijector.to_line(x), stretch, noise, stretch / noise, pull, bijector.to_line(points)]
    )


class FiniteBound(NamedTuple):
    """A bound at a finite distance, where m is a power of that distance."""

    beyond: float  # how far it lies from the table's last node
    power: float
    absorbs: bool


class ScaleTable(NamedTuple):
    """A table that is fine near some states, and reaches as far as the model is finite."""

    model: Diffusion  # in float64
    line: Nodes  # the bijector's coordinate
    centre: int  # the node at which y and log m are zero
    states: Nodes
    y: Nodes
    log_speed: Nodes
    bounds: tuple[FiniteBound | None, FiniteBound | None] = (None, None)

    @classmethod
    def around(
        cls, model: Diffusion, states: np.ndarray, times: tuple[float, float]
    ) -> "ScaleTable":
        """For paths through these states, with the shortest and the longest time that matter."""
        ends = in_chunks(_probe, model, np.array([states.min(), states.max()]))[6]
        centre, is_bounded = ends.mean(), np.isfinite(np.array(model.domain, float)).any()
        finest, widest = np.sqrt(times) / in_chunks(_probe, model, centre[None])[4]
        if is_bounded:
            finest, reach = min(finest, 1), _FARTHEST_LOGARITHM + centre * np.array([1, -1])
        else:
            reach = np.full(2, 1e9 * (widest + np.ptp(ends)))
        spans, steps = np.arcsinh(50 * reach / finest), np.linspace(0, 1, _CELLS_A_SIDE + 1)
        offsets = np.append(-np.sinh(spans[0] * steps[:0:-1]), np.sinh(spans[1] * steps))
        probed = in_chunks(_probe, model, centre + offsets * finest / 50)
        x, line, stretch, _, slope = probed[:5]
        whole = _tabulate(model, line, _CELLS_A_SIDE)

        # It ends where the model is not finite, or where x or y has run out of digits.
        good = np.isfinite(whole.y + whole.log_speed)
        good &= (stretch > 1e-12 * np.abs(x)) | (not is_bounded)
        good &= np.gradient(line) * slope >= 1e-11 * np.abs(whole.y)
        bad = np.flatnonzero(~good)
        first = bad[bad < _CELLS_A_SIDE].max(initial=-1) + 1
        kept = slice(first, bad[bad > _CELLS_A_SIDE].min(initial=good.size))
        line, x, y, log_speed, slope = (part[kept] for part in (line, x, *whole[4:6], slope))
        lower, upper = (
            _bound(
                line[::way] - centre,
                slope[::way],
                log_speed[::way],
                is_bounded,
                _is_still(probed[:, kept][:, ::way]),
            )
            for way in (1, -1)
        )
        return cls(model, line, _CELLS_A_SIDE - first, x, y, log_speed, (lower, upper))

    def refined(self, low: float, high: float) -> "ScaleTable":
        """With cells that are a tiny part of this range of y."""
        inside = (self.y[1:] > low) & (self.y[:-1] < high)
        parts = np.clip(np.ceil(np.diff(self.y) * _FINE_CELLS / (high - low)), 1, _FINE_CELLS)
        places: Int[np.ndarray, " nodes"] = np.append(0, np.cumsum(np.where(inside, parts, 1)))
        line = np.interp(np.arange(places[-1] + 1), places, self.line)
        return _tabulate(self.model, line, int(places[self.centre]))._replace(bounds=self.bounds)

    @property
    def extent(self) -> tuple[float, float]:
        """The bounds in y, or where there is none the end of the table."""
        below, above = (bound.beyond if bound else 0 for bound in self.bounds)
        return self.y[0] - below, self.y[-1] + above

    @property
    def has_barrier(self) -> bool:
        """Whether m dips between two higher places."""
        below = np.maximum.accumulate(self.log_speed)
        above = np.maximum.accumulate(self.log_speed[::-1])[::-1]
        return bool((np.minimum(below, above) - self.log_speed > 1).any())

    def position(self, states: np.ndarray) -> np.ndarray:
        return np.interp(states, self.states, self.y)

    def state(self, y: np.ndarray) -> np.ndarray:
        return np.interp(y, self.y, self.states)


def _tabulate(model: Diffusion, line: Nodes, centre: int) -> ScaleTable:
    half = np.diff(line) / 2
    inner = in_chunks(_probe, model, line[:-1] + half * (1 + _GAUSS_NODES[:, None]))[4:6]
    cells = half * np.einsum("g,kgc->kc", _GAUSS_WEIGHTS, inner)
    # Summed outwards, so that far cells cannot spoil near ones.
    below = -np.cumsum(cells[:, :centre][:, ::-1], axis=1)[:, ::-1]
    y, work = np.hstack([below, np.zeros((2, 1)), np.cumsum(cells[:, centre:], axis=1)])
    states, _, _, noise = in_chunks(_probe, model, line)[:4]
    return ScaleTable(model, line, centre, states, y, work - np.log(noise / noise[centre]))


def _is_still(probed: Float[np.ndarray, "7 nodes"]) -> bool:
    """Whether neither noise nor drift moves a path at the bound beyond the first node."""
    stretch, noise, _, pull = probed[2:6, :9:8]
    if len(noise) < 2 or not stretch[0] < stretch[1]:
        return False
    drift, nearer = np.abs(pull) * noise * (noise / stretch), stretch[0] / stretch[1]
    fades = noise[0] < noise[1] * nearer**0.01 and drift[0] <= drift[1] * nearer**0.25
    return bool(fades and abs(pull[0]) < 2e-3)


def _bound(
    offsets: Nodes, slope: Nodes, log_speed: Nodes, is_bounded: bool, is_still: bool
) -> FiniteBound | None:
    """The bound beyond the first node, if dy/dw fades fast enough for y to converge there."""
    if offsets.size < 24:
        return None
    probes = np.array([0, 8, 16])
    # On the whole line the noise may be a power of w, and elsewhere it is one of exp(w).
    far, size = np.abs(offsets[probes]), slope[probes]
    if not is_bounded:
        far, size = np.log(far), size * far
    rates = np.diff(np.log(size)) / -np.diff(far)
    if not (rates > 0.02).all():
        return None
    rest = size[:2] / rates
    power = (log_speed[8] - log_speed[0]) / np.log(rest[1] / rest[0])
    return FiniteBound(rest[0], power, is_still or power < -1 + 1e-6)


def log_integrals(y: Nodes, log_height: Nodes) -> Float[np.ndarray, " cells"]:
    """Over each cell, of a function whose logarithm is straight there."""
    rise = np.maximum(np.abs(np.diff(log_height)), 1e-12)
    top = np.maximum(log_height[:-1], log_height[1:])
    return top + np.log(np.abs(np.diff(y)) * -np.expm1(-rise) / rise)
