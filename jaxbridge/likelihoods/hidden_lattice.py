"""The likelihood of a hidden scalar state, by a filter on a lattice. It needs no random numbers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.compiling import can_read, is_traced, to_host
from jaxbridge.core.each import at
from jaxbridge.core.platforms import on_cpu, power_of_two_above
from jaxbridge.core.precision import with_own_gradient
from jaxbridge.hidden.checks import no_start
from jaxbridge.hidden.lattice import Hull, Sizes, typical
from jaxbridge.hidden.lattice_search import MOST_PASSES, Findings, error_of, first_hull, one_pass
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.view import View
from jaxbridge.lattice.breaks import kinds_of_features
from jaxbridge.likelihoods.base import (
    GOOD_ERROR,
    LARGE_ERROR,
    Estimate,
    Likelihood,
    MaybeNone,
    Model,
    spoilt_unless,
)
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.likelihoods.hidden import HiddenLikelihood, is_valid
from jaxbridge.likelihoods.particles import ParticleLikelihood
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.measurement import process_of
from jaxbridge.models.parameters import floats_of
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.numerics.features import JUMP

_FEWEST_NODES, _MOST_NODES, _NODES_UNDER_TRACING = 64, 1024, 128
_SPLITS, _MOST_SPLITS = 32, 128
_PIECES, _MOST_PIECES = 4, 64
_MOST_WORK = 2**34  # multiplications in a pass
_MOST_STORED = 2**24  # the links of a lane, times the nodes
_SQUARINGS = 8  # for a usual gap
_LANES_ON_A_GPU = 64
_FINE = GOOD_ERROR / 100  # an error for which no other range is sought


class _Block(Likelihood):
    links: Link
    hull: Hull
    view: View
    sizes: Sizes

    def __call__(self, model: Model) -> Estimate:
        levels, findings = one_pass(self.view, model, self.links, self.hull, self.sizes)
        error = error_of(levels, findings)
        estimate = Estimate(levels[0], levels[1], jnp.zeros_like(error), error, findings.packed())
        return spoilt_unless(is_valid(model), estimate)

    def searched(self, model: Model, passes: int) -> tuple[Scalar, Scalar]:
        """The value and its error, from the best of some passes that each move the range."""

        def attempt(hull: Hull) -> tuple[Scalar, Scalar, Hull, Scalar]:
            estimate = dataclasses.replace(self, hull=hull)(model)
            findings, error = Findings.unpacked(estimate.notes), estimate.grid_change
            goes_on = findings.moves & (error > _FINE)
            return estimate.value, error, findings.hull, goes_on.astype(float)

        def one(best: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            skipped = jnp.zeros(()), jnp.full((), np.inf), best[2], jnp.zeros(())
            new = with_own_gradient(lambda: attempt(best[2]), best[3] > 0, skipped)
            is_better = new[1] < best[1]
            return (jnp.where(is_better, new[0], best[0]), jnp.fmin(new[1], best[1]), *new[2:]), None

        first = jnp.zeros(()), jnp.full((), np.inf), jnp.asarray(self.hull), jnp.ones(())
        return lax.scan(one, first, length=passes)[0][:2]


def _with_blank_lanes(links: Link, count: int) -> Link:
    """Nothing is seen in them."""
    if not count:
        return links
    xp: Any = jnp if is_traced(links) else np
    blank = at(links, np.zeros(count, int))
    blank = blank._replace(
        seen=xp.zeros_like(blank.seen), duration=0 * blank.duration, row=0 * blank.row - 1
    )
    return jax.tree.map(lambda *both: xp.concatenate(both), links, blank)


class LatticeLikelihood(HiddenLikelihood):
    """Where a lattice would be too large, the `guided` filter takes over."""

    guided: ParticleLikelihood
    sizes: Sizes | MaybeNone = None
    hulls: Float[Any, "blocks 2 2"] | MaybeNone = None
    found: Estimate | None = None
    moves: int = eqx.field(static=True, default=0)  # of the hulls, since the sizes last changed
    skips_work = holds_data = True

    @property
    def lanes(self) -> Link:
        """With blocks of lanes as the first axis."""
        size = 1 if on_cpu() else min(power_of_two_above(self.num_rows), _LANES_ON_A_GPU)
        links = _with_blank_lanes(self.rows, -self.num_rows % size)
        return jax.tree.map(lambda column: column.reshape(-1, size, *column.shape[1:]), links)

    def blocks(self) -> Sequence[Likelihood]:
        lanes = to_host(self.lanes)
        return [
            _Block(at(lanes, index), hull, self.view, self.sizes)
            for index, hull in enumerate(self.hulls)
        ]

    def padded(self) -> Self:
        return self

    def fallback(self) -> ParticleLikelihood:
        return self.guided

    def _first_sizes(self, model: Model) -> Sizes:
        gaps, changes = self.rows.duration, is_inhomogeneous(process_of(model))
        is_even = not is_traced(gaps) and bool(
            (np.abs(gaps - gaps.max()) < 1e-10 * gaps.max())[gaps > 0].all()
        )
        kinds, pieces = kinds_of_features(typical(model, self.rows)), _PIECES
        sizes = Sizes(
            _FEWEST_NODES,
            digits=14 if changes else 28,
            pieces=pieces * self.view.changes_in_time,
            is_even=is_even and not changes,
            searches=JUMP in kinds,
            may_be_broken=bool(kinds),
        )
        if can_read(model, self.rows):
            return sizes
        nodes = _FEWEST_NODES if changes else _NODES_UNDER_TRACING
        return dataclasses.replace(sizes, nodes=nodes, splits=_SPLITS, searches=bool(kinds))

    def findings(self, estimate: Estimate) -> Findings:
        assert estimate.notes is not None
        return Findings.unpacked(estimate.notes.reshape(len(self.hulls), -1))

    def estimate_at(self, model: Model) -> Estimate:
        return Evaluator(self, model, self.guided.in_a_fit)(floats_of(model))[0]

    def adapted(self, model: Model) -> Self:
        """On the host, the range is moved until it suits the model."""
        lattice = self if self.sizes else dataclasses.replace(self, sizes=self._first_sizes(model))
        if not can_read(model, self.rows):
            return lattice
        if lattice.hulls is None:
            lanes = to_host(self.lanes)
            hulls = np.stack([first_hull((self.view, model), at(lanes, block)) for block in range(len(lanes.row))])
            if self.view.start != "initial" and not np.isfinite(hulls).all():
                raise no_start(process_of(model), "It has no stationary law")
            lattice = dataclasses.replace(lattice, hulls=hulls)
        spent = lattice.moves
        for _ in range(MOST_PASSES):
            findings = lattice.findings(found := lattice.estimate_at(model))
            if not found.grid_error < _FINE and (moved := lattice._moved(findings)):
                lattice = dataclasses.replace(moved, moves=spent)
            else:
                return dataclasses.replace(lattice, found=found)
        return lattice

    def _moved(self, findings: Findings) -> Self | None:
        wanted = findings.moves & np.isfinite(findings.hull).all((1, 2))
        if self.moves >= MOST_PASSES // 2 or not wanted.any():
            return None
        hulls = np.where(wanted[:, None, None], findings.hull, self.hulls)
        return dataclasses.replace(self, hulls=hulls, found=None, moves=self.moves + 1)

    def found_in_adapting(self) -> Estimate | None:
        return self.found

    def resized(self, **sizes: Any) -> Self | None:
        """None if that lattice would be too large."""
        new, (lanes, length) = dataclasses.replace(self.sizes, **sizes), self.rows.row.shape
        # An equation that changes has new matrices at every row, or twice in each piece of a gap.
        matrices = max(2 * new.pieces, 1) * _SQUARINGS * new.nodes if new.digits < 16 else 1
        work = length * matrices * new.nodes**2
        is_large = work > _MOST_WORK or length * new.nodes > _MOST_STORED
        if is_large or new.nodes > _MOST_NODES or new.pieces > _MOST_PIECES:
            return None
        return dataclasses.replace(self, sizes=new, found=None, moves=0)

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        if accurate:
            return None
        findings, sizes, error = self.findings(estimate), self.sizes, float(estimate.grid_error)
        if (findings.is_cramped > 0).any() and (moved := self._moved(findings)):
            return moved
        is_blind = (findings.impossible >= 0).any()
        if sizes.splits < _MOST_SPLITS and (is_blind or findings.rounding.sum() > min(error / 3, GOOD_ERROR)):
            return self.resized(splits=max(_SPLITS, 4 * sizes.splits))
        if moved := self._moved(findings):
            return moved
        # Errors fall as the fourth power of the spacing, once that resolves a gap.
        coarseness = findings.coarseness.max()
        if is_blind or not sizes.nodes * coarseness < 2 * _MOST_NODES:
            return None
        growth = max((2 * min(error, LARGE_ERROR * 10) / GOOD_ERROR) ** 0.25, coarseness, 2)
        changes = {"pieces": 2 * sizes.pieces, "searches": sizes.may_be_broken}
        nodes = min(sizes.nodes * power_of_two_above(growth), max(_MOST_NODES, 2 * sizes.nodes))
        return self.resized(nodes=nodes, **changes) or self.resized(nodes=2 * sizes.nodes, **changes)

    def why_coarse(self) -> str:
        return (
            "The data range over thousands of times what the state moves between rows, or jump by "
            "far more than its noise allows."
        )

    def on_the_lattice(self, model: Model) -> tuple[Scalar, Scalar]:
        """The value and its error. Without hulls, the program seeks them too."""

        def of_block(block: tuple[Link, Hull | None]) -> tuple[Scalar, Scalar]:
            links, hull = block
            if hull is not None:
                estimate = _Block(links, hull, self.view, self.sizes)(model)
                return estimate.value, estimate.grid_change
            hull = first_hull((self.view, model), links)
            return _Block(links, hull, self.view, self.sizes).searched(model, MOST_PASSES)

        return jax.tree.map(jnp.sum, lax.map(of_block, (self.lanes, self.hulls)))

    def __call__(self, model: Model) -> Estimate:
        value, error = self.on_the_lattice(model)
        found = Estimate(value, value, jnp.zeros_like(value), error)
        if self.hulls is None:
            blank = found._replace(grid_change=jnp.full_like(error, np.inf))
            other = with_own_gradient(
                lambda: self.guided.adapted(model)(model), ~(error < 2 * GOOD_ERROR) & is_valid(model), blank
            )
            wins = ~(error < other.whole_error)
            found = jax.tree.map(lambda *both: jnp.where(wins, *both), other, found)
        return spoilt_unless(is_valid(model), found._replace(crude=found.value))
