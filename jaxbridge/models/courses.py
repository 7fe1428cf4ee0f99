"""The transition matrices of a jump process whose rates differ from one interval to the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.compiling import compiled, is_traced, namespace
from jaxbridge.core.each import at, for_each
from jaxbridge.core.platforms import padded_count, sized_up
from jaxbridge.data.intervals import Inputs
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.exponentials import (
    GAUSS,
    MOST_STEPS,
    Exponential,
    Matrices,
    Nodes,
    across,
    exponential,
    exponential_for_gradients,
    identities,
    in_order,
    ordered_exponential,
    over_states,
)
from jaxbridge.models.outline import Outline, asked
from jaxbridge.models.timeline import partition_of, room_for
from jaxbridge.numerics.partition import Mesh, fewest_steps, grain

Column = Float[Any, " rows"]
_NEAR_ZERO = 0.25  # the start of a piece, as a share of its length
_FIRST_STEPS, TOLERANCE = 32, 1e-6  # of the matrices that a user asks for
_NUMBERS_IN_A_BLOCK = 6144


def rates_at(model: Any, inputs: Inputs) -> Matrices:
    """With zeros on the diagonal, and NaN for a rate that is negative."""
    rates = jax.vmap(lambda own: asked(model, "rates", *own), out_axes=-1)(inputs)
    rates = jnp.where(identities(rates) > 0, 0, rates)
    return jnp.where(rates < 0, jnp.nan, rates)


def for_intervals(
    outline: Outline, model: Any, inputs: Inputs, duration: Column
) -> tuple[Outline, int]:
    """With room for the switches in these intervals, and the most that `breaks` cut one into."""
    if outline.is_smooth:
        inputs, duration = jax.tree.map(lambda column: column.ravel(), (inputs, duration))
        outline = dataclasses.replace(outline, room=room_for(model, inputs, None, duration, True))
    if is_traced(inputs.time, duration):
        return outline, len(outline.breaks) + 1
    before = np.searchsorted(outline.breaks, inputs.time, "right")
    after = np.searchsorted(outline.breaks, inputs.time + duration)
    return outline, int(np.max(after - before, initial=0)) + 1


def block_size(outline: Outline, num_pieces: int) -> int:
    """The intervals whose matrices suit a CPU's cache, or fill an accelerator."""
    room = sized_up(_NUMBERS_IN_A_BLOCK) // (1 + 7 * outline.is_smooth)
    return padded_count(room // (num_pieces * outline.size**2), 4)


class Course(NamedTuple):
    """Intervals cut at the breaks: all their first pieces, then their second ones, and so on."""

    outline: Outline
    model: Any
    inputs: Inputs  # at the start of the interval
    offset: Column
    length: Column
    spare: Column  # an offset at which the rates are finite, for a piece of no length
    closed: Bool[Array, " rows"]  # no exact state is entered unseen
    mesh: Mesh | None = None  # over each piece, if the rates can switch or pulse within one
    fewest: Column | None = None  # steps, that pass over none of those

    @classmethod
    def of(
        cls,
        outline: Outline,
        model: Any,
        inputs: Inputs,
        duration: Column,
        count: int,
        closed: Any = False,
    ) -> "Course":
        breaks = jnp.asarray([*outline.breaks, np.inf], duration.dtype)
        first = jnp.sum(breaks[:, None] <= inputs.time[None], axis=0, dtype=jnp.int32)
        later = jnp.minimum(
            first[None] + np.arange(count, dtype=np.int32)[:, None], len(breaks) - 1
        )
        ends = breaks[later] - inputs.time[None]
        ends = jnp.where(ends < duration[None], ends, duration[None]).at[-1].set(duration)
        offsets = jnp.concatenate([0 * ends[:1], ends[:-1]])
        columns = inputs, jnp.where(duration > 0, duration / 2, 1), closed | (duration < 0)
        inputs, *rest = jax.tree.map(lambda column: jnp.tile(column, count), columns)
        course = cls(outline, model, inputs, offsets.ravel(), (ends - offsets).ravel(), *rest)
        return course._meshed() if outline.room else course

    def _meshed(self) -> "Course":
        def of_piece(inputs: Inputs, length: Scalar) -> tuple[Mesh, Scalar]:
            partition = partition_of(self.model, inputs, None, length, self.outline.room, True)
            fewest = jnp.where(partition.num_breaks > 0, fewest_steps(partition, length), 1)
            # Counts of steps are powers of two, so all that are this large share these nodes.
            fewest = jnp.exp2(jnp.ceil(jnp.log2(2 * fewest - 1))).round()
            return Mesh.over(
                partition, length, jnp.minimum(fewest, MOST_STEPS).astype(jnp.int32)
            ), fewest

        mesh, fewest = jax.vmap(of_piece)(self.inputs.after(self.offset), self.length)
        return self._replace(mesh=mesh, fewest=fewest)

    def take(self, pieces: Any) -> "Course":
        return Course(*self[:2], *at(self[2:], pieces))

    def clock(self, share: Column) -> tuple[Column, Column]:
        """The time into the interval at a share of each piece's course, and its slope in that.

        Hazards such as Weibull's have a pole at time zero, so from there the clock starts slowly.
        """
        share = jnp.broadcast_to(share, self.length.shape)
        if not self.outline.is_smooth:
            return self.offset + share * self.length, self.length
        offset, length, width = self.offset, self.length, jnp.ones_like(share)
        if self.mesh is not None:
            low, length, knot, width = jax.vmap(Mesh.piece)(self.mesh, share)
            # Rounding must not carry the time across a switch.
            hair = jnp.minimum(grain(self.inputs.time, offset + self.length) / length, 0.25)
            offset, hair = offset + low, lax.stop_gradient(hair)
            share = jnp.clip((share - knot) / width, hair, 1 - hair)
        start = self.inputs.time + offset
        slow = (start >= 0) & (start < _NEAR_ZERO * length)
        factor = jnp.where(slow, jnp.exp(jnp.maximum(-2 * (1 - share) ** 2 / share, -200)), 1)
        pace = jnp.where(slow, factor * (1 + 2 * (1 - share**2) / share), 1)
        return offset + share * factor * length, pace * length / width

    def generators(self, share: Column) -> Matrices:
        """Per unit of that share."""
        elapsed, pace = self.clock(share)
        rates = rates_at(
            self.model, self.inputs.after(jnp.where(self.length > 0, elapsed, self.spare))
        )
        rates = rates * pace[None, None]
        exits = identities(rates) * over_states(jnp.add, rates, 1)[:, None]
        if not self.outline.exact:
            return rates - exits
        shut = self.outline.is_exact[None, :, None] & self.closed[None, None]
        return jnp.where(shut, 0, rates) - exits

    def nodes(self, step: Any, count: Any, shares: Any = None, accumulates: bool = False) -> Nodes:
        """If it `accumulates`, as many states again add up the time in each (Van Loan 1978)."""
        dtype = self.length.dtype
        step, count = (jnp.asarray(number, dtype) for number in (step, count))

        def at_share(share: Array) -> Matrices:
            own = self.generators(share)
            if not accumulates:
                return own
            both = jnp.concatenate(
                [own, identities(own) * self.clock(share)[1][None, None]], axis=1
            )
            return jnp.concatenate([both, 0 * both])

        if shares is None:
            shares = GAUSS if self.outline.is_smooth else np.array([0.5])
        return jax.vmap(at_share)((step + shares.astype(dtype)) / count) / count

    def matrices(
        self,
        num_pieces: int,
        first: int,
        tolerance: float,
        accumulates: bool = False,
        exponential: Exponential = exponential_for_gradients,
    ) -> tuple[Matrices, Column, Array]:
        """For each interval, with its relative error; and the steps that each piece took."""
        if self.outline.is_smooth:
            pieces, errors, count = ordered_exponential(
                functools.partial(self.nodes, accumulates=accumulates),
                first,
                tolerance,
                exponential,
                1 if self.fewest is None else self.fewest.max(),
            )
            if self.fewest is not None:
                errors = jnp.where(2 * self.fewest > MOST_STEPS, jnp.inf, errors)
        else:
            pieces, errors = (
                across(self.nodes(0, 1, None, accumulates), exponential),
                jnp.zeros_like(self.length),
            )
            count = jnp.int32(1)
        return joined(pieces, num_pieces), errors.reshape(num_pieces, -1).sum(0), count


def joined(pieces: Matrices, count: int) -> Matrices:
    return in_order(jnp.moveaxis(pieces.reshape(*pieces.shape[:2], count, -1), 2, 0))


def in_blocks(program: Any, common: Any, rows: Any, most: int) -> Any:
    """A program whose results have one entry for each row, on blocks of one size."""
    count = len(jax.tree.leaves(rows)[0])
    size = min(padded_count(count, 8), most)

    def block(number: Any) -> Any:
        places = number * size + np.arange(size, dtype=number.dtype)
        return at(rows, namespace(number).minimum(places, count - 1))

    found = for_each(program, common, (-(-count // size),), block, rows, together=False)
    return jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:])[:count], found)


@compiled
def _matrices(common: tuple[Outline, Any, int, bool], rows: tuple[Inputs, Column]) -> Any:
    outline, model, count, accumulates = common
    course = Course.of(outline, model, *rows, count)
    found, errors, _ = course.matrices(count, _FIRST_STEPS, TOLERANCE, accumulates, exponential)
    return jnp.moveaxis(found[: outline.size], -1, 0), errors


def matrices_over(
    outline: Outline, model: Any, inputs: Inputs, duration: Column, accumulates: bool = False
) -> tuple[Float[Any, "rows states columns"], Column]:
    """Transition matrices, and their relative errors. Any occupation times are further columns."""
    outline, count = for_intervals(outline, model, inputs, duration)
    common = outline, model, count, accumulates
    return in_blocks(_matrices, common, (inputs, duration), block_size(outline, count))
