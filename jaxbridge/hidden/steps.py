"""The time steps of a hidden state, as functions of standard normals.

A step *sets out* by the drift and *lands* by the noise, and the drift then *closes* the link. Those
of a linear model are exact, and any others have weak order 2. Where coordinates are seen exactly,
the last noise comes at the link's very end, so that the landing itself can be aimed at them.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.vector.splitting import flowed, kick, step_shares
from jaxbridge.core.checks import detached
from jaxbridge.core.each import at
from jaxbridge.core.modules import Plain
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.start import Normal, Stationary, conditioned, given_start, linear_start
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.models.affine import transition
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.forcing import GaussianStep, converged_step, gaussian_step
from jaxbridge.models.inhomogeneous import vector_at
from jaxbridge.models.matrices import Matrix, State, apply, dense, semidefinite_root
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import required_by
from jaxbridge.models.timeline import moved_to, partition_of
from jaxbridge.models.vector import (
    VectorDiffusion,
    confine,
    covariance_rate,
    drift_at,
    square_noise,
)
from jaxbridge.numerics.partition import Mesh, Partition

_STEPS_AT_ONCE = 512  # whose exact laws are worked out together
_NO_ERROR = 1e-7  # of the largest


class Grid(NamedTuple):
    """The steps of any link, in shares of it.

    A coarse grid has every other step idle, so that one program serves it and the fine one.
    """

    share: Float[Any, " steps"]
    since: Float[Any, " steps"]  # the start of the link, at the start of the step
    lead: Float[Any, " steps"]  # the drift that comes before its noise
    trail: Float[Any, ""]  # the drift that closes the link
    mixture: Float[Any, "steps 2"]  # of the fine grid's normals: this step's, and the one's before
    stride: Int[Any, ""]

    @classmethod
    def of(cls, view: View, num_steps: int, coarse: bool = False, even: bool = False) -> "Grid":
        pinned = view.is_pinned and not view.is_linear
        share = step_shares(num_steps, pinned and not (even or view.has_constant_noise))
        mixture = np.stack([np.ones(num_steps), np.zeros(num_steps)], 1)
        if coarse:
            pairs = share.reshape(-1, 2)
            mixture[1::2] = np.sqrt(pairs[:, ::-1] / pairs.sum(1, keepdims=True))
            share = (pairs.sum(1, keepdims=True) * [0, 1]).ravel()
        since = np.cumsum(share) - share
        noises = np.maximum.accumulate(np.where(share > 0, since + share / 2, 0))
        noises[-1] = 1 if pinned else noises[-1]
        lead, trail = np.diff(noises, prepend=0), np.asarray(1 - noises[-1])
        return cls(share, since, lead, trail, mixture, np.asarray(1 + coarse, np.int32))


class Tick(NamedTuple):
    """A step of a nonlinear model."""

    lead: Scalar
    lead_middle: Scalar  # since the start of the link
    middle: Scalar
    root: Scalar  # of the step's length
    signs: Float[Array, " signs"]  # see `kick`
    enters: Bool[Array, ""]  # it draws a subject's first state
    is_normal: Bool[Array, ""]  # given where it sets out to
    restarts: Bool[Array, ""]  # any integral
    earlier: Scalar | None  # the part of the lead that may lie before a break


class Leap(NamedTuple):
    """A step of a linear model."""

    flow: Matrix
    shift: State
    root: Matrix


class Stage(NamedTuple):
    """A link under one model and on one grid, or arrays of them."""

    link: Link
    ticks: Any  # one for each step
    trail: Scalar
    start: Normal
    outputs: Int[Array, " times"] | None  # the nodes at which a path is wanted, if they are uneven


class Stepper(Plain):
    """A model, with what all its steps share."""

    view: View
    model: Hidden
    stationary: Stationary | None = None
    log_constant: Scalar | float = 0.0  # of the stationary law

    @classmethod
    def of(cls, view: View, model: Hidden, links: Link, known: Stationary | None = None) -> Self:
        """With a `known` stand-in for a stationary law, all is smooth in the model."""
        if view.start != "stationary":
            return cls(view, model)
        process, like = process_of(model), jnp.zeros(view.size, links.duration.dtype)
        law = known or Stationary.near(process, like, links.duration.max())
        return cls(view, model, law, law.log_constant(process))

    def at(self, link: Link, elapsed: Scalar) -> VectorDiffusion:
        return vector_at(self.view.equation(self.model), link.before, elapsed)

    def _start(self, link: Link) -> Normal:
        view, process = self.view, process_of(self.model)
        zero = jnp.zeros(view.size, link.duration.dtype)
        if view.start == "initial":
            mean, root = given_start(process, view.size, link.own)
        elif view.start == "normal":
            mean, root = linear_start(process, zero)
        elif self.stationary is not None:
            mean, root = self.stationary.stand_in
        else:
            whole = link.seen.all() | ~link.is_first
            return Normal(jnp.where(whole, link.values.ravel(), jnp.nan), jnp.diag(zero))
        if view.is_pinned:
            mean, root = conditioned(Normal(mean, root), link.values.ravel(), link.seen.ravel())
        spare = view.width - view.size
        return Normal(jnp.pad(mean, (0, spare)), jnp.pad(root, (0, spare)))

    def cut(self, links: Link) -> Link:
        """With their partitions under this model. Those that they already have are only moved."""
        view, process = self.view, process_of(self.model)

        def of_link(link: Link) -> Partition:
            arguments = (
                process,
                link.before,
                jnp.ones(view.size, link.duration.dtype),
                link.duration,
            )
            if link.partition is not None:
                return moved_to(link.partition, *arguments)
            return partition_of(*arguments, view.room, at_start=view.is_gaussian)

        return links._replace(partition=jax.vmap(of_link)(links)) if view.room else links

    def _mesh(self, grid: Grid, known: Partition, link: Any) -> tuple[Mesh, Array | None]:
        """Each piece keeps the steps that it has in the `known` partition, as a guide needs."""
        count, duration = len(grid.share), link.duration
        if self.view.num_outputs > 1 and not self.view.is_linear:
            return Mesh.with_outputs(known, duration, self.view.num_outputs, count)
        nodes = jnp.append(grid.since[:: 2 - count % 2], 1)  # those of the coarse grid too
        mesh = Mesh.over(known, duration, len(nodes) - 1, nodes)
        return mesh.moved(link.partition.edges(duration)), None

    def _leaps(self, links: Link, grid: Grid, starts: Normal, meshes: Mesh | None) -> Leap:
        view, (count, num_steps) = self.view, (len(links.row), len(grid.share))
        zero, equation = jnp.zeros(view.width, links.duration.dtype), view.equation(self.model)

        def law(index: Array) -> GaussianStep:
            link, mesh = at((links, meshes), index // num_steps)
            first, share = (jnp.asarray(x)[index % num_steps] for x in grid[1::-1])
            since, length = link.duration * first, link.duration * share
            if mesh is not None:
                since, length = mesh.step(first, first + share)
            elif view.room:
                arguments = link.before.after(since), zero, length, jnp.ones_like(length)
                law, _, settled = converged_step(equation, *arguments, view.room)
                return law._replace(shift=jnp.where(settled, law.shift, jnp.nan))
            if view.changes_in_time:
                return gaussian_step(equation, link.before.after(since), zero, length, 1)
            own = self.at(link, since)
            slope = jax.jacfwd(lambda x: drift_at(own, x))(zero)
            step = transition(slope, covariance_rate(own, zero), length, "steps")
            return GaussianStep(
                step.flow, apply(step.integral, drift_at(own, zero)), step.covariance
            )

        chunks = -(-count * num_steps // _STEPS_AT_ONCE)
        indices = np.arange(chunks * -(-count * num_steps // chunks), dtype=np.int32)
        laws = lax.map(
            jax.checkpoint(jax.vmap(law, axis_name="steps"), prevent_cse=False),
            np.minimum(indices, count * num_steps - 1).reshape(chunks, -1),
        )
        flow, shift, covariance = (
            x.reshape(-1, *x.shape[2:])[: count * num_steps].reshape(count, -1, *x.shape[2:])
            for x in laws
        )
        places = np.arange(num_steps)[None, :, None, None]
        enters = links.is_first[:, None, None, None] & (places == num_steps - 1)
        restarts = links.follows_row[:, None, None, None] & (places == 0)
        restarts &= (np.arange(view.width) >= view.size)[None, None, None]
        return Leap(
            jnp.where(enters | restarts, 0, flow),
            jnp.where(enters[..., 0], starts.mean[:, None], shift),
            jnp.where(
                enters, starts.root[:, None], jax.vmap(jax.vmap(semidefinite_root))(covariance)
            ),
        )

    def _ticks(self, grid: Grid, link: Link, number: Array, mesh: Mesh | None) -> Tick:
        places, length = np.arange(len(grid.share), dtype=np.int32), link.duration
        # Walsh's functions of the number of the step, counted through all the links.
        numbers = (number * len(places) + places) // grid.stride
        bits = numbers[:, None] & np.append(np.arange(self.view.width), 1).astype(np.int32)[None]
        is_last = places == places[-1]
        lead, noises, earlier = length * grid.lead, length * jnp.cumsum(grid.lead), None
        middle = length * (grid.since + grid.share / 2)
        root = jnp.sqrt(lax.stop_gradient(length) * grid.share)
        if mesh is not None:
            since, steps = jax.vmap(mesh.step)(grid.since, grid.since + grid.share)
            lead = jnp.diff(noises := mesh.times(jnp.cumsum(grid.lead)), prepend=0)
            earlier, middle = jnp.where(steps > 0, since - (noises - lead), 0), since + steps / 2
            root = jnp.where(steps > 0, jnp.sqrt(jnp.where(steps > 0, steps, 1)), 0)
        return Tick(
            lead,
            noises - lead / 2,
            middle,
            root,
            (1 - 2 * (lax.population_count(bits) % 2)).astype(length.dtype),
            is_last & link.is_first,
            is_last & (link.is_first | self.view.is_pinned),
            (places == 0) & link.follows_row,
            earlier,
        )

    def _without_zero_errors(self, links: Link) -> Link:
        """A covariate may give a row an error of 0, at which a normal density is not a number.

        The likelihood has a limit there, and a tiny error gives it to within rounding.
        """
        if len(required_by(self.model, "log_observation")) < 4:
            return links
        still, zero = detached(self), jnp.zeros(self.view.width, links.duration.dtype)
        # What is not seen counts too, as its NaN would come back in the derivatives.
        whole = links._replace(seen=jnp.ones_like(links.seen))
        is_lost = jnp.isnan(jax.vmap(lambda link: still.log_row(link, zero))(whole))

        def nudged(column: Array) -> Array:
            size = jnp.where(jnp.any(column), jnp.abs(column).max(), links.values.std())
            return jnp.where(is_lost & (column == 0), _NO_ERROR * lax.stop_gradient(size), column)

        covariates = jax.tree.map(nudged, links.own.covariates)
        return links._replace(own=links.own._replace(covariates=covariates))

    def stages(self, links: Link, grid: Grid) -> Stage:
        """For the links of one lane."""
        starts, numbers = jax.vmap(self._start)(links), jnp.arange(len(links.row), dtype=jnp.int32)
        known, links, meshes, outputs = links.partition, self.cut(links), None, None
        if self.view.kind == "density" and self.view.has_normal_errors:
            links = self._without_zero_errors(links)
        trail = links.duration * grid.trail
        if self.view.room:
            lay = jax.vmap(functools.partial(self._mesh, grid))
            meshes, outputs = lay(detached(known or links.partition), links)
            trail = jax.vmap(lambda mesh: mesh.step(1 - grid.trail, 1)[1])(meshes)
        if self.view.is_linear:
            ticks: Any = self._leaps(links, grid, starts, meshes)
        else:
            ticks = jax.vmap(functools.partial(self._ticks, grid))(links, numbers, meshes)
        return Stage(links._replace(partition=None), ticks, trail, starts, outputs)

    def even_leaps(self, links: Link, grid: Grid) -> Leap:
        """Those of a linear model on the grid as it is, whatever breaks lie within its steps."""
        return self._leaps(links, grid, jax.vmap(self._start)(links), None)

    def drifted(self, link: Link, x: State, middle: Scalar, length: Scalar) -> State:
        """By the midpoint rule. A state that the noise took past a bound may yet come back."""
        if self.view.room:
            return flowed(functools.partial(self.at, link), x, middle - length / 2, length)
        own = self.at(link, middle)
        return x + length * drift_at(
            own, confine(own, x + length / 2 * drift_at(own, confine(own, x)))
        )

    def set_out(self, stage: Stage, tick: Any, x: State) -> tuple[State, Matrix]:
        """Where the noise starts from, and its matrix for this step."""
        if self.view.is_linear:
            return apply(tick.flow, x) + tick.shift, tick.root
        if self.view.integrates:
            x = jnp.where(tick.restarts & (np.arange(len(x)) >= self.view.size), 0, x)
        own = self.at(stage.link, tick.middle)
        middle, lead = tick.lead_middle, tick.lead
        if (earlier := tick.earlier) is not None:
            x = self.drifted(stage.link, x, middle - (lead - earlier) / 2, earlier)
            middle, lead = middle + earlier / 2, lead - earlier
        ahead = self.drifted(stage.link, x, middle, lead)
        inside = confine(own, ahead)
        noise = dense(square_noise(own, inside)) * tick.root
        ahead = jnp.where(tick.root > 0, inside, ahead)
        return jax.tree.map(
            functools.partial(jnp.where, tick.enters), tuple(stage.start), (ahead, noise)
        )

    def land(self, stage: Stage, tick: Any, ahead: State, noise: Matrix, normals: State) -> State:
        plain = ahead + apply(noise, normals)
        if self.view.has_constant_noise:
            return plain
        own = self.at(stage.link, tick.middle)
        move, rest = kick(own, confine(own, ahead), normals, tick.root, tick.signs)
        return jnp.where(tick.is_normal, plain, ahead + move - rest)

    def close(self, stage: Stage, landing: State) -> State:
        """The state at the link's end."""
        if self.view.is_linear or self.view.is_pinned:
            return landing
        link, size = stage.link, self.view.size
        if self.stationary is not None:
            place = jnp.where(link.is_first, landing[:size], 0)
            first = self.stationary.state(process_of(self.model), place)
            landing = jnp.where(link.is_first, jnp.concatenate([first, landing[size:]]), landing)
        return self.drifted(link, landing, link.duration - stage.trail / 2, stage.trail)

    def inside(self, link: Link, x: State) -> State:
        return confine(self.at(link, link.duration), x)

    def log_observation(self, link: Link, x: State, blur: State | None = None) -> Scalar:
        """Exact values are taken to have normal errors with the tiny variances `blur`."""
        if blur is not None:
            terms = -((link.values.ravel() - x) ** 2 / blur + jnp.log(2 * np.pi * blur)) / 2
            return jnp.where(link.seen.ravel() & ~link.is_first, terms, 0).sum()
        return self.log_row(link, self.inside(link, x))

    def log_row(self, link: Link, x: State) -> Scalar:
        terms = self.view.log_terms(self.model, link.values, x, link.own)
        if terms.shape == link.seen.shape:
            return jnp.where(link.seen, terms, 0).sum()
        return jnp.where(link.seen.all(), terms, jnp.where(link.seen.any(), jnp.nan, 0))
