"""Crossing bridges (Bladt and Sørensen 2014, section 2.1)."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.family import ScalarDiffusions
from jaxbridge.bridges.guide import likely_paths
from jaxbridge.bridges.problem.types import COARSE_SHIFT, STICKY_INDEX, Interval, Problem
from jaxbridge.bridges.proposal import Hit, Path, Proposal
from jaxbridge.core.compiling import namespace
from jaxbridge.core.loops import Normals, noisy_scan
from jaxbridge.core.noise import Stream
from jaxbridge.core.rejection import verdict
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Family
from jaxbridge.models.diffusion import Scalar
from jaxbridge.paths.schemes import step_weight, unit_step

_SHIFT_OF_FREE_STEPS = 4  # as a multiple of that of guided paths


class Crossing(Proposal):
    """Approximate, independent bridges, at a cost linear in the duration.

    One path runs forwards from the start and another backwards from the end. If they meet they are
    spliced, and otherwise both are drawn again. The result is the true bridge conditioned on being
    hit by a stationary path: close for long gaps, biased for short ones far from the mean. Wrap it
    in `Refresh` or `PseudoMarginal` for the exact law. The model must have a stationary law.

    Attributes:
        rule: "between" also counts meetings between grid points. "sign-change" is the paper's rule,
            which leaves a bias of order √step that the MCMC kernels do not remove.
        splice: at the "first" or the "last" meeting.
        substeps: time steps for each step of the output.
        max_tries: the candidates, and the auxiliary paths, allowed for one bridge.
    """

    rule: Literal["between", "sign-change"] = eqx.field(
        static=True, default="between", kw_only=True
    )
    splice: Literal["first", "last"] = eqx.field(static=True, default="first", kw_only=True)
    substeps: int | None = eqx.field(static=True, default=1, kw_only=True)
    max_tries: int = eqx.field(static=True, default=100_000, kw_only=True)

    def __check_init__(self) -> None:
        if self.rule not in ("between", "sign-change"):
            raise ValueError(f"rule must be 'between' or 'sign-change', not {self.rule!r}.")
        if self.splice not in ("first", "last"):
            raise ValueError(f"splice must be 'first' or 'last', not {self.splice!r}.")

    @property
    def family(self) -> Family:
        return ScalarDiffusions()

    def candidate(
        self, stream: Stream, problem: Problem, interval: Interval
    ) -> tuple[Path, Int[Array, ""]]:
        # The process is reversible, so the last meeting is the first one of the mirrored bridge.
        order = slice(None, None, 1 if self.splice == "first" else -1)
        start, end = (interval.start, interval.end)[order]
        step = interval.duration / problem.fine_steps
        root = jnp.sqrt(step)
        # Both loops also run the step past their last point, which spares a concatenation.
        normals = Normals(stream, problem.fine_steps + 1, problem.dtype, twins=True)
        weight = step_weight(problem.transformed)

        def retreat(y: Scalar, normal: Scalar, _: None) -> tuple[Scalar, Scalar]:
            return unit_step(problem.transformed, y, step, root * normal), y

        beyond, backward = noisy_scan(retreat, end, normals, reverse=True, weight=weight)
        threshold = stream.uniforms(1, problem.dtype)[0]

        def advance(
            carry: tuple[Scalar, Scalar, Scalar], normal: Scalar, other: Scalar
        ) -> tuple[tuple, Scalar]:
            y, last_gap, apart = carry
            gap = y - other
            apart *= self._stay_apart(last_gap, gap, step)
            spliced = jnp.where(apart > threshold, y, other)
            return (unit_step(problem.transformed, y, step, root * normal), gap, apart), spliced

        # An infinite gap before the start means that nothing has met yet.
        before = jnp.where(start < backward[0], -jnp.inf, jnp.inf).astype(problem.dtype)
        begin, normals = (start, before, jnp.ones_like(start)), normals._replace(number=1)
        (last, _, apart), path = noisy_scan(advance, begin, normals, backward, weight=weight)
        return path[order], verdict(apart <= threshold, jnp.isfinite(beyond + last))

    def auxiliary(self, stream: Stream, problem: Problem, interval: Interval, path: Path) -> Hit:
        step = interval.duration / problem.fine_steps
        threshold, level = stream.uniforms(2, problem.dtype)
        first = problem.stationary_draw(stream, level)
        normals = Normals(stream, problem.fine_steps, problem.dtype)

        def advance(
            carry: tuple[Scalar, Scalar, Scalar], normal: Scalar, other: Scalar
        ) -> tuple[tuple, None]:
            y, last_gap, apart = carry
            y = unit_step(problem.transformed, y, step, jnp.sqrt(step) * normal)
            return (y, y - other, apart * self._stay_apart(last_gap, y - other, step)), None

        first_gap = first - interval.start
        begin, weight = (first, first_gap, jnp.ones_like(first)), step_weight(problem.transformed)
        (_, last_gap, apart), _ = noisy_scan(advance, begin, normals, path[1:], weight=weight)
        # A path that starts above the bridge and ends below it cannot avoid it.
        changed_sides = first_gap * last_gap <= 0
        return Hit((apart <= threshold) | changed_sides, changed_sides, jnp.isfinite(last_gap))

    def _stay_apart(self, before: Scalar, after: Scalar, step: Scalar) -> Scalar:
        """The probability that two paths with these gaps did not meet during a step."""
        if self.rule == "sign-change":
            return (before * after > 0).astype(after.dtype)
        # The gap is locally a Brownian bridge with variance rate 2. Capping the exponent keeps
        # clear of subnormal numbers, and fmax turns the ∞ × 0 of an exact tie into a meeting.
        return 1 - jnp.exp(-jnp.minimum(jnp.fmax(before * after, 0) * (1 / step), 40))

    def witnesses(self, problem: Problem) -> Float[Array, "rows paths fine_times"]:
        return jax.vmap(lambda row: likely_paths(problem.transformed, row, problem.fine_steps))(
            problem.rows
        )

    def obstacles(self, problem: Problem) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
        xp = namespace(problem.rows.valid, problem.law.exists)
        status = xp.where(problem.law.exists, problem.row_status, Status.NO_STATIONARY_LAW.value)
        shifted = (_SHIFT_OF_FREE_STEPS * problem.shift > COARSE_SHIFT) & (problem.num_steps > 1)
        return status, problem.near_boundary_below(STICKY_INDEX) | shifted
