"""The data as a row of knots joined by links, which every kind of observation shares."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import TARGET_STEP, Problem
from jaxbridge.core.checks import working_dtype
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Diffusion, check_model
from jaxbridge.models.measurement import Integrated, Measured, process_of
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.smoothing.resolution import MOST_STEPS, GridError

Model = Diffusion | Measured


class KnotLayout(eqx.Module):
    """Subjects lie end to end, and the link between two of them is not `joined`."""

    values: Float[Array, " observed"]  # one for each knot, or for integrals one for each link
    durations: Float[Array, " links"]
    joined: Bool[Array, " links"]
    ends: Int[Array, "2 subjects"]  # the first and the last knots
    data_links: Int[Array, " intervals"]  # the link of each interval of the data
    anchors: Float[Array, " knots"]  # states about which the model is linearised
    spreads: Float[Array, " links"]  # how far paths stray from them, on the Lamperti scale
    window: Window
    plain: tuple[Array, ...]  # of the boundaries
    grid_error: GridError  # of one step
    kind: Literal["exact", "points", "integrals"] = eqx.field(static=True)
    sides: tuple[int, ...] = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)

    def transformed(self, model: Model) -> LampertiDiffusion:
        return LampertiDiffusion.of(process_of(model), self.window, self.sides).with_plain(
            self.plain
        )


def check_model_and_data(model: Model, data: Observations) -> None:
    """Raises for either. A value with a measurement error may lie outside the domain."""
    process = process_of(model)
    check_model(process)
    domain = Diffusion.domain if isinstance(model, Measured) else process.domain
    check_data(data, domain, type(process).__name__)


def levels_of(kind: type, data: Observations) -> np.ndarray:
    """The values in the units of the state: an integral is divided by the time that it covers."""
    spans = np.ones(len(data))
    if issubclass(kind, Integrated):
        spans[data.start_rows] = data.durations
        spans[data.end_rows] = data.durations
    return (np.asarray(data.values).T / spans).T


def first_anchors(process: Diffusion | type[Diffusion], levels: np.ndarray) -> np.ndarray:
    """Noisy levels, moved into the domain and towards their median."""
    lower, upper = (float(bound) for bound in process.domain)
    inside = levels[(levels > lower) & (levels < upper)]
    if 2 * len(inside) < len(levels):
        raise ValueError(
            f"Most values lie outside the domain ({lower:g}, {upper:g}) of the model, "
            "which measurement error cannot explain."
        )
    return 0.9 * np.clip(levels, inside.min(), inside.max()) + 0.1 * np.median(inside)


def diagnose(model: Model, anchors: Any, durations: Any, joined: Any) -> Problem:
    """The links as bridges between the anchors, which tells how stiff they are."""
    ends = jnp.where(joined, anchors[1:], anchors[:-1])
    return build_problem(*check_intervals(process_of(model), anchors[:-1], ends, durations))


def suits_blocks(model: Any, data: Observations) -> bool:
    """Whether these are whole, noisy data of a scalar process that starts out stationary."""
    process = process_of(model)
    is_plain = isinstance(process, Diffusion) and not is_inhomogeneous(process)
    is_stationary = is_plain and not callable(getattr(process, "initial", None))
    return isinstance(model, Measured) and is_stationary and not getattr(data, "_has_missing", True)


def reaches_a_bound(model: Any, data: Observations) -> bool:
    """Whether blocks suit the data, and paths near those can touch a bound of the domain.

    Where paths linger at it, the blocks go wrong unseen. Particles then serve, since they warn.
    """
    if not suits_blocks(model, data) or np.isinf(np.asarray(model.process.domain, float)).all():
        return False
    check_model_and_data(model, data)
    anchors = first_anchors(model.process, levels_of(type(model), data)).astype(
        working_dtype(model)
    )
    ends = anchors[data.start_rows], anchors[data.end_rows]
    problem = build_problem(*check_intervals(model.process, *ends, data.durations))
    touches, lingers = (np.any(problem.near_boundary_below(index)) for index in (0, -0.505))
    return bool(touches and not lingers)


def steps_for(problem: Problem, fewest: float) -> int:
    """Ten steps to a relaxation time, and more beside a boundary."""
    needed = float(np.max(problem.rows.relaxations)) / TARGET_STEP
    fewest = max(fewest, 16) if np.any(problem.rows.near_boundary) else fewest
    return min(power_of_two_above(max(needed, fewest)), MOST_STEPS)


def lay_out(model: Model, data: Observations, num_steps: int | None) -> KnotLayout:
    """The layout of checked data, on a grid of `num_steps` a link or as fine as the model needs."""
    if is_traced(model, data):
        raise ValueError(f"Paths of jb.{type(model).__name__} data are laid out outside jit.")
    order = np.argsort(data._subject_codes, kind="stable")
    times, values = data.times[order], np.asarray(data.values)[order]
    first = np.diff(data._subject_codes[order], prepend=-1) != 0
    levels, kind = values, "points" if isinstance(model, Measured) else "exact"
    is_datum = np.ones(len(times), bool)
    if isinstance(model, Integrated):
        starts = np.flatnonzero(first)
        if (alone := np.append(first, True)[starts + 1]).any():
            raise ValueError(
                f"The integral at {data.locate(order[starts[alone][0]])} is its subject's only "
                "one, so the time that it covers is unknown."
            )
        times = np.insert(times, starts, 2 * times[starts] - times[starts + 1])
        first = np.insert(np.zeros_like(first), starts, True)
        kind, is_datum, values = "integrals", ~first, np.insert(values, starts, 0)[1:]
    joined = ~first[1:]
    gaps = np.diff(times)
    durations = np.where(joined, gaps, gaps[joined].min())
    if kind == "integrals":
        sides = [
            np.pad(part, pad) for part in (values, durations * joined) for pad in ((1, 0), (0, 1))
        ]
        levels = (sides[0] + sides[1]) / (sides[2] + sides[3])
    process, dtype = process_of(model), working_dtype(model)
    anchors = (levels if kind == "exact" else first_anchors(process, levels)).astype(dtype)

    problem = diagnose(model, anchors, durations, joined)
    if problem.drift_jumps:
        raise ValueError(f"The drift of {type(process).__name__} must be continuous near the data.")
    if problem.rough_boundary and np.any(problem.rows.near_boundary):
        raise ValueError(
            f"The drift of this {type(process).__name__} pushes against a bound that paths near "
            "the data can reach, where imputed paths are biased. Keep to parameters for which the "
            "bound is out of reach, such as γ ≥ ½ in CKLS."
        )
    if kind != "exact" and not problem.law.exists:
        raise ValueError(
            f"jb.{type(model).__name__} starts each subject from the stationary law, and this "
            f"{type(process).__name__} has none."
        )
    spreads = np.sqrt(durations / np.maximum(np.asarray(problem.rows.relaxations), 2) / 2)
    error = GridError.of(problem)
    return KnotLayout(
        jnp.asarray(values, dtype),
        jnp.asarray(durations, dtype),
        jnp.asarray(joined),
        jnp.stack([np.flatnonzero(first), np.flatnonzero(np.roll(first, -1))]),
        jnp.asarray(np.flatnonzero(joined & is_datum[:-1])),
        jnp.asarray(anchors),
        jnp.asarray(spreads, dtype),
        Window.around(process, jnp.asarray(anchors), jnp.asarray(durations.min(), dtype)),
        problem.transformed.plain,
        GridError(*np.asarray(error)),
        kind,  # type: ignore[arg-type]
        problem.transformed.sides,
        num_steps or steps_for(problem, max(error.enough_steps, 4 if kind == "exact" else 8)),
    )
