"""From checked arguments to a `Problem`: in NumPy outside jit, and else in one program."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.bridges.diagnosis import Diagnosis, diagnose, linear_diagnosis
from jaxbridge.bridges.problem.types import Interval, Problem
from jaxbridge.core.checks import (
    detached,
    first_index,
)
from jaxbridge.core.compiling import bound, can_read, compiled, is_traced, namespace, to_host
from jaxbridge.core.feeding import side_by_side
from jaxbridge.core.placement import placed, size_of
from jaxbridge.lamperti.barriers import longest_safe_step
from jaxbridge.lamperti.bijector import Bijector, Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion, is_regular_at
from jaxbridge.lamperti.probing import ProbedDiffusion
from jaxbridge.lamperti.smoothness import ROUGH_NOISE
from jaxbridge.lamperti.stationary import StationaryLaw
from jaxbridge.lamperti.stiffness import stationary_probes
from jaxbridge.models.diffusion import (
    Diffusion,
    coefficients,
    parameters_valid,
)
from jaxbridge.models.vector import is_affine

_PROBES_FOR_A_ROW = 32


def build_problem(
    model: Diffusion,
    start: Any,
    end: Any,
    duration: Any,
    stop_at_failure: bool = False,
    *,
    linear: bool = False,
) -> Problem:
    """The problem for arguments from `check_intervals`. It still needs `on_grid`.

    A `linear` one serves only samplers that take no time steps.
    """
    arguments = model, start, end, duration, np.asarray(stop_at_failure), linear
    problem = _derive_on_host(*arguments) if can_read(arguments) else _derive(*arguments)
    if (
        not is_traced(problem.rows.valid, start, end)
        and not (valid := np.asarray(problem.rows.valid)).all()
    ):
        index = first_index(~valid.reshape(problem.batch_shape))
        ends = [np.broadcast_to(value, problem.batch_shape)[index] for value in (start, end)]
        raise irregular(model, ends)
    return dataclasses.replace(problem, transformed=problem.transformed.pruned())


def irregular(model: Diffusion, ends: Any) -> ValueError:
    values = [coefficients(model, jnp.asarray(x)) for x in ends]
    if np.isfinite(values).all() and all(noise > 0 for _, noise in values):
        return ValueError(f"The diffusion of {type(model).__name__} {ROUGH_NOISE}")
    return ValueError(
        f"{type(model).__name__} must have a finite drift and a positive diffusion, but "
        + " and ".join(
            f"at {x:g} they are {drift:g} and {noise:g}"
            for x, (drift, noise) in zip(ends, values, strict=True)
        )
        + ". Check the parameters and the domain."
    )


class _Tables(NamedTuple):
    """What follows from the model and the range of the data, however many rows there are."""

    transformed: LampertiDiffusion
    law: Any
    bulk: Any  # states spread over the stationary law
    safe_step: Float[Array, ""]


def _extent(bijector: Bijector, states: Any, duration: Any) -> Float[Array, "5"]:
    xp = namespace(states)
    centre = bijector.to_line(states).mean()
    return xp.stack([centre, states.min(), states.max(), duration.min(), duration.max()])


def _window(model: Diffusion, extent: Float[Array, "5"]) -> Window:
    return Window.centred(detached(model), extent[0], extent[3])


def _transformed(model: Diffusion, extent: Float[Array, "5"]) -> LampertiDiffusion:
    return LampertiDiffusion.of(model, _window(model, extent))


def _landscape(model: Diffusion, extent: Float[Array, "5"]) -> tuple[Any, Any, Float[Array, ""]]:
    """The fields of `_Tables` that only samplers with time steps need."""
    still, safe = detached(model), jnp.full((), jnp.inf, extent.dtype)
    if not is_affine(lambda x: coefficients(still, x[0])[0][None], extent[:1]):
        safe = longest_safe_step(still, extent[1:3], extent[4])
    law = StationaryLaw.of(still, _window(model, extent))
    return law, stationary_probes(law), safe


def _no_landscape(dtype: np.dtype) -> tuple[None, None, Any]:
    return None, None, np.full((), np.inf, dtype)


_transformed_of = compiled(_transformed, brief=True)
_landscape_of = compiled(_landscape, brief=True)


def _tabulate_on_host(
    model: Diffusion, extent: Any, states: Any, linear: bool
) -> tuple[_Tables, ProbedDiffusion, Any]:
    """The tables, their unit for use in NumPy, and the states on its scale."""

    def scale() -> tuple[LampertiDiffusion, ProbedDiffusion, Any]:
        transformed = bound(_transformed_of, model)(extent)
        transformed = dataclasses.replace(
            transformed, model=model, boundaries=to_host(transformed.boundaries)
        ).pruned()
        probed = ProbedDiffusion.around(transformed)
        return transformed, probed, probed.to_lamperti(states)

    if linear:
        rest, (transformed, probed, ends) = _no_landscape(extent.dtype), scale()
    elif (landscape := bound(_landscape_of, model)).is_new(extent):
        rest, (transformed, probed, ends) = side_by_side(lambda: landscape(extent), scale)
    else:
        rest, (transformed, probed, ends) = landscape(extent), scale()
    return _Tables(transformed, rest[0], rest[1], to_host(rest[2])), probed, ends


def _diagnose(
    transformed: LampertiDiffusion, tables: _Tables, states: Any, ends: Any, duration: Any
) -> Diagnosis:
    if tables.bulk is None:
        return linear_diagnosis(transformed, ends, duration)
    xp, bulk = namespace(ends), tables.bulk if is_traced(ends) else to_host(tables.bulk)
    return diagnose(
        transformed,
        xp.where(xp.isnan(bulk), np.nan, transformed.to_lamperti(bulk)),
        states,
        ends,
        duration,
    )


def _assemble(
    tables: _Tables, found: Diagnosis, intervals: tuple[Any, ...], valid: Any, stop: Any, shape: Any
) -> Problem:
    rows = Interval(*intervals, *found[:2], valid & found.smooth, *found.demands)  # type: ignore[call-arg]
    transformed, jumps = tables.transformed.with_plain(found.plain), found.jumps_inside
    flaws = jumps | found.pushes, found.rough_boundary, jumps
    return Problem(rows, stop, shape, transformed, tables.law, *flaws, tables.safe_step)


@placed(lambda start, end, duration: size_of(start, end, duration) * _PROBES_FOR_A_ROW)
def _derive_on_host(
    model: Diffusion, start: Any, end: Any, duration: Any, stop: Any, linear: bool
) -> Problem:
    """`_derive` in NumPy, with three small programs that serve any number of rows."""
    start, end, duration = np.broadcast_arrays(start, end, duration)
    states, duration = np.stack([start.ravel(), end.ravel()]), duration.flatten()
    with np.errstate(all="ignore"):
        extent = _extent(to_host(Bijector.of(model, states.dtype)), states, duration)
        tables, probed, ends = _tabulate_on_host(model, extent, states, linear)
        if not (valid := np.isfinite(ends).all(0)).all():
            # One bad state can spoil the tables for all, so the model itself must name it.
            regular = np.asarray(is_regular_at(model, jnp.asarray(states))).all(0)
            raise irregular(model, states[:, np.argmin(valid if regular.all() else regular)])
        found = _diagnose(probed, tables, states, ends, duration)
    return _assemble(tables, found, (*states, *ends, duration), valid, stop, start.shape)


@compiled
def _derive(
    model: Diffusion, start: Array, end: Array, duration: Array, stop: Any, linear: bool
) -> Problem:
    start, end, duration = jnp.broadcast_arrays(start, end, duration)
    states, duration = jnp.stack([start.ravel(), end.ravel()]), duration.ravel()
    valid = is_regular_at(model, states).all(axis=0)
    valid &= (duration > 0) & jnp.isfinite(duration) & parameters_valid(model)
    # A bad row borrows the values of a good one, so that it cannot disturb the others.
    stand_in = jnp.where(valid, jnp.arange(valid.size), jnp.argmax(valid))
    states, duration = states[:, stand_in], duration[stand_in]
    extent = detached(_extent(Bijector.of(model, states.dtype), states, duration))
    rest = _no_landscape(extent.dtype) if linear else _landscape(model, extent)
    tables = _Tables(_transformed(model, extent), *rest)
    ends = tables.transformed.to_lamperti(states)
    found = _diagnose(*detached((tables.transformed, tables, states, ends, duration)))
    return _assemble(tables, found, (*states, *ends, duration), valid, stop, start.shape)
