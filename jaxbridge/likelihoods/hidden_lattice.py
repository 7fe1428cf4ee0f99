"""The likelihood of a hidden scalar state, by a filter on a lattice. It needs no random numbers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbridge.core.compiling import can_read, is_traced, to_host
from jaxbridge.core.each import at
from jaxbridge.core.platforms import on_cpu, power_of_two_above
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
    Model,
    spoilt_unless,
)
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.likelihoods.hidden import HiddenLikelihood, is_valid
from jaxbridge.likelihoods.particles import ParticleLikelihood
from jaxbridge.models.measurement import process_of
from jaxbridge.models.parameters import floats_of
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.numerics.features import JUMP

_FEWEST_NODES, _SPLITS, _MOST_SPLITS = 64, 40, 160
_MOST_NODES, _NODES_UNDER_TRACING = (1024, 256), (192, 96)  # if the equation is steady, and if not
_PIECES, _MOST_PIECES = 4, 128
_LANES_ON_A_GPU = 64
_RESOLVED = 1.0  # the most coarseness at which errors fall as they should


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


def _blank_lanes(links: Link, count: int) -> Link:
    """With so many more lanes, each a subject of whom nothing is seen."""
    xp: Any = jnp if is_traced(links) else np
    blank = at(links, np.zeros(count, int))
    blank = blank._replace(
        seen=xp.zeros_like(blank.seen), duration=0 * blank.duration, row=0 * blank.row - 1
    )
    return jax.tree.map(lambda *both: xp.concatenate(both), links, blank) if count else links


class LatticeLikelihood(HiddenLikelihood):
    """Where a lattice would be too large, the `guided` filter takes over."""

    guided: ParticleLikelihood
    sizes: Sizes | None = None
    hulls: Float[Any, "blocks 2 2"] | None = None
    found: Estimate | None = None
    moved: int = eqx.field(static=True, default=0)  # the times that only the hulls have changed
    skips_work = True

    @property
    def _lanes(self) -> Link:
        """With blocks of lanes as the first axis."""
        size = 1 if on_cpu() else min(power_of_two_above(self.num_rows), _LANES_ON_A_GPU)
        links = _blank_lanes(self.rows, -self.num_rows % size)
        return jax.tree.map(lambda column: column.reshape(-1, size, *column.shape[1:]), links)

    def blocks(self) -> Sequence[Likelihood]:
        assert self.hulls is not None and self.sizes is not None
        lanes = to_host(self._lanes)
        return [
            _Block(at(lanes, index), hull, self.view, self.sizes)
            for index, hull in enumerate(self.hulls)
        ]

    def padded(self) -> Self:
        return self

    def _first_sizes(self, model: Model) -> Sizes:
        gaps, changes = self.rows.duration, is_inhomogeneous(process_of(model))
        is_even = not is_traced(gaps) and bool(np.ptp(gaps[gaps > 0]) < 1e-10 * gaps.max())
        kinds = kinds_of_features(typical(model, to_host(self.rows)))
        sizes = Sizes(
            _FEWEST_NODES,
            0,
            14 if changes else 24,
            _PIECES * self.view.changes_in_time,
            is_even and not changes,
            JUMP in kinds,
        )
        if can_read(model, self.rows):
            return sizes
        return dataclasses.replace(
            sizes,
            nodes=_NODES_UNDER_TRACING[changes],
            splits=_SPLITS,
            pieces=2 * sizes.pieces,
            searches=bool(kinds),
        )

    def _estimated(self, model: Model) -> Estimate:
        return Evaluator(self, model, self.guided.in_a_fit)(floats_of(model))[0]

    def _findings(self, estimate: Estimate) -> Findings:
        assert self.hulls is not None and estimate.notes is not None
        return Findings.unpacked(estimate.notes.reshape(len(self.hulls), -1))

    def adapted(self, model: Model) -> Self:
        if self.sizes is not None:
            return self
        own = dataclasses.replace(self, sizes=self._first_sizes(model))
        if not can_read(model, self.rows):
            return own
        lanes = to_host(self._lanes)
        hulls = np.stack(
            [first_hull((self.view, model), at(lanes, index)) for index in range(len(lanes.row))]
        )
        if not np.isfinite(hulls).all():
            raise no_start(process_of(model), "It has no stationary law")
        own = dataclasses.replace(own, hulls=hulls)
        for _ in range(2 * MOST_PASSES):
            findings = own._findings(found := own._estimated(model))
            is_blind = (findings.impossible >= 0).any() or findings.rounding.sum() > LARGE_ERROR
            if is_blind and not own.sizes.splits:  # type: ignore[union-attr]
                own = own._with(splits=_SPLITS)
            elif found.grid_error > GOOD_ERROR / 100 and (moved := own._moved(findings)):
                own = moved
            else:
                break
        return dataclasses.replace(own, found=found, moved=0)

    def _with(self, **sizes: int) -> Self:
        assert self.sizes is not None
        return dataclasses.replace(
            self, sizes=dataclasses.replace(self.sizes, **sizes), found=None, moved=0
        )

    def _moved(self, findings: Findings) -> Self | None:
        moves = findings.moves & np.isfinite(findings.hull).all((1, 2))
        if self.moved >= MOST_PASSES or not moves.any():
            return None
        hulls = np.where(moves[:, None, None], findings.hull, self.hulls)  # type: ignore[arg-type]
        return dataclasses.replace(self, hulls=hulls, found=None, moved=self.moved + 1)

    def found_in_adapting(self) -> Estimate | None:
        return self.found

    def shifted(self, estimate: Estimate, afresh: bool) -> Self | None:
        return (dataclasses.replace(self, moved=0) if afresh else self)._moved(
            self._findings(estimate)
        )

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        findings, sizes = self._findings(estimate), self.sizes
        assert sizes is not None
        if accurate:
            return None
        if moved := self._moved(findings):
            return moved
        rounding, error = findings.rounding.sum(), float(estimate.grid_error)
        if sizes.splits < _MOST_SPLITS and (rounding > min(error / 3, GOOD_ERROR)):
            return self._with(splits=max(_SPLITS, 4 * sizes.splits))
        most = _MOST_NODES[sizes.digits < 24]
        # Errors fall as the fourth power of the spacing, once that resolves a gap.
        growth = (
            (3 * error / GOOD_ERROR) ** 0.25 if error < np.inf else 2 * findings.coarseness.max()
        )
        nodes = sizes.nodes * (2 if not growth > 2 else min(power_of_two_above(growth), 4))
        if sizes.nodes < most:
            return self._with(
                nodes=min(nodes, most),
                pieces=2 * sizes.pieces,
                searches=self._may_be_broken(),
                digits=sizes.digits + 2 * (sizes.digits >= 24) * (error == np.inf) * 8,
            )
        return (
            self._with(pieces=2 * sizes.pieces)
            if 0 < sizes.pieces < _MOST_PIECES and error < LARGE_ERROR
            else None
        )
