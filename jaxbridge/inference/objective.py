"""A likelihood as a function of the free parameters, which is refined as a search goes on."""

from collections.abc import Callable

import numpy as np

from jaxbridge.inference.maximiser import Matrix, Optimum, Point, Report, maximise
from jaxbridge.likelihoods.base import LARGE_ERROR, Estimate, Likelihood
from jaxbridge.likelihoods.evaluation import Evaluator, refine
from jaxbridge.models.parameters import HostVector, ParameterSpace

ROUGH_SEARCH = 20  # iterations


class Objective:
    """It needs float64, and a call to `adapt` before the first evaluation."""

    estimate: Estimate  # at the last point
    obstacle: Estimate | None = None  # at the last point that this version could not resolve

    def __init__(self, likelihood: Likelihood, space: ParameterSpace) -> None:
        self.likelihood, self.space = likelihood, space
        self._centre: HostVector | None = None
        self._evaluator: Evaluator | None = None

    def use(self, likelihood: Likelihood, thinned: bool = False) -> None:
        self.likelihood, self.obstacle = likelihood, None
        self._evaluator = Evaluator(
            likelihood.thinned() if thinned else likelihood, self.space.model
        )

    def adapt(self, vector: HostVector, thinned: bool = False) -> None:
        """Is told where the next search will begin."""
        if self._centre is None or self.likelihood.is_local:
            self.use(self.likelihood.adapted(self.space.model_at(vector)), thinned)
        self._centre = vector

    def must_compile(self) -> bool:
        assert self._evaluator is not None
        return self._evaluator.is_new(self.space.floats_at(self.space.vector))

    def __call__(self, vector: HostVector, crudeness: float = 0) -> Point:
        assert self._evaluator is not None
        self.estimate, gradient = self._evaluator(floats := self.space.floats_at(vector), crudeness)
        if self.likelihood.has_strayed(self.estimate):
            nearer = self.likelihood.adapted(self.space.model_at(vector))
            if (found := nearer.found_in_adapting()) and found.bias < self.estimate.bias:
                self.use(nearer)
                self.estimate, gradient = self._evaluator(floats, crudeness)
        if not self.estimate.bias < LARGE_ERROR:
            self.obstacle = self.estimate
        with np.errstate(all="ignore"):
            slope = self.space.slope(vector, gradient)
        # Noise that is the same at every point does not hinder a search.
        return Point(vector, float(self.estimate.value), slope, self.estimate.bias)

    def _refine_once(self) -> bool:
        if (finer := self.likelihood.refined(self.estimate, False)) is not None:
            self.use(finer.adapted(self.space.model_at(self._centre)))
        return finer is not None

    def refine_until(self, accurate: Callable[[], bool]) -> None:
        """Calls `accurate` on ever finer versions, until it holds."""

        def attempt(likelihood: Likelihood) -> tuple[Likelihood, Estimate, bool]:
            if likelihood is not self.likelihood:
                self.use(likelihood)
            enough = accurate()
            return self.likelihood, self.estimate, enough

        refine(self.likelihood, lambda: self.space.model_at(self._centre), attempt)

    def maximise(
        self,
        start: Point,
        most: int,
        report: Report | None = None,
        guess: Matrix | None = None,
        most_error: float = np.inf,
    ) -> Optimum:
        """`guess` is a rough information matrix."""
        likelihood, space = self.likelihood, self.space
        own = likelihood.information(space, start.vector, rough=True)
        return maximise(
            self,
            start,
            space.is_logarithm,
            most,
            report,
            guess=guess if own is None else own,
            measure=lambda vector: likelihood.information(space, vector, rough=False),
            thorough=likelihood.is_exact,
            most_error=most_error,
        )

    def shift(self, optimum: Optimum) -> float:
        """How far the likelihood's errors may have moved its maximum, in standard errors."""
        if self.likelihood.is_exact:
            return 0.0
        change = self(optimum.point.vector, crudeness=1).gradient - optimum.point.gradient
        return float(np.sqrt(change @ optimum.covariance @ change))

    def probe(self, vector: HostVector, careful: bool) -> float:
        """The log-likelihood at a point that may be far off, or NaN if it is not known well."""
        try:
            self.adapt(vector)
        except ValueError:  # so far out that the noise is singular
            return np.nan
        point = self(vector)
        careful = careful and not self.likelihood.is_local
        if careful and point.error > LARGE_ERROR and self._refine_once():
            point = self(vector)
        return point.value if point.error < LARGE_ERROR else np.nan

    def held(self, vector: HostVector, index: int, most: int) -> tuple[Point, bool]:
        """The maximum near the vector with one coordinate held, and whether it was reached."""
        others = np.arange(len(vector)) != index

        def of_others(free: HostVector) -> Point:
            point = self(np.insert(free, index, vector[index]))
            return point._replace(vector=free, gradient=point.gradient[others])

        point = self(vector)
        if not (point.finite and others.any()):
            return point, point.finite
        point = point._replace(vector=vector[others], gradient=point.gradient[others])
        optimum = maximise(of_others, point, self.space.is_logarithm[others], most)
        return self(np.insert(optimum.point.vector, index, vector[index])), optimum.converged

    def ridge(self, vector: HostVector, index: int) -> Point:
        if self.likelihood.is_local and np.isnan(self.probe(vector, False)):
            return Point(vector, np.nan, vector)
        point = self.held(vector, index, ROUGH_SEARCH)[0]
        return point if point.error < LARGE_ERROR else point._replace(value=np.nan)
