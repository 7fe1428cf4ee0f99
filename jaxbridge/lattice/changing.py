"""Carries laws on a lattice through an equation that changes in time, or from row to row.

A piece of time is two steady chains, whose coefficients mix those at its two Gauss points (Blanes
and Moan 2006). That has order 4, and the second level takes three pieces for every four.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbridge.data.intervals import Inputs
from jaxbridge.lattice.breaks import Breaks, on_the_line
from jaxbridge.lattice.chain import Chain, unstalled
from jaxbridge.lattice.nodes import SHARES, Nodes
from jaxbridge.lattice.powers import Laws, Powers
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients
from jaxbridge.models.inhomogeneous import frozen
from jaxbridge.numerics.partition import Mesh, Partition

_POINTS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_FEW_STEPS = 32
_NEARER = 0.5 + math.sqrt(3) / 3  # the weight of the point in a half's own part of the piece


class _Mixed(Diffusion):
    _wraps: ClassVar[bool] = True

    nearer: Diffusion
    further: Diffusion

    @property
    def domain(self) -> tuple[Any, Any]:  # type: ignore[override]
        return self.nearer.domain

    def drift(self, x: Scalar) -> Scalar:
        return _NEARER * self.nearer.drift(x) + (1 - _NEARER) * self.further.drift(x)

    def diffusion(self, x: Scalar) -> Scalar:
        near, far = (coefficients(model, x)[1] ** 2 for model in (self.nearer, self.further))
        return jnp.sqrt(jnp.maximum(_NEARER * near + (1 - _NEARER) * far, near / 16))


def _step_by_step(chains: Chain, laws: Laws, lengths: Array) -> Laws:
    """For a few steps, this is far cheaper than a matrix."""
    up, down = chains.up[:, None], chains.down[:, None]

    def step(laws: Laws, share: Array) -> tuple[Laws, None]:
        rising, falling = laws * up, laws * down
        arriving = jnp.roll(rising, 1, 2) + jnp.roll(falling, -1, 2)
        return laws + share[:, None, None] * (arriving - rising - falling), None

    left = (lengths / chains.step)[None] - np.arange(float(_FEW_STEPS))[:, None]
    return lax.scan(step, laws, jnp.where(left < 0, 0, jnp.where(left < 1, left, 1)))[0]


def carried(
    model: Diffusion,
    inputs: Inputs,
    duration: Scalar,
    nodes: Nodes,
    breaks: Breaks | None,
    laws: Laws,
    pieces: int,
    digits: int,
    partition: Partition | None = None,
) -> Laws:
    """The laws after `duration`, in so many `pieces`; none if the equation ignores the time."""

    def steadily(models: Any, lengths: Array, laws: Laws, levels: Any) -> Laws:
        def chain(elapsed: Array, nodes: Nodes) -> Chain:
            return Chain.of(now := models(elapsed), nodes, on_the_line(breaks, now))

        chains = jax.vmap(chain, (None if levels is None else 0, 0))(levels, nodes)
        laws *= unstalled(chains, lengths)[:, None]

        def squared(chains: Chain, laws: Laws, lengths: Array) -> Laws:
            return Powers.of(chains, lengths, digits).advanced(laws, lengths[:, None])

        if not pieces:
            return squared(chains, laws, lengths)
        ways = (jax.checkpoint(way, prevent_cse=False) for way in (_step_by_step, squared))
        return lax.cond((lengths / chains.step).max() < _FEW_STEPS, *ways, chains, laws, lengths)

    if not pieces:
        return steadily(lambda _: frozen(model, inputs), duration[None], laws, None)
    counts = pieces // SHARES[0] * SHARES

    def piece(number: Scalar, count: Array) -> tuple[Scalar, Scalar]:
        shares = jnp.minimum(number + np.arange(2.0), count) / count
        if partition is None:
            return duration * shares[0], duration * (shares[1] - shares[0])
        return Mesh.over(partition, duration, count.astype(np.int32)).step(*shares)

    def mixed(times: Array) -> Diffusion:
        return _Mixed(*(frozen(model, inputs, time) for time in times))

    def half(laws: Laws, turn: tuple[Scalar, Array]) -> tuple[Laws, None]:
        starts, lengths = jax.vmap(piece, (None, 0))(turn[0], counts.astype(float))
        times = starts[:, None] + lengths[:, None] * turn[1][None]
        return steadily(mixed, lengths / 2, laws, times), None

    halves = np.arange(2.0 * pieces) // 2, np.tile([_POINTS, _POINTS[::-1]], (pieces, 1))
    laws = lax.scan(jax.checkpoint(half, prevent_cse=False), laws, halves)[0]
    if partition is None:
        return laws
    # With fewer pieces than the breaks make, a pulse would be stepped over.
    return laws * (partition.is_whole & (partition.num_breaks < int(counts.min()))).astype(float)
