"""The exact algorithms, as users name them."""

import abc
import dataclasses
import math
import numbers
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbridge.bridges.family import ScalarDiffusions
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.core.checks import check_count, check_key, without_derivative
from jaxbridge.core.compiling import inside_jit, is_traced
from jaxbridge.core.devices import followed
from jaxbridge.core.limits import FEWER, check_memory
from jaxbridge.core.placement import placed, size_of
from jaxbridge.core.platforms import on_platform_of, power_of_two_above
from jaxbridge.core.status import raise_for_failure
from jaxbridge.engine.batch import Family
from jaxbridge.engine.method import Method
from jaxbridge.engine.stage import Stage
from jaxbridge.exact.bridging import MAX_POINTS, MAX_TRIES, ExactStage, Sampler
from jaxbridge.exact.free import draw_paths
from jaxbridge.exact.proposals import BrownianProposal, Layered, Reweighted, Split, Whole
from jaxbridge.exact.skeletons import Skeletons, describe_row, unveil
from jaxbridge.exact.tickets import feed_tickets, find_tickets
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.paths.free import Drawn, PathSampler, check_starts

_OTHER_POINTS = 3  # of a skeleton: the two ends and the extremum
_LEAST_SIZE, _SIZE_UNDER_TRACING = 16, 256


class ExactAlgorithm(Method, PathSampler):
    """Rejection of Brownian paths that are unveiled only at the times of a Poisson process."""

    substeps: int | None = eqx.field(static=True, default=1, init=False, repr=False)
    max_points: int | None = eqx.field(static=True, default=None, kw_only=True)
    max_tries: int = eqx.field(static=True, default=MAX_TRIES, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_tries", self.max_tries)
        if self.max_points is not None:
            check_count("max_points", self.max_points)
            if self.max_points > 2**24:  # the points would run out of indices in their stream
                raise ValueError(f"max_points must be at most 2**24, not {self.max_points}.")

    @abc.abstractmethod
    def _proposal(self) -> BrownianProposal: ...

    def _sampler(self) -> Sampler:
        return Sampler(self._proposal(), self.max_points or MAX_POINTS, self.max_tries)

    @property
    def family(self) -> Family:
        return ScalarDiffusions()

    def stages(self) -> tuple[Stage, ...]:
        return (ExactStage(self._sampler()),)

    @placed(lambda start, end, duration, num_samples: size_of(start, end, duration) * num_samples)
    def skeletons(
        self,
        key: PRNGKeyArray,
        model: Diffusion,
        start: ArrayLike,
        end: ArrayLike,
        duration: ArrayLike,
        *,
        num_samples: int = 1,
        throw: bool = True,
    ) -> Skeletons:
        """Exact bridges at only the times that decided their acceptance; `fill` gives more.

        The arguments are those of `sample_bridges`.
        """
        check_key(key)
        check_count("num_samples", num_samples)
        model, start, end, duration = arguments = without_derivative(
            check_intervals(model, start, end, duration)
        )
        sampler = self._sampler()
        traced = is_traced(key, arguments, sampler) or inside_jit()
        if traced and self.max_points is None:
            sampler = dataclasses.replace(sampler, max_points=_SIZE_UNDER_TRACING - _OTHER_POINTS)
        problem = build_problem(model, start, end, duration, stop_at_failure=throw and not traced)
        form, count = sampler.proposal.form, int(num_samples)
        size = sampler.max_points + _OTHER_POINTS
        if traced:
            return unveil(form, problem, find_tickets(key, sampler, problem, count), size)
        (device,) = followed(None, (key, model)) or (None,)
        with on_platform_of(device and [device]):
            tickets, status, _ = found = feed_tickets(key, sampler, problem, count, device)
            if throw:
                raise_for_failure(status.reshape(*problem.batch_shape, -1), describe_row)
            if self.max_points is None:
                longest = np.max(tickets.num_steps, where=status == 0, initial=0)
                size = max(_LEAST_SIZE, power_of_two_above(int(longest) + 1))
            shape = 3, problem.num_rows, count, size  # times, heights and values
            check_memory(shape, problem.dtype, remedy=FEWER, on_host=True)
            return unveil(form, problem, found, size, device)

    def _free_paths(
        self,
        key: PRNGKeyArray,
        model: Diffusion,
        start: Float[Array, "*batch"],
        gaps: Float[Array, " gaps"],
        num_samples: int,
        reverse: bool,
    ) -> Drawn:
        model, start, gaps = without_derivative((model, start, gaps))
        drawn = draw_paths(key, self._sampler(), model, start, gaps, int(num_samples), reverse)
        if not is_traced(drawn):
            check_starts(model, drawn[1])
        return drawn


class EA1(ExactAlgorithm):
    """Independent bridges and free paths with no discretisation error, from one bound on φ.

    Here φ = (μ² + μ′)/2, with μ the drift on the Lamperti scale. It is the quickest exact algorithm
    where φ varies little, as in the sine and hyperbolic models. The work for a bridge grows
    exponentially with its duration.

    Attributes:
        max_points: the most Poisson points on one candidate; a draw that needs more fails.
        max_tries: the most candidates for one draw.
    """

    def _proposal(self) -> BrownianProposal:
        return Whole()


class EA2(ExactAlgorithm):
    """As `EA1`, for a φ that climbs on one side only, as in the logistic model.

    It first draws the path's minimum or maximum, whichever is on that side.
    """

    def _proposal(self) -> BrownianProposal:
        return Split()


class _WithLayers(ExactAlgorithm):
    layer_width: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        width = self.layer_width
        if not (width is None or (isinstance(width, numbers.Real) and 0 < width < math.inf)):
            raise ValueError(f"layer_width must be a positive number or None, not {width!r}.")

    def _width(self) -> Any:
        """An array, so that a new width needs no new program."""
        width = self.layer_width
        return width if width is None or is_traced(width) else np.asarray(width, float)


class EA3(_WithLayers):
    """As `EA1`, for a φ that climbs on both sides. It first draws a layer that holds the path.

    Attributes:
        layer_width: on the Lamperti scale; by default half the root of the duration.
    """

    def _proposal(self) -> BrownianProposal:
        return Layered(self._width())


class AdaptiveLayers(_WithLayers):
    """As `EA3`, with a lower bound on φ for each layer (Dai 2014). It draws only bridges.

    It is far quicker than the others where the bridge lies far from the least value of φ.

    Attributes:
        layer_width: on the Lamperti scale; by default an eighth of the root of the duration.
    """

    def _proposal(self) -> BrownianProposal:
        return Reweighted(self._width())

    def _free_paths(self, *_: Any, **__: Any) -> Drawn:
        raise ValueError(
            "AdaptiveLayers cannot draw free paths: its weights depend on the end point, which "
            "they would bias. Use jb.EA3()."
        )
