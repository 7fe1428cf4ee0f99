"""Guided proposals in d dimensions: the model's own steps, with their driving noise steered.

A guide has one route, or several slots that each hold one. A proposal follows that of one slot,
and is weighted against the even mixture of all.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.vector.lamperti_steps import LampertiSteps
from jaxbridge.bridges.vector.particles import filtered
from jaxbridge.bridges.vector.problem import VectorInterval, lamperti_scale
from jaxbridge.bridges.vector.routes import (
    Mode,
    Route,
    Run,
    Steps,
    direct_mode,
    free_states,
    guided_step,
    linearised,
)
from jaxbridge.bridges.vector.splitting import Points, Splitting, Tick, step_shares
from jaxbridge.core.loops import Normals, noisy_scan
from jaxbridge.core.modules import Plain
from jaxbridge.core.noise import Stream
from jaxbridge.lamperti.clock import ChangingLamperti
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.inhomogeneous import Model, example_of, vector_at
from jaxbridge.models.matrices import (
    Matrix,
    State,
    apply,
    dot,
    entrywise,
    inverse,
    lean_scan,
    small_scan,
)
from jaxbridge.models.reach import passed_on
from jaxbridge.models.timeline import moved_to
from jaxbridge.models.vector import has_constant_noise, is_linear, is_unbounded
from jaxbridge.numerics.partition import Mesh

Slot = Int[Array, ""] | int


class Stepper(Plain):
    """A model, with whatever the steps of all its intervals share."""

    model: Model
    scale: ChangingLamperti | None
    is_plain: bool = eqx.field(static=True)  # its noise is constant, on the whole space
    is_linear: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, rows: VectorInterval) -> Self:
        example = vector_at(model, example_of(rows.inputs))
        state = rows.start[0].ravel()
        plain = has_constant_noise(example, state) and is_unbounded(model)
        return cls(model, lamperti_scale(model, rows), plain, plain and is_linear(example, state))

    def shares(self, num_steps: int, for_inference: bool) -> np.ndarray:
        return step_shares(num_steps, graded=for_inference and not self.is_plain)

    def steps(
        self, interval: VectorInterval, shares: np.ndarray, slack: Matrix, mesh: Mesh | None
    ) -> Steps:
        if self.scale is None:
            return Splitting.of(self.model, interval, shares, slack, mesh)
        return LampertiSteps.of(self.scale, interval, shares)


def _in_slot(routes: Route, slot: Slot) -> Route:
    """Of one step's routes."""
    return Route._make(column[0 if len(column) == 1 else slot] for column in routes)


def follow(steps: Steps, routes: Route, slot: Slot, fresh: Points | Normals) -> tuple[Run, Scalar]:
    """A path along the route in one slot, and its log weight against that route alone."""

    def advance(carry: tuple[State, Scalar], own: State, inputs: tuple) -> tuple[tuple, Run]:
        x, ratio, run = guided_step(steps, _in_slot(inputs[0], slot), inputs[1], carry[0], own)
        return (x, carry[1] + ratio), run

    first, inputs = (steps.first, jnp.zeros((), steps.first.dtype)), (routes, steps.ticks)
    weight = len(steps.first) * (1 if steps.has_constant_noise else 4)
    if isinstance(fresh, Normals):
        (x, total), run = small_scan(noisy_scan, advance, first, fresh, inputs, weight=weight)
    else:
        (x, total), run = small_scan(
            lean_scan,
            lambda carry, own: advance(carry, *own),
            first,
            (fresh, inputs),
            weight=weight,
        )
    return run, total + steps.log_last_step(x)


def _fresh(steps: Steps, route: Route, x: State, normals: State, tick: Any) -> State:
    """The standard normals with which the route would have proposed this step."""
    return route.fresh_behind(route.offset(steps, x, tick), normals)


def log_proposals(steps: Steps, routes: Route, run: Run) -> Float[Array, " slots"]:
    """The log density of the path's normals under each slot, up to a common constant."""

    def of_step(route: Route, x: State, normals: State, tick: Any) -> Scalar:
        fresh = _fresh(steps, route, x, normals, tick)
        return -dot(fresh, fresh) / 2 - route.log_spread

    @jax.checkpoint
    def under(route: Route) -> Scalar:
        return jax.vmap(entrywise(of_step, len(steps.first)))(route, *run[:2], steps.ticks).sum()

    densities = lax.map(under, jax.tree.map(lambda column: column.swapaxes(0, 1), routes))
    return jnp.where(jnp.isnan(densities), -jnp.inf, densities)


def _log_responsibility(steps: Steps, routes: Route, slot: Slot, run: Run) -> Scalar:
    """Turns a weight against one slot into that against the mixture."""
    if (count := routes.centre.shape[1]) == 1:
        return jnp.zeros((), run.normals.dtype)
    densities = log_proposals(steps, routes, run)
    return densities[slot] - jax.nn.logsumexp(densities) + math.log(count)


def is_out_of_reach(steps: Steps, mode: Mode) -> Bool[Array, ""]:
    """Whether the best path still leans on the slack of the last step, as it should hardly do."""
    if not isinstance(steps, Splitting):
        return jnp.array(False)
    target, root = steps.aim()
    force = apply(inverse(root).T, apply(inverse(root), target - mode.states[-1]))
    return dot(force, apply(steps.slack, force)) / 2 > 5 + mode.cost * (0.1 + 1 / len(mode.states))


class VectorGuide(eqx.Module):
    """The proposal for one interval. Its weights are unbiased under any model, not just its own.

    A guide `for_inference` may have uneven steps, and draws the model's normals in place of points.
    """

    interval: VectorInterval
    routes: Route  # steps, then slots
    slack: Matrix
    unreachable: Bool[Array, ""]
    several: Bool[Array, ""]  # its slots differ
    doubt: Scalar  # the variance of the log mean weight that routes it may have missed add
    mesh: Mesh | None  # of an interval with a partition
    outputs: Int[Array, " times"] | None  # the nodes of that at which a path is wanted
    for_inference: bool = eqx.field(static=True, default=False)

    @classmethod
    def fit(
        cls,
        stepper: Stepper,
        interval: VectorInterval,
        num_steps: int,
        for_inference: bool = False,
        num_outputs: int = 1,
    ) -> Self:
        """With the one route that is found from the chord."""
        shares, mesh, outputs = stepper.shares(num_steps, for_inference), None, None
        if (partition := interval.partition) is not None and for_inference:
            nodes = np.append(0, np.cumsum(shares))[:: 2 - num_steps % 2]  # those of both grids
            mesh = Mesh.over(partition, interval.duration, len(nodes) - 1, nodes)
        elif partition is not None:
            mesh, outputs = Mesh.with_outputs(partition, interval.duration, num_outputs, num_steps)
        slack = _slack(stepper, interval, shares, mesh)
        mode = direct_mode(steps := stepper.steps(interval, shares, slack, mesh), stepper.is_linear)
        routes = jax.tree.map(lambda column: column[:, None], mode.route)
        unreachable, no = interval.singular & is_out_of_reach(steps, mode), jnp.array(False)
        return cls(
            interval,
            routes,
            slack,
            unreachable,
            no,
            jnp.zeros_like(mode.cost),
            mesh,
            outputs,
            for_inference,
        )

    @property
    def num_steps(self) -> int:
        return self.routes.centre.shape[-3] + 1

    @property
    def num_slots(self) -> int:
        return self.routes.centre.shape[-2]

    def steps(self, stepper: Stepper) -> Steps:
        shares, mesh = stepper.shares(self.num_steps, self.for_inference), self.mesh
        row: Any = self.interval
        if mesh is not None and self.for_inference:  # another model may switch at other times
            moved = moved_to(
                row.partition, stepper.model, row.inputs, row.start.ravel(), row.duration
            )
            mesh = mesh.moved(moved.edges(row.duration))
        return stepper.steps(row, shares, self.slack, mesh)

    def halved(self, stepper: Stepper) -> Self:
        """The same routes on a grid of half as many steps."""
        shares = stepper.shares(self.num_steps // 2, self.for_inference)
        slack = _slack(stepper, self.interval, shares, self.mesh)
        steps, fine = stepper.steps(self.interval, shares, slack, self.mesh), self.steps(stepper)

        def coarsened(route: Route) -> Route:
            run = follow(fine, jax.tree.map(lambda x: x[:, None], route), 0, 0 * route.push)[0]
            states = jnp.concatenate([steps.first[None], run.points[2::2]])
            normals = self.paired(stepper, jnp.pad(run.normals, ((0, 1), (0, 0))))[:-1]
            own, free = linearised(steps, states, normals), (route.gain[1::2] == 0).all((1, 2))
            return unsteered(own, free)

        routes = jax.vmap(coarsened, 1, 1)(self.routes)
        return dataclasses.replace(self, routes=routes, slack=slack)

    def paired(self, stepper: Stepper, normals: Points) -> Points:
        """The normals of the halved grid that belong to the same Wiener process."""
        pairs = stepper.shares(self.num_steps, self.for_inference).reshape(-1, 2)
        weights = np.sqrt(pairs / pairs.sum(1, keepdims=True)).astype(normals.dtype)
        return weights[:, :1] * normals[::2] + weights[:, 1:] * normals[1::2]

    def under(self, stepper: Stepper) -> tuple[Steps, Route]:
        """The steps of another model, and the routes made to suit its noise."""
        steps = self.steps(stepper)
        each = jax.vmap(lambda route, tick: route.under(steps, tick), (0, None))
        return steps, jax.vmap(each)(self.routes, steps.ticks)

    def log_density(
        self, stepper: Stepper, fresh: Points, slot: Slot = 0, several: Array | bool = True
    ) -> Scalar:
        """The log of a weight whose mean over normals and slots is the transition density.

        `several` may say that this guide's slots are all alike.
        """
        steps, routes = self.under(stepper)
        run, weight = follow(steps, routes, slot, fresh)
        share = functools.partial(_log_responsibility, steps, routes, slot)
        if several is True or self.num_slots == 1:
            return weight + share(run)
        return weight + lax.cond(several, jax.checkpoint(share), lambda _: 0 * steps.first[0], run)

    def fresh_behind(
        self, stepper: Stepper, normals: Points, states: Points | None = None
    ) -> Points:
        """What the first slot would need to give the model these normals."""
        steps, routes = self.under(stepper)
        if states is None:
            states = free_states(steps, normals)[:-1]
        route = jax.tree.map(lambda column: column[:, 0], routes)
        return jax.vmap(functools.partial(_fresh, steps))(route, states, normals, steps.ticks)

    def behind(self, stepper: Stepper, path: Points) -> tuple[Points, Points]:
        """The states and the model's normals behind a path. The noise must be invertible."""
        steps = self.steps(stepper)
        assert isinstance(steps, Splitting)
        states, landings = steps.around(path.reshape(len(path), -1))
        return states, jax.vmap(steps.normals_between)(states[:-1], landings, steps.ticks)

    def log_weight(self, stepper: Stepper, path: Points) -> Scalar:
        """The weight that `draw` would give this path."""
        steps, (states, normals) = self.steps(stepper), self.behind(stepper, path)
        densities = log_proposals(steps, self.routes, Run(states[:-1], normals, path, path))
        mixture = jax.nn.logsumexp(densities) - math.log(self.num_slots)
        return steps.log_last_step(states[-1]) - jnp.sum(normals**2) / 2 - mixture

    def drawn(self, run: Run) -> Array:
        start, end = (x.reshape(1, -1) for x in self.interval[:2])
        parts = (
            [run.normals, 0 * start, 0 * end] if self.for_inference else [start, run.points, end]
        )
        path = jnp.concatenate(parts).reshape(-1, *self.interval.start.shape)
        if self.outputs is None:
            return path
        # The driver keeps evenly spaced entries, so the points that are wanted go there.
        return path[
            jnp.repeat(self.outputs, self.num_steps // (len(self.outputs) - 1))[: len(path)]
        ]

    def _slot(self, uniform: Callable[[], Scalar]) -> Slot:
        return 0 if self.num_slots == 1 else (uniform() * self.num_slots).astype(jnp.int32)

    def draw(self, stepper: Stepper, stream: Stream) -> tuple[Array, Scalar]:
        """A path and its log weight."""
        steps, dtype = self.steps(stepper), self.slack.dtype
        slot = self._slot(lambda: stream.uniforms(1, dtype)[0])
        fresh = Normals(stream, self.num_steps - 1, dtype, steps.first.shape)
        run, weight = follow(steps, self.routes, slot, fresh)
        return self.drawn(run), weight + _log_responsibility(steps, self.routes, slot, run)

    def draw_by_particles(
        self, stepper: Stepper, stream: Stream, count: int
    ) -> tuple[Array, Scalar]:
        """One path of a particle filter along one route, weighted by its estimate of the mean."""
        steps = self.steps(stepper)
        slot = self._slot(lambda: stream.uniforms(1, self.slack.dtype)[0])
        route_of = functools.partial(_in_slot, slot=slot)
        run, level = filtered(steps, self.routes, route_of, stream, count)
        return self.drawn(run), level + _log_responsibility(steps, self.routes, slot, run)


def _slack(
    stepper: Stepper, interval: VectorInterval, shares: np.ndarray, mesh: Mesh | None
) -> Matrix:
    step = Tick.grid(interval.duration, shares, 1, mesh).length[-1]
    model = vector_at(stepper.model, interval.inputs, interval.duration - step / 2)
    return passed_on(model, interval.end.ravel(), step)


def unsteered(route: Route, free: Bool[Array, " steps"]) -> Route:
    """The route with the model's own noise in these steps."""
    identity = jnp.eye(route.push.shape[1], dtype=route.push.dtype)[None]
    plain = route._replace(spread=identity, sharpness=identity)._asdict()
    plain |= dict.fromkeys(("push", "gain", "log_spread", "information", "evidence"), 0)

    def chosen(own: Array, other: Any) -> Array:
        return jnp.where(free.reshape(-1, *[1] * (own.ndim - 1)), other, own)

    return Route._make(map(chosen, route, plain.values()))
