"""The posterior of a model with a hidden scalar state, on its lattice's likelihood."""

import dataclasses
from typing import Self

import equinox as eqx
import numpy as np
from jax import lax

from jaxbridge.hidden.lattice.passes import Findings, value_alone
from jaxbridge.inference.augmentations.joint import Draws, Joint, Latent, some_draws
from jaxbridge.likelihoods.base import GOOD_ERROR, MaybeNone, Model
from jaxbridge.likelihoods.evaluation import refined_estimate
from jaxbridge.likelihoods.hidden_lattice import LatticeLikelihood
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.parameters import HostVector, Vector

_PROBES = 48
_SIZES = "nodes", "splits", "pieces", "digits"


class LatticeJoint(Joint):
    """One lattice serves all the draws. Where that would be too large, the `fallback` does."""

    likelihood: LatticeLikelihood
    fallback: Joint | MaybeNone
    is_held: bool = eqx.field(static=True, default=False)  # its range is that of earlier draws
    is_serial = True

    def adapted(self, model: Model) -> Joint:  # type: ignore[override]
        if self.is_held:
            return self
        estimate, likelihood = refined_estimate(self.likelihood, model)
        if not estimate.grid_error < 2 * GOOD_ERROR:
            return self.fallback.adapted(model)
        return dataclasses.replace(self, likelihood=likelihood)  # type: ignore[arg-type]

    def log_density(self, vector: Vector, latent: Latent, searching: bool = False) -> Scalar:
        model, plan = self.prior.space.model_at(vector), self.likelihood.plan
        jobs = plan.blocks, plan.hulls
        values = lax.map(lambda job: value_alone(plan.view, model, plan.sizes, *job), jobs)
        return self.prior(vector) + values.sum()

    def prepared(self, mode: HostVector) -> Self:
        return dataclasses.replace(self, fallback=None)

    def _findings(self, draws: Draws) -> Findings:
        """With some of the draws as the first axis."""
        models, likelihood = (
            map(self.prior.space.model_at, some_draws(draws, _PROBES)),
            self.likelihood,
        )
        found = [likelihood.findings(likelihood.estimate_at(model)) for model in models]
        return Findings._make(map(np.stack, zip(*found, strict=True)))

    def resolves(self, draws: Draws) -> bool:
        return bool(np.fmin(self._findings(draws).error.sum(1), 2).mean() < GOOD_ERROR)

    def refined(self, draws: Draws, accurate: bool) -> Joint | None:  # type: ignore[override]
        if accurate:
            return None
        findings, plan = self._findings(draws), self.likelihood.plan
        worst = Findings._make(np.fmax.reduce(column) for column in findings)
        hull = np.stack([np.fmin.reduce(findings.hull)[..., 0], worst.hull[..., 1]], -1)
        # A run is dear, so it gets both a range for all its draws and more nodes.
        plan = dataclasses.replace(plan, hulls=hull).refined(
            worst._replace(is_cramped=0 * worst.error, looseness=0 * worst.error)
        )
        if plan is None:
            return self.fallback
        return dataclasses.replace(self, likelihood=self.likelihood.following(plan), is_held=True)

    @property
    def sizes(self) -> dict[str, int]:
        return {name: getattr(self.likelihood.plan.sizes, name) for name in _SIZES}

    def resized(self, sizes: dict[str, int]) -> Joint:  # type: ignore[override]
        if "nodes" not in sizes:  # the run was the fallback's
            return self.fallback.resized(sizes)
        plan = self.likelihood.plan.resized(**{name: int(sizes[name]) for name in _SIZES})
        return dataclasses.replace(
            self, likelihood=self.likelihood.following(plan or self.likelihood.plan)
        )
