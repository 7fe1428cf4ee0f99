"""The stationary law of a scalar model, tabulated from its speed density."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.platforms import on_cpu
from jaxbridge.lamperti.bijector import (
    Bijector,
    Points,
    Window,
    integrate,
    sum_outwards,
    unbroken_from_middle,
)
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients, noise_at

_NUM_CELLS = 4096
# A law that has more than this in the outer quarter of either side of the table is not finite.
_TAIL_MASS = 0.02


class StationaryLaw(eqx.Module):
    """The distribution function on a grid. It means something only where `exists`."""

    bijector: Bijector
    nodes: Float[Array, " nodes"]  # in w
    cumulative: Float[Array, " nodes"]
    exists: Bool[Array, ""]

    @classmethod
    def of(cls, model: Diffusion, window: Window) -> "StationaryLaw":
        bijector = Bijector.of(model, window.centre.dtype)

        def refine(window: Window, _: None) -> tuple[Window, StationaryLaw]:
            return _tabulate(model, bijector, window)

        # The law may be narrow and far from the data: the first two passes home in on it.
        _, passes = lax.scan(refine, window, length=3, unroll=not on_cpu())
        return cls(bijector, passes.nodes[-1], passes.cumulative[-1], passes.exists[-1])

    def quantile(self, probability: Points) -> Points:
        """The state below which the law has this mass."""
        return self.bijector.from_line(jnp.interp(probability, self.cumulative, self.nodes))


def _tabulate(model: Diffusion, bijector: Bijector, window: Window) -> tuple[Window, StationaryLaw]:
    """The law on the window's grid, and a window on its mode."""

    def twice_pull(w: Scalar) -> Scalar:
        x = bijector.from_line(w)
        drift, noise = coefficients(model, x)
        return 2 * (drift / noise) * (bijector.stretch(x) / noise)

    nodes = bijector.grid(window.centre, window.scale, _NUM_CELLS)
    left, right = nodes[:-1], nodes[1:]
    rises = integrate(jnp.vectorize(twice_pull), left, right, order=3)
    rough_rises = integrate(jnp.vectorize(twice_pull), left, right, order=1)
    x = bijector.from_line(nodes)
    log_factor = jnp.log(bijector.stretch(x)) - 2 * jnp.log(noise_at(model, x))
    # The table ends at overflow, and where its cells are too wide for a drift that oscillates.
    resolved = jnp.abs(rises - rough_rises) < 0.1 + 0.1 * jnp.abs(rises)
    usable = unbroken_from_middle(resolved & jnp.isfinite(log_factor[:-1] + log_factor[1:]))

    log_density = sum_outwards(jnp.where(usable, rises, 0)) + log_factor
    log_cells = jnp.where(usable, (log_density[:-1] + log_density[1:]) / 2, -jnp.inf)
    masses = jnp.exp(log_cells - log_cells.max()) * (right - left)
    masses /= masses.sum()

    offset = (left + right) / 2 - window.centre
    low_tail = offset <= 0.75 * jnp.min(offset, where=usable, initial=0)
    high_tail = offset >= 0.75 * jnp.max(offset, where=usable, initial=0)
    exists = jnp.maximum(masses.sum(where=low_tail), masses.sum(where=high_tail)) < _TAIL_MASS
    # Nor is one that is still climbing out there, as it does in each well of a periodic drift.
    climbing = jnp.where(offset > 0, 1, -1).astype(x.dtype) * jnp.diff(log_density) > 0.5
    exists &= ~jnp.any((low_tail | high_tail) & climbing & (log_cells > log_cells.max() - 20))
    cumulative = jnp.concatenate([jnp.zeros_like(masses[:1]), jnp.cumsum(masses)])

    mode = jnp.argmax(log_cells)
    width = (right - left)[mode] / masses[mode]
    on_mode = Window(
        jnp.where(exists, left[mode], window.centre), jnp.where(exists, width / 10, window.scale)
    )
    return on_mode, StationaryLaw(bijector, nodes, cumulative / cumulative[-1], exists)
