"""Free paths of scalar and vector diffusions by time steps, from checked arguments."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import bound, compiled, inside_jit, is_traced, namespace
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.forward import MOST_DIRECTIONS, through_jacobian, with_nan_derivative
from jaxbridge.core.noise import fold_in, key_from, standard_key
from jaxbridge.core.platforms import lane_count, on_cpu, power_of_two_above, sized_up
from jaxbridge.core.status import Status
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.lamperti.barriers import longest_safe_step, walls_of
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.smoothness import noise_jumps_near
from jaxbridge.lamperti.stationary import StationaryLaw
from jaxbridge.models.affine import Affine
from jaxbridge.models.diffusion import Diffusion, Scalar, parameters_valid
from jaxbridge.models.inhomogeneous import Model, frozen, vector_at
from jaxbridge.models.matrices import State
from jaxbridge.models.timeline import partition_of, reading_of, room_for
from jaxbridge.models.vector import (
    AsVector,
    VectorDiffusion,
    bounds_of,
    can_jump,
    drift_at,
    has_constant_noise,
    irregular,
    is_affine,
    is_regular,
    is_stationary_at,
    is_unbounded,
    noise_matrix,
    require,
    reversed_drift,
)
from jaxbridge.numerics.partition import Partition
from jaxbridge.paths.boundary import Box
from jaxbridge.paths.feeding import FEW, fed_paths
from jaxbridge.paths.free import Doubt, Drawn, PathStats, check_starts, valid_starts
from jaxbridge.paths.linear import leap, leap_in_time
from jaxbridge.paths.rounding import EXAMINED, is_blurred
from jaxbridge.paths.step import Dynamics
from jaxbridge.paths.walk import Rule, Walked, walk

_ROWS_IN_A_BLOCK = 64
_SHORT_SERIES = 2000  # gaps; a few such paths take far less time than compiling does
_KINKED = 0.002  # the share of a row's paths that may lack a derivative
NO_DERIVATIVE = (
    "These paths cross a jump of the drift, or come to a bound that can hold them, so their "
    "derivative is not that of their law. Take finite differences over many paths, or "
    "differentiate jb.log_likelihood."
)


class _Notes(NamedTuple):
    status: Int[Array, "rows samples"]
    substeps: Int[Array, " gaps"]
    coarse: Bool[Array, " rows"]
    blurred: Bool[Array, " rows"]
    kinked: Bool[Array, " rows"]
    turns: Int[Array, ""]


def _typical(model: Model, gaps: Array, inputs: Inputs | None, gap: int = 0) -> Any:
    """The equation in the middle of one gap, for checks that need no more."""
    return model if inputs is None else frozen(model, inputs_at(inputs, (0, gap)), gaps[0, gap] / 2)


def _row_status(
    model: Model, starts: Array, gaps: Array, reverse: bool, inputs: Inputs | None
) -> Int[Array, " rows"]:
    """What is known of each start before any path is drawn."""
    if inputs is not None:
        status = _row_status(_typical(model, gaps, inputs), starts, gaps, reverse, None)
        finite = jnp.array([jnp.isfinite(column).all() for column in jax.tree.leaves(inputs)])
        return jnp.where(parameters_valid(model) & finite.all(), status, Status.INVALID_INPUT.value)
    reversible: Any = True
    if isinstance(model, VectorDiffusion):
        valid = jax.vmap(functools.partial(is_regular, model))(starts) & parameters_valid(model)
        valid &= ((gaps > 0) & jnp.isfinite(gaps)).all()
        if reverse:
            reversible = jax.vmap(functools.partial(is_stationary_at, model))(starts)
    else:
        horizon, valid = gaps.sum(1).max(), valid_starts(model, starts[:, 0], gaps)
        window = Window.around(model, starts[:, 0], horizon, valid)
        if can_jump(functools.partial(noise_matrix, AsVector(model)), starts):
            transformed = LampertiDiffusion.of(model, window)
            origins = jnp.where(valid, transformed.to_lamperti(starts[:, 0]), jnp.nan)
            valid &= ~noise_jumps_near(transformed, origins, horizon)
        if reverse:
            reversible = StationaryLaw.of(model, window).exists
    status = jnp.where(reversible, Status.OK.value, Status.NO_STATIONARY_LAW.value)
    return jnp.where(valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)


def _walk_block(
    key: PRNGKeyArray,
    model: Model,
    rule: Rule,
    starts: Array,
    gaps: Array,
    reverse: bool,
    inputs: Inputs | None,
) -> Walked:
    typical = _typical(model, gaps, inputs)
    vector = vector_at(typical, None)
    # A scalar diffusion is its own time reversal.
    drift: Any = functools.partial(
        reversed_drift if reverse and vector is model else drift_at, vector
    )
    noise, constant = functools.partial(noise_matrix, vector), has_constant_noise(vector, starts)
    affine = is_affine(drift, starts)
    if affine and reverse and vector is model:  # then the stationary law is found only once
        drift = Affine.of(drift, jnp.nan_to_num(lax.stop_gradient(starts[0])))
    rule = rule._replace(watches_jumps=rule.watches_jumps and can_jump(drift, starts))
    room = rule.room if inputs is not None and reading_of(model, inputs, starts).kinds else 0
    safe: Any = jnp.inf
    if isinstance(typical, Diffusion) and not affine:
        safe = longest_safe_step(*detached((typical, starts, gaps.sum(1).max())))
    elif isinstance(typical, VectorDiffusion):
        safe = walls_of(typical, starts, gaps.sum(1).max()).safe_step
    if is_unbounded(vector) and affine and constant and rule.substeps is None:
        if inputs is None:
            return leap(key, Dynamics(drift, noise, constant), starts, gaps)
        if len(gaps) == 1:  # a law for each lane would cost more than its steps
            return leap_in_time(key, model, starts, gaps[0], inputs_at(inputs, 0), rule.turns, room)
    box = None if is_unbounded(vector) else Box(*bounds_of(vector, starts[0]))

    def inside(steady: Any, at: Any) -> Any:
        def clipped(x: State, inputs: Inputs | None = None) -> Array:
            x = x if box is None else box.clip(x)
            return steady(x) if inputs is None else at(vector_at(model, inputs), x)

        return jax.jit(clipped)  # so that it is traced once, and not at each probe

    dynamics = Dynamics(inside(drift, drift_at), inside(noise, noise_matrix), constant)

    def cut(begun: Inputs, gap: Scalar) -> Partition:
        return partition_of(model, begun, jnp.nan_to_num(jnp.nanmean(starts, axis=0)), gap, room)

    return walk(key, dynamics, box, rule, starts, gaps, safe, inputs, cut if room else None)


def _lanes(starts: Any, num_gaps: int) -> int:
    return 2 * lane_count(num_gaps * (1 if on_cpu() else starts.shape[1]), starts.dtype)


def _paths_from(
    key: PRNGKeyArray,
    model: Model,
    rule: Rule,
    starts: Array,
    gaps: Array,
    reverse: bool,
    inputs: Inputs | None,
) -> tuple[Float[Array, "lanes times dim"], Bool[Array, " lanes"], Walked]:
    """One path for each start, and whether it is finite. If not, it is all NaN."""
    order = slice(None, None, -1 if reverse else 1)
    walked = _walk_block(key, model, rule, starts, gaps[:, order], reverse, inputs)
    paths = jnp.concatenate([starts[:, None], walked.states], axis=1)[:, order]
    finite = jnp.isfinite(paths).all((1, 2))
    walked = walked._replace(substeps=walked.substeps[order])
    return jnp.where(finite[:, None, None], paths, jnp.nan), finite, walked


def _status(row_status: Array, finite: Array) -> Array:
    status = jnp.where(finite, Status.OK.value, Status.NOT_FINITE.value).astype(jnp.int32)
    return jnp.where(row_status == Status.OK.value, status, row_status)


@compiled
def _blurred(model: Model, starts: Array, ends: Array, horizons: Array) -> Bool[Array, " rows"]:
    return jax.vmap(functools.partial(is_blurred, vector_at(model, None)))(starts, ends, horizons)


def _draw(
    key: PRNGKeyArray,
    model: Model,
    starts: Float[Array, "rows dim"],
    gaps: Float[Array, "#rows gaps"],
    rule: Rule,
    num_samples: int,
    reverse: bool,
    inputs: Inputs | None,
) -> tuple[Float[Array, "rows samples times dim"], _Notes]:
    row_status = _row_status(*detached((model, starts, gaps, reverse, inputs)))
    starts = jnp.where(row_status[:, None] == Status.OK.value, starts, jnp.nan)
    key, total, count = standard_key(key), len(starts) * num_samples, gaps.shape[1]
    block = min(total, _lanes(starts, count))

    def draw_block(index: Array, carry: tuple) -> tuple:
        first = jnp.minimum(index * block, total - block)  # the last block overlaps the one before
        rows = (first + jnp.arange(block)) // num_samples
        own, given = (gaps[rows], inputs_at(inputs, rows)) if len(gaps) > 1 else (gaps, inputs)
        *parts, walked = _paths_from(
            fold_in(key, index), model, rule, starts[rows], own, reverse, given
        )
        parts += [walked.doubt, walked.kinked]
        return (
            tuple(
                lax.dynamic_update_slice_in_dim(whole, part, first, 0)
                for whole, part in zip(carry[0], parts, strict=True)
            ),
            jnp.maximum(carry[1], walked.substeps),
            jnp.maximum(carry[2], walked.turns),
        )

    paths, flags = (
        jnp.zeros((total, count + 1, starts.shape[1]), starts.dtype),
        jnp.zeros(total, bool),
    )
    empty = (
        (paths, flags, flags.astype(starts.dtype), flags),
        jnp.zeros(count, jnp.int32),
        jnp.int32(0),
    )
    parts, substeps, turns = lax.fori_loop(0, -(-total // block), draw_block, empty)
    paths, finite, doubt, kinked = (
        part.reshape(-1, num_samples, *part.shape[1:]) for part in parts
    )
    status, horizons = (
        _status(row_status[:, None], finite),
        jnp.broadcast_to(gaps.sum(1), len(starts)),
    )
    last, ends = _typical(model, gaps, inputs, -1), paths[:, :, 0 if reverse else -1]
    blurred = _blurred(*detached((last, starts, ends, horizons)))
    notes = _Notes(status, substeps, doubt.mean(1) > 1, blurred, kinked.mean(1) > _KINKED, turns)
    return with_nan_derivative(paths, notes.kinked[:, None, None, None]), notes


@functools.partial(compiled, rejects=True)
def draw_paths(
    key: PRNGKeyArray,
    model: Model,
    start: Float[Array, "*batch_and_point"],
    gaps: Float[Array, "#rows gaps"],
    rule: Rule,
    num_samples: int,
    reverse: bool,
    inputs: Inputs | None = None,
) -> tuple[Float[Array, "*batch samples times"], _Notes]:
    """Paths from each start, over gaps that are common to all or are its own, as `inputs` are."""
    point = start.shape[-1:] if isinstance(model, VectorDiffusion) else ()
    batch, starts = start.shape[: start.ndim - len(point)], start.reshape(-1, *point or (1,))
    arguments = key, model, starts, gaps, rule, num_samples, reverse, inputs
    fixed_length = rule.substeps or rule.turns or not rule.watches_jumps
    paths, notes = _draw(*arguments) if fixed_length else through_jacobian(_draw, *arguments)
    return paths.reshape(*batch, num_samples, -1, *point), notes._replace(
        status=notes.status.reshape(*batch, -1),
        coarse=notes.coarse.reshape(batch),
        blurred=notes.blurred.reshape(batch),
    )


def _fed_block(
    common: tuple[Model, Array, Rule, bool, Inputs | None], words: Array, starts: Array
) -> tuple[Array, Any, Array]:
    model, gaps, rule, reverse, inputs = common
    row_status = _row_status(model, starts, gaps, reverse, inputs)
    starts = jnp.where(row_status[:, None] == Status.OK.value, starts, jnp.nan)
    paths, finite, walked = _paths_from(key_from(words), model, rule, starts, gaps, reverse, inputs)
    notes = _status(row_status, finite), walked.doubt, paths[:, 0 if reverse else -1]
    paths = paths[:, None] if isinstance(model, VectorDiffusion) else paths[:, None, :, 0]
    return paths, notes, walked.substeps


_long_block, _brief_block = compiled(_fed_block, rejects=True), compiled(_fed_block, brief=True)


def _draw_fed(
    key: PRNGKeyArray,
    model: Model,
    start: Any,
    gaps: Any,
    rule: Rule,
    count: int,
    reverse: bool,
    inputs: Inputs | None,
) -> tuple[Array, _Notes]:
    """`draw_paths` for concrete arguments and common gaps."""
    point = start.shape[-1:] if isinstance(model, VectorDiffusion) else ()
    batch, starts = start.shape[: start.ndim - len(point)], start.reshape(-1, *point or (1,))
    shape, common = (batch, count, (gaps.size + 1, *point)), (model, gaps, rule, reverse, inputs)
    is_brief = len(starts) * count <= FEW and gaps.size <= _SHORT_SERIES
    paths, (status, doubt, ends), substeps = fed_paths(
        key,
        _brief_block if is_brief else _long_block,
        common,
        starts,
        shape,
        lambda: _lanes(starts, gaps.size),
    )
    examine, horizons = (
        bound(_blurred, _typical(model, gaps, inputs, -1)),
        np.full(len(starts), gaps.sum()),
    )
    rows = starts, ends[:, np.arange(EXAMINED) % count], horizons
    size = sized_up(_ROWS_IN_A_BLOCK, len(starts))
    blurred = in_blocks(lambda _, block: examine(*block), rows, size).reshape(batch)
    coarse, none = (doubt.mean(1) > 1).reshape(batch), np.zeros(())
    notes: Any = status.reshape(*batch, -1), substeps, coarse, blurred, none, none
    return paths, _Notes(*notes)


def doubts_of(rule: Rule, coarse: Array, blurred: Array, dtype: Any) -> list[Doubt]:
    """Each with the remedy that works for this rule and this precision."""
    shorter = (
        "Raise substeps, or leave it out so that each path chooses its own steps."
        if rule.substeps
        else "The paths need more steps than one gap allows. Ask for more times, closer together."
    )
    wider = 'Use float64, with jax.config.update("jax_enable_x64", True), or write'
    finer = f"{wider if dtype == np.float32 else 'Write'} the model for the offset from its level."
    return [
        Doubt(coarse, "The time step is too coarse", shorter),
        Doubt(blurred, f"The rounding of {dtype} is not small beside the spread", finer),
    ]


def step_paths(
    rule: Rule,
    key: PRNGKeyArray,
    model: Model,
    start: Float[Array, "*batch_and_point"],
    gaps: Float[Array, " gaps"],
    num_samples: int,
    reverse: bool,
    inputs: Inputs | None = None,
) -> tuple[Drawn, list[Doubt]]:
    """The paths, their statuses and their diagnostics. Raises for a concrete start that is bad."""
    if reverse and isinstance(model, VectorDiffusion):
        require(model, "log_stationary", "Time reversal")
    point = start.shape[-1:] if isinstance(model, VectorDiffusion) else (1,)
    near = namespace(start).broadcast_to(start.reshape(-1, *point)[:1], (len(gaps), *point))
    rule = rule._replace(room=room_for(model, inputs, near, gaps))
    arguments, inputs = (key, model, start, gaps[None]), inputs_at(inputs, None)
    varied = sum(leaf.size for leaf in jax.tree.leaves((arguments[1:], inputs)) if is_traced(leaf))
    rule = rule._replace(watches_jumps=varied > 0)
    readable = not (is_traced(detached((arguments, inputs))) or inside_jit())
    if readable and varied > MOST_DIRECTIONS and rule.substeps is None:
        # Reverse mode needs a loop of known length, which a first run finds.
        turns = draw_paths(*detached((*arguments, rule, num_samples, reverse, inputs)))[1].turns
        rule = rule._replace(turns=power_of_two_above(int(turns)))
    draw = _draw_fed if readable and not is_traced(arguments, inputs) else draw_paths
    paths, notes = draw(*arguments, rule, num_samples, reverse, inputs)
    if readable:
        invalid = (np.asarray(notes.status) == Status.INVALID_INPUT).any(-1)
        if not isinstance(model, VectorDiffusion):
            check_starts(model, notes.status)
        elif invalid.any():
            raise irregular(
                _typical(*detached((model, gaps[None], inputs))),
                np.asarray(detached(start))[invalid][0],
            )
        if varied and np.any(notes.kinked):
            raise ValueError(NO_DERIVATIVE)
    status, stats = notes.status, PathStats(notes.substeps, notes.coarse | notes.blurred)
    if draw is _draw_fed:
        status, stats = jax.device_put((status, stats))
    return (paths, status, stats), doubts_of(rule, notes.coarse, notes.blurred, paths.dtype)
