"""Finds the likelihood that suits a model."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.bridges.vector.gaussian import has_gaussian_bridges
from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.devices import Devices
from jaxbridge.core.limits import MOST_GIVEN_STEPS, check_coordinates
from jaxbridge.data.intervals import Intervals
from jaxbridge.exact.densities import PoissonEstimator, RaoBlackwell
from jaxbridge.hidden.checks import checked_view, has_initial
from jaxbridge.hidden.lattice.plan import suits_a_lattice
from jaxbridge.hidden.links import links_of
from jaxbridge.jump.multistate.visits import panel_of
from jaxbridge.likelihoods.base import FamilyData, Likelihood, Model
from jaxbridge.likelihoods.chain import ChainLikelihood, checked_moves
from jaxbridge.likelihoods.closed_form import ClosedFormLikelihood
from jaxbridge.likelihoods.diffusion import scalar_intervals
from jaxbridge.likelihoods.forced import ForcedLinearLikelihood
from jaxbridge.likelihoods.guided import GuidedLikelihood
from jaxbridge.likelihoods.hidden import KalmanLikelihood
from jaxbridge.likelihoods.hidden_lattice import LatticeLikelihood
from jaxbridge.likelihoods.linear import LinearLikelihood
from jaxbridge.likelihoods.multistate import MultistateLikelihood
from jaxbridge.likelihoods.particles import ParticleLikelihood
from jaxbridge.likelihoods.quadrature.inhomogeneous import (
    InhomogeneousQuadrature,
    may_jump,
    suits_moving_lattice,
)
from jaxbridge.likelihoods.quadrature.likelihood import QuadratureLikelihood
from jaxbridge.likelihoods.transition_densities import closed_form_density
from jaxbridge.likelihoods.unbiased import UnbiasedLikelihood
from jaxbridge.models.dropped_rows import with_needed_rows
from jaxbridge.models.jump_process import JumpProcess, is_multistate
from jaxbridge.models.measurement import is_hidden
from jaxbridge.models.signatures import is_inhomogeneous, reads_covariates, require_homogeneous
from jaxbridge.models.vector import VectorDiffusion, is_linear
from jaxbridge.models.width import matrix_width, path_width

_POINTS_FOR_A_ROW = 32  # the fewest nodes of a lattice, or paths of a Monte Carlo estimate


def check_num_steps(num_steps: int | None) -> None:
    if num_steps is not None:
        check_count("num_steps", num_steps, least=4)
        if num_steps % 4 or num_steps > MOST_GIVEN_STEPS:
            raise ValueError(
                f"num_steps must be a multiple of 4, and at most {MOST_GIVEN_STEPS:,}, not "
                f"{num_steps:,}. It counts the steps between two rows; omit it to have it chosen."
            )


def likelihood_width(model: Model, data: FamilyData) -> int:
    """The numbers that an evaluation moves side by side, or about that many."""
    if isinstance(model, JumpProcess):
        return matrix_width(model, data)
    return path_width(model, data) * _POINTS_FOR_A_ROW


def rows_that_count(model: Model, data: FamilyData) -> FamilyData:
    """Without the rows that show nothing, if the others show all and no covariate is lost.

    The state is then not hidden, and has a better likelihood. Rows that a reader dropped come back
    if the model needs them.
    """
    data = with_needed_rows(model, data)
    is_seen = not (is_hidden(model) or is_multistate(model))
    if not (is_seen and getattr(data, "_has_missing", False)) or is_traced(data):
        return data
    missing = np.isnan(data.values).reshape(len(data), -1)
    loses_start = has_initial(model) and not data._starts_whole
    if loses_start or (missing.any(1) != missing.all(1)).any() or reads_covariates(model):
        return data
    return data._rows(np.flatnonzero(~missing.any(1)))


def likelihood_for(
    key: PRNGKeyArray,
    model: Model,
    data: FamilyData,
    *,
    closed_form: bool = True,
    num_steps: int | None = None,
    estimator: PoissonEstimator | RaoBlackwell | None = None,
    devices: Devices = None,
    in_a_fit: bool = False,
    on_a_lattice: bool = True,
) -> Likelihood:
    """Checks the model and the data. The result is yet to be `adapted`.

    `in_a_fit` says that it will be evaluated many times, and so should begin with small sizes.
    Unless it is `on_a_lattice`, a hidden scalar state gets the guided filter.
    """
    if isinstance(model, JumpProcess):
        if not in_a_fit and (estimator is not None or num_steps is not None):
            raise ValueError(
                "The likelihood of a chain is exact, and takes no method or num_steps."
            )
        if is_multistate(model, data):
            outline, count, visits = panel_of(model, data)
            return MultistateLikelihood(visits, outline, count, data, in_a_fit, devices=devices)
        return ChainLikelihood(checked_moves(model, data), devices=devices)  # type: ignore[arg-type]
    check_num_steps(num_steps)
    if is_hidden(model, data):
        if estimator is not None:
            raise ValueError(f"{estimator!r} is for a state that is seen exactly: omit method.")
        view = checked_view(model, data)
        links = links_of(data, view.integrates, view.has_grid and num_steps is None)
        if closed_form and view.is_gaussian:
            return KalmanLikelihood(links, view, data, num_steps, devices=devices)
        filters = ParticleLikelihood(links, view, data, num_steps, key, in_a_fit, devices=devices)
        links = links_of(data, view.integrates, splits=view.changes_in_time)
        if not (on_a_lattice and suits_a_lattice(view, model, links)):
            return filters
        return LatticeLikelihood(links, view, data, num_steps, filters, devices=devices)
    if estimator is not None:
        require_homogeneous(model, f"jb.{type(estimator).__name__}")

    def guided(rows: Intervals) -> Likelihood:
        check_coordinates(math.prod(rows.start.shape[1:]))
        return GuidedLikelihood(rows, key, num_steps, in_a_fit, devices=devices)

    if is_inhomogeneous(model):
        rows = Intervals(*check_vector_data(model, data)[1:])
        if closed_form and has_gaussian_bridges(model, rows.start, rows.inputs):
            return ForcedLinearLikelihood(rows, devices=devices)
        if rows.start.ndim == 1:
            moves = suits_moving_lattice(model, rows, in_a_fit)
            if moves or may_jump(model, rows):  # which guided paths cannot follow
                return InhomogeneousQuadrature(
                    rows, num_steps, in_a_fit, moves=moves, devices=devices
                )
        return guided(rows)
    if isinstance(model, VectorDiffusion):
        rows = Intervals(*check_vector_data(model, data)[1:])
        if estimator is not None:
            raise ValueError(f"{estimator!r} is for scalar models: omit method.")
        if closed_form and is_linear(model, rows.start):
            return LinearLikelihood(rows, devices=devices)
        return guided(rows)
    rows = scalar_intervals(model, data)[1]
    if estimator is not None:
        if not hasattr(estimator, "_log_densities"):
            raise ValueError(
                f"method must be an estimator of densities or None, not {estimator!r}."
            )
        if devices is not None:
            raise ValueError(f"{type(estimator).__name__} runs on one device: omit devices.")
        return UnbiasedLikelihood(rows, key, estimator)
    if closed_form and closed_form_density(model) is not None:
        return ClosedFormLikelihood(rows, devices=devices)
    return QuadratureLikelihood(rows, num_steps, in_a_fit, devices=devices)
