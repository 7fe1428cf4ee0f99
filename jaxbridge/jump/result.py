"""What the jump samplers return."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbridge.core.captions import Captions
from jaxbridge.core.checks import real_array
from jaxbridge.core.compiling import can_read, compiled, namespace, to_host
from jaxbridge.core.devices import followed, usual_device
from jaxbridge.core.labelled import as_dataset
from jaxbridge.core.pickling import Whole
from jaxbridge.core.placement import placed
from jaxbridge.core.platforms import lane_count, on_cpu
from jaxbridge.core.status import Status, describe_failures
from jaxbridge.engine.result import BridgeStats
from jaxbridge.jump import tallies

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Points = Float[Array, "*batch points 2"]

_where_they_were_drawn = placed(lambda self: self.status.size)


class JumpPaths(Whole, eqx.Module):
    """Bridges of a jump process, of equal weight, with time counted from the start of each.

    A draw that failed has a `status` other than `OK`, NaN for its numbers and −1 for its states.
    """

    _points: Points
    _duration: Float[Array, "*#batch"]
    status: Int[Array, "*batch"]
    stats: BridgeStats | None
    _num_states: int = eqx.field(static=True)
    _captions: Captions = eqx.field(static=True, default=Captions())

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self._read(lambda status: status == Status.OK.value, self.status)

    @property
    def times(self) -> Float[Array, "*batch points"]:
        """Zero and then the times of the jumps, padded with the duration."""
        return self._read(lambda points: points[..., 0], self._points)

    @property
    def states(self) -> Int[Array, "*batch points"]:
        """The state from each of `times` on."""
        return self._read(_states, self._points)

    @_where_they_were_drawn
    def at(self, time: ArrayLike) -> Int[Array, "*batch"]:
        """The state at one time, or at one for each interval; −1 outside the interval."""
        times = real_array("time", time).astype(self._points.dtype)
        times = times if self.stats is None else times[..., None]  # a kernel's state has no samples
        try:
            shape = np.broadcast_shapes(times.shape, self.status.shape)
        except ValueError:
            raise ValueError(
                f"time has the shape {np.shape(time)}, which does not broadcast with the batch of "
                f"intervals; the draws have the shape {self.status.shape}."
            ) from None
        at: Any = _state_at if self._is_on_host(times) else _at
        return self._read(lambda *own: at(*own, shape), self._points, self._duration, times)

    @_where_they_were_drawn
    def occupation(self) -> Float[Array, "*batch states"]:
        """The time spent in each state."""
        if self._is_on_host():
            return self._add_up(tallies.stays, (self._num_states,))
        return _occupation(self._points, self._duration, self._num_states, None)

    @_where_they_were_drawn
    def transitions(self) -> Float[Array, "*batch states states"]:
        """The number of jumps from each state to each other one."""
        if self._is_on_host():
            return self._add_up(tallies.jumps, (self._num_states,) * 2)
        return _transitions(self._points, self._duration, self._num_states, None)

    def _is_on_host(self, *others: Any) -> bool:
        """Whether NumPy can read the paths without a copy."""
        if not (on_cpu() and can_read(self, others)):
            return False
        homes = self._points.devices() if isinstance(self._points, jax.Array) else [usual_device()]
        return [home.platform for home in homes] == ["cpu"]

    @_where_they_were_drawn
    def _read(self, function: Callable[..., Any], *arrays: Any) -> Array:
        """In NumPy if possible, since JAX would compile the function for each shape."""
        if not self._is_on_host(arrays):
            return function(*arrays)
        (device,) = followed(None, self._points) or (None,)
        return jax.device_put(np.asarray(function(*to_host(arrays))), device, may_alias=True)

    def _add_up(self, entries: Any, bins: tuple[int, ...]) -> Array:
        return self._read(
            lambda *own: tallies.add_up(entries, own[0], own[1], bins), self._points, self._duration
        )

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with the states as `paths`, `times`, `status` and the diagnostics."""
        arrays = self.states, self.times, self.status
        return as_dataset(*arrays, self.stats, "jump", has_samples=self.stats is not None)

    def plot(self, *, ax: "Axes | None" = None, intervals: ArrayLike | None = None) -> "Figure":
        """A few of the paths, over the share of them all that is in each state.

        The `intervals` with these numbers are laid end to end: by default the first twelve.
        """
        from jaxbridge.plot.paths import (
            plot_jump_paths,  # importing jaxbridge must not load matplotlib
        )

        return plot_jump_paths(self, ax, intervals)

    def __repr__(self) -> str:
        return f"JumpPaths(draws of shape {np.shape(self.status)}{describe_failures(self.status)})"


def totals(
    paths: JumpPaths, weights: Float[Array, "rows width"]
) -> tuple[Float[Array, "states states"], Float[Array, " states"]]:
    """`transitions` and `occupation` summed over all draws, with no array for each draw.

    The weights repeat along the samples.
    """
    return (
        _transitions(paths._points, paths._duration, paths._num_states, weights),
        _occupation(paths._points, paths._duration, paths._num_states, weights),
    )


def _states(points: Points) -> Int[Array, "*batch points"]:
    xp = namespace(points)
    return xp.where(xp.isnan(points[..., 1]), -1, points[..., 1]).astype(np.int32)


def _state_at(points: Points, duration: Array, time: Array, shape: tuple[int, ...]) -> Array:
    xp = namespace(points, duration, time)
    time, duration = xp.broadcast_to(time, shape), xp.broadcast_to(duration, shape)
    points = xp.broadcast_to(points, shape + points.shape[-2:])
    latest = (points[..., 1:, 0] <= time[..., None]).sum(-1, keepdims=True)
    state = xp.take_along_axis(points[..., 1], latest, axis=-1)[..., 0]
    return xp.where((time >= 0) & (time <= duration) & ~xp.isnan(state), state, -1).astype(np.int32)


_at = compiled(_state_at)


def _add_up(
    points: Points,
    duration: Array,
    entry: Callable[[Array, Array, Array], tuple[Array, Array]],
    size: int,
    weights: Array | None,
) -> Array:
    """Sums over the stays of each path, or NaN if it failed.

    `entry(length, state, next state)` gives the bin of a stay, and what to add there. With
    `weights`, all paths go into one weighted sum.
    """
    shape, slots = points.shape[:-2], points.shape[-2]
    duration, points = jnp.broadcast_to(duration, shape).ravel(), points.reshape(-1, slots, 2)
    total, pooled = len(points), weights is not None
    if weights is not None:
        weights = jnp.tile(
            weights.astype(points.dtype), (1, shape[-1] // weights.shape[-1])
        ).ravel()
    # A block fits the cache, and stops at its own last jump.
    width = min(total, lane_count(slots))

    def add_block(number: Array, sums: Array) -> Array:
        first = jnp.minimum(number * width, total - width)  # the last overlaps the one before
        block, end = (lax.dynamic_slice_in_dim(array, first, width) for array in (points, duration))
        times = jnp.concatenate([block[..., 0].T, end[None]])
        states, draws = _states(block).T, first + jnp.arange(width)
        owners = jnp.where(draws < number * width, total, 0 if pooled else draws)

        def add_stay(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slot, sums, _ = carry
            state, following = states[slot], states[jnp.minimum(slot + 1, slots - 1)]
            bins, amounts = entry(times[slot + 1] - times[slot], state, following)
            amounts = amounts if weights is None else amounts * weights[draws]
            if pooled and not on_cpu():
                # A GPU would add to one bin in whatever order its threads arrive.
                chosen = (bins[:, None] == jnp.arange(size)[None]) & (owners == 0)[:, None]
                sums += jnp.sum(jnp.where(chosen, amounts[:, None], 0), axis=0, keepdims=True)
            else:
                sums = sums.at[owners, bins].add(amounts, mode="drop")
            return slot + 1, sums, (state != following).any()

        return lax.while_loop(
            lambda carry: carry[2], add_stay, (jnp.int32(0), sums, jnp.array(True))
        )[1]

    failed = jnp.isnan(points[:, 0, :1])
    failed = failed.any(keepdims=True) if pooled else failed
    sums = jnp.where(failed, jnp.nan, jnp.zeros((1, size), points.dtype))
    sums = lax.fori_loop(0, -(-total // width), add_block, sums)
    return sums[0] if pooled else sums.reshape(*shape, size)


@compiled
def _occupation(points: Points, duration: Array, size: int, weights: Array | None) -> Array:
    return _add_up(points, duration, lambda length, state, _: (state, length), size, weights)


@compiled
def _transitions(points: Points, duration: Array, size: int, weights: Array | None) -> Array:
    def entry(length: Array, state: Array, following: Array) -> tuple[Array, Array]:
        return state * size + following, (state != following).astype(length.dtype)

    counts = _add_up(points, duration, entry, size**2, weights)
    return counts.reshape(*counts.shape[:-1], size, size)
