"""Chooses the range and the sizes of a hidden state's lattice, from what passes over it find."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.core.compiling import can_read, compiled, is_traced, to_host
from jaxbridge.core.each import at, for_each
from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import on_cpu, power_of_two_above
from jaxbridge.hidden.checks import no_start
from jaxbridge.hidden.lattice.passes import HOPELESS, Findings, first_look, one_pass
from jaxbridge.hidden.lattice.rows import Hull, Sizes, typical
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.lattice.breaks import kinds_of_features
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.numerics.features import JUMP

MOST_PASSES = 12
FINE_ERROR = 1e-3  # of a log-likelihood, for which no other range is sought
_GOOD_ERROR = 0.05
_FEWEST_NODES, _MOST_NODES, _NODES_UNDER_TRACING = 64, 1024, 128
_SPLITS, _MOST_SPLITS = 32, 128
_PIECES, _MOST_PIECES = 4, 64
_MOST_WORK = 2**34  # multiplications in a pass over a lane
_MOST_STORED = 2**23  # the links of a lane, times the nodes
_RESOLVED = 0.2  # the coarseness below which errors should fall steadily
_DIGITS, _MOST_DIGITS = 14, 36
_SQUARINGS = 8  # for a usual gap
_LANES_ON_A_GPU = 64


def suits_a_lattice(view: View, model: Hidden, links: Link) -> bool:
    is_scalar = isinstance(process_of(model), Diffusion) and view.kind in ("density", "noisy")
    return is_scalar and links.row.shape[1] * _FEWEST_NODES <= _MOST_STORED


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


@functools.partial(compiled, brief=True)
def _findings(common: tuple[View, Hidden, Sizes], block: tuple[Link, Hull]) -> Array:
    return one_pass(*common, *block)[1].packed()


def _first_looks(view: View, model: Hidden, blocks: Link) -> Any:
    return for_each(first_look, (view, model), (len(blocks.row),), lambda i: at(blocks, i))


class Plan(Plain):
    """Lanes are filtered in blocks, each of which has its own range."""

    view: View
    blocks: Link
    sizes: Sizes
    hulls: Float[Any, "blocks 2 2"] | None = None  # under tracing the program seeks them
    last_error: Any = np.inf  # before the nodes were last increased
    moves: int = eqx.field(static=True, default=0)  # of the hulls, since the sizes last changed

    @classmethod
    def first(cls, view: View, model: Hidden, links: Link) -> Self:
        gaps, changes = links.duration, is_inhomogeneous(process_of(model))
        is_even = not is_traced(gaps) and bool((gaps > (1 - 1e-10) * gaps.max())[gaps > 0].all())
        kinds = kinds_of_features(typical(model, links))
        sizes = Sizes(
            _FEWEST_NODES,
            splits=_SPLITS * (view.kind == "noisy"),
            digits=_DIGITS + 8 * (is_even and not changes),  # which cost little there
            changes=changes,
            pieces=min(max(_PIECES, 2 * view.room), 4 * _PIECES) * view.changes_in_time,
            is_even=is_even and not changes,
            searches=JUMP in kinds,
            may_be_broken=bool(kinds),
        )
        size = 1 if on_cpu() else min(power_of_two_above(len(gaps)), _LANES_ON_A_GPU)
        links = _with_blank_lanes(links, -len(gaps) % size)
        blocks = jax.tree.map(lambda column: column.reshape(-1, size, *column.shape[1:]), links)
        if not can_read(model, links):
            nodes = _FEWEST_NODES if changes else _NODES_UNDER_TRACING
            changed = dataclasses.replace(
                sizes,
                nodes=nodes,
                digits=_DIGITS + 8 * (not changes),
                splits=_SPLITS,
                searches=bool(kinds),
            )
            return cls(view, blocks, changed)
        blocks = to_host(blocks)
        hulls, are_rough = _first_looks(view, model, blocks)
        if view.start != "initial" and not np.isfinite(hulls).all():
            raise no_start(process_of(model), "It has no stationary law")
        return cls(
            view,
            blocks,
            dataclasses.replace(sizes, splits=_SPLITS) if are_rough.any() else sizes,
            hulls,
        )

    def resized(self, **sizes: Any) -> Self | None:
        """None if that lattice would be too large."""
        new, length = dataclasses.replace(self.sizes, **sizes), self.blocks.row.shape[2]
        # An equation that changes has new matrices at every row, or twice in each piece of a gap.
        products = max(2 * new.pieces, 1) * _SQUARINGS * new.nodes if new.changes else 1
        is_large = (
            length * products * new.nodes**2 > _MOST_WORK or length * new.nodes > _MOST_STORED
        )
        if is_large or new.nodes > _MOST_NODES or new.pieces > _MOST_PIECES:
            return None
        return dataclasses.replace(self, sizes=new, moves=0)

    def moved(self, findings: Findings) -> Self | None:
        """With the ranges that would do better."""
        wanted = findings.moves & np.isfinite(findings.hull).all((1, 2))
        if self.moves >= MOST_PASSES or not wanted.any():
            return None
        hulls = np.where(wanted[:, None, None], findings.hull, self.hulls)
        return dataclasses.replace(self, hulls=hulls, moves=self.moves + 1)

    def refined(self, findings: Findings) -> Self | None:
        """With the remedy for the largest error; None if there is none."""
        sizes, error = self.sizes, findings.error.sum()
        if findings.is_cramped.any() and (moved := self.moved(findings)):
            return moved
        is_blind = findings.is_blind.any()
        is_rough = findings.rounding.sum() > min(error / 3, 2 * _GOOD_ERROR)
        if sizes.splits < _MOST_SPLITS and (is_blind or is_rough):
            return self.resized(splits=max(_SPLITS, 4 * sizes.splits))
        if moved := self.moved(findings):
            return moved
        coarseness = findings.coarseness.max()
        if sizes.digits < _MOST_DIGITS and error == np.inf and coarseness < _RESOLVED:
            return self.resized(digits=_MOST_DIGITS)  # a gap may have had too many steps
        if is_blind or not sizes.nodes * coarseness < 2 * _MOST_NODES:
            return None
        if coarseness < _RESOLVED and self.last_error / 1.5 < error < np.inf:
            return None  # more nodes did not help
        # Errors fall as the fourth power of the spacing, once that resolves a gap.
        growth = power_of_two_above(max((min(error, 5) / _GOOD_ERROR) ** 0.25, coarseness, 2))
        changes = {
            "pieces": 2 * sizes.pieces,
            "searches": sizes.may_be_broken,
            "digits": max(sizes.digits, _DIGITS + 6),
        }
        wanted = self.resized(nodes=sizes.nodes * growth, **changes)
        finer = wanted or self.resized(nodes=2 * sizes.nodes, **changes)
        return finer and dataclasses.replace(finer, last_error=np.asarray(error))

    def centred(
        self, find: Callable[[Self], Findings], newcomer: Hidden | None = None
    ) -> tuple[Self, Findings]:
        """With its ranges moved until they suit the model of which `find` tells.

        If that is a `newcomer`, and the ranges of the last model are hopeless, they begin afresh.
        """
        plan = dataclasses.replace(self, moves=0)
        while True:  # bounded by the moves
            findings, model, newcomer = find(plan), newcomer, None
            if model is not None and (is_far := ~(findings.error < HOPELESS)).any():
                hulls = _first_looks(self.view, model, self.blocks)[0]
                is_far = (is_far & np.isfinite(hulls).all((1, 2)))[:, None, None]
                plan = dataclasses.replace(plan, hulls=np.where(is_far, hulls, plan.hulls))
            elif not plan.sizes.splits and (findings.rounding.sum() > 1 or findings.is_blind.any()):
                plan = dataclasses.replace(
                    plan, sizes=dataclasses.replace(plan.sizes, splits=_SPLITS)
                )
            elif findings.error.sum() < FINE_ERROR or (moved := plan.moved(findings)) is None:
                return dataclasses.replace(plan, moves=max(plan.moves, self.moves)), findings
            else:
                plan = moved

    def accurate(self, model: Hidden, spacing: float = np.inf) -> tuple[Self, Findings] | None:
        """One that is fit to draw from, if any is; where it can, with nodes no further apart."""

        def find(plan: Self) -> Findings:
            common, jobs = (self.view, model, plan.sizes), (plan.blocks, plan.hulls)
            return Findings.unpacked(
                for_each(_findings, common, (len(plan.blocks.row),), lambda i: at(jobs, i))
            )

        plan: Self | None = dataclasses.replace(
            self, sizes=dataclasses.replace(self.sizes, splits=_SPLITS)
        )
        while plan is not None:  # bounded by the sizes
            plan, findings = plan.centred(find)
            if not findings.error.max() < _GOOD_ERROR:
                plan = plan.refined(findings)
                continue
            growth = power_of_two_above(max(findings.spacing.max() / spacing, 1))
            if (
                growth == 1
                or (finer := plan.resized(nodes=plan.sizes.nodes * growth, digits=_MOST_DIGITS))
                is None
            ):
                return plan, findings
            plan = finer
        return None

    def lane(self, number: int) -> tuple[Link, Hull]:
        """It alone as a block."""
        block, lane = divmod(number, self.blocks.row.shape[1])
        return at(self.blocks, np.s_[block, lane : lane + 1]), at(self.hulls, block)
