"""A reversible Markov chain on a lattice, whose step is a short time of the diffusion.

Its kernel is a normal density, times the exact factor of a Bessel process beside a bound.
Sinkhorn's scaling makes the speed measure its stationary law, so the weights of wells and the
heights of barriers are right however long it runs. The rest of the error is of second order in the
step, or of first where the drift jumps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxbridge.bridges.lattice.scale import Nodes, ScaleTable, in_chunks, log_integrals
from jaxbridge.core.compiling import compiled
from jaxbridge.lamperti.boundaries import log_scaled_bessel

_SCALINGS = 30
_BALANCED = 1e-6
_WIDEST_MOVE = 128  # in cells

_log_bessel = compiled(log_scaled_bessel)


class _Barrier(NamedTuple):
    """A bound at an end of the lattice."""

    end: int  # 0 or −1
    position: float
    order: float  # the index of the Bessel process that it resembles
    power: float  # the mass within r of it grows as this power of r, inside the first cell


class CellChain(NamedTuple):
    """Nodes in the middle of equal cells, and the law of a step from any point to them."""

    low: float
    width: float
    step: float
    nodes: Nodes
    boundaries: tuple[_Barrier, ...]
    speed: tuple[Nodes, Nodes]  # a table of y and log m
    log_mass: Nodes
    log_scaling: Nodes
    log_survival: Nodes  # over half a step
    band: int

    @classmethod
    def of(
        cls, scale: ScaleTable, span: tuple[float, float], step: float, speed: float
    ) -> "CellChain":
        """Over this range of y, for paths that may have to travel at `speed`."""
        count = int(np.ceil((span[1] - span[0]) / step**0.5))
        width = (span[1] - span[0]) / count
        nodes = span[0] + width * (np.arange(count) + 0.5)
        ends = [end for end in (0, -1) if scale.bounds[end] and span[end] == scale.extent[end]]
        log_speed, killing, powers = _avoiding_absorption(scale, ends)
        log_mass, boundaries = np.interp(nodes, scale.y, log_speed) + np.log(width), []
        for end in ends:
            boundary, log_first = _boundary(scale, log_speed, end, powers[end], width)
            if 0 < boundary.power < 3:
                share, place = _first_cell(boundary.power - 1)
                log_mass[end] = log_first + np.log(share)
                nodes[end] = boundary.position + (1 + 2 * end) * place * width
            boundaries.append(boundary)

        move = np.abs(np.diff(log_mass)).max() / 2 + speed * step / width
        band = int(min(12 + 1.5 * move, _WIDEST_MOVE, count - 1))
        survival = -step / 2 * np.interp(nodes, scale.y, killing)
        lattice = (span[0], width, step, nodes, tuple(boundaries), (scale.y, log_speed))
        return cls(*lattice, log_mass, log_mass, survival, band)._balanced()

    def _neighbours(self, cells: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes near points in these cells, and the log of the unscaled kernel to each."""
        wanted = cells[:, None] + np.arange(-self.band, self.band + 1)
        others = np.clip(wanted, 0, self.nodes.size - 1)
        log_kernel = -((self.nodes[others] - y[:, None]) ** 2) / (2 * self.step)
        for boundary in self.boundaries:
            own = np.maximum(np.abs(y - boundary.position), 1e-6 * self.width)
            product = own[:, None] * np.abs(self.nodes[others] - boundary.position) / self.step
            log_kernel += in_chunks(_log_bessel, np.float64(boundary.order), product)
        return others, np.where(wanted == others, log_kernel, -np.inf)

    def _balanced(self) -> "CellChain":
        others, log_kernel = self._neighbours(np.arange(self.nodes.size), self.nodes)
        scaling = self.log_mass / 2
        for _ in range(_SCALINGS):
            excess = scaling + log_sum(log_kernel + scaling[others]) - self.log_mass
            scaling = scaling - excess / 2
            if np.abs(excess).max() < _BALANCED:
                break
        # The chain is exactly reversible for the masses that the scaling has reached.
        log_mass = scaling + log_sum(log_kernel + scaling[others])
        return self._replace(log_scaling=scaling, log_mass=log_mass)

    def cell_of(self, y: np.ndarray) -> np.ndarray:
        return np.clip((y - self.low) // self.width, 0, self.nodes.size - 1).astype(int)

    def log_mass_at(self, y: np.ndarray) -> np.ndarray:
        """Of a cell centred on each point. A pole counts as the cell that holds it."""
        own = np.interp(y, *self.speed) + np.log(self.width)
        cells = self.cell_of(y)
        is_outer = (cells == 0) | (cells == self.nodes.size - 1)
        return np.where(is_outer, np.minimum(own, self.log_mass[cells]), own)

    def moments(
        self, laws: Float[np.ndarray, "times rows nodes"]
    ) -> Float[np.ndarray, "2 times rows"]:
        """The means and the standard deviations of y."""
        centres, variances = self.nodes.copy(), np.zeros_like(self.nodes)
        for boundary in self.boundaries:
            power = np.clip(boundary.power, 1e-6, 3)
            depth = power / (power + 1)
            centres[boundary.end] = boundary.position + (1 + 2 * boundary.end) * depth * self.width
            variances[boundary.end] = self.width**2 * (power / (power + 2) - depth**2)
        mean = laws @ centres
        variance = (laws * ((centres - mean[..., None]) ** 2 + variances)).sum(-1)
        return np.stack([mean, np.sqrt(variance)])

    def log_step(self, y: Float[np.ndarray, " points"]) -> Float[np.ndarray, "points nodes"]:
        """The log of the chance of each node, one step after each point."""
        cells = self.cell_of(y)
        others, log_kernel = self._neighbours(cells, y)
        chances = log_kernel + self.log_scaling[others]
        chances += (
            self.log_survival[others] + (self.log_survival[cells] - log_sum(chances))[:, None]
        )
        whole, inside = np.full((y.size, self.nodes.size), -np.inf), np.isfinite(log_kernel)
        whole[np.nonzero(inside)[0], others[inside]] = chances[inside]
        return whole

    def within(self, cells: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The points at these quantiles of their cells."""
        fractions = levels.copy()
        for boundary in self.boundaries:
            beside = cells == boundary.end % self.nodes.size
            depth = np.abs(levels[beside] + boundary.end) ** (1 / np.clip(boundary.power, 1e-6, 3))
            fractions[beside] = np.abs(depth + boundary.end)
        return self.low + self.width * (cells + fractions)


def log_sum(terms: np.ndarray) -> np.ndarray:
    """log Σ exp over the last axis, several times quicker than SciPy's."""
    top = np.maximum(terms.max(-1), -1e300)
    return top + np.log(np.exp(terms - top[..., None]).sum(-1))


def _avoiding_absorption(
    scale: ScaleTable, ends: list[int]
) -> tuple[Nodes, Nodes, dict[int, float]]:
    """log m, a rate of killing and the powers of m at the bounds, once no bound absorbs.

    Doob's transform by the scale function keeps the bridges. Between two absorbing bounds it takes
    the product of the two such functions, which is not harmonic, and killing makes up for that.
    """
    powers, logs = {}, []
    for end in ends:
        bound, way = scale.bounds[end], 1 + 2 * end
        assert bound is not None
        powers[end] = 2 - bound.power if bound.absorbs else bound.power
        if bound.absorbs:
            heights = -scale.log_speed[::way]
            tail = heights[0] + np.log(bound.beyond / (1 - bound.power))
            cells = log_integrals(scale.y[::way], heights)
            logs.append(np.logaddexp.accumulate(np.append(tail, cells))[::way])
    killing = np.exp(-2 * scale.log_speed - sum(logs)) if len(logs) == 2 else 0 * scale.y
    return scale.log_speed + 2 * sum(logs), killing, powers


def _boundary(
    scale: ScaleTable, log_speed: Nodes, end: int, power: float, width: float
) -> tuple[_Barrier, float]:
    """The bound as cells of this width see it, and the log of the mass of the cell beside it."""
    way, position = 1 + 2 * end, scale.extent[end]
    distances, heights = np.abs(scale.y[::way] - position), log_speed[::way]
    probes = np.interp(width * np.array([1 / 16, 1 / 4, 1]), distances, heights)
    inner, outer = np.diff(probes) / np.log(4)
    is_bessel = inner > -1 and abs(inner - outer) < 0.1 * (1 + abs(inner))

    near = distances < width
    cells = log_integrals(np.append(distances[near], width), np.append(heights[near], probes[2]))
    tail = heights[0] + np.log(distances[0] / (1 + power))
    if not near.any():  # the table has no digits for the cell, so the power law is all there is
        tail += (1 + power) * np.log(width / distances[0])
    log_first = log_sum(np.append(cells, tail))
    growth = np.exp(probes[2] + np.log(width) - log_first) if near.any() else 1 + power
    return _Barrier(end, position, (inner * is_bessel - 1) / 2, growth), float(log_first)


def _first_cell(power: float) -> tuple[float, float]:
    """The first node's weight, as a share of its cell's mass, and its place in the cell.

    They cancel the two leading errors of the midpoint rule for r^power times an even function.
    """
    mass, second = (
        2**-order - (2**-order - 1) * special.zeta(-order) for order in (power, power + 2)
    )
    return mass * (1 + power), (second / mass) ** 0.5
