"""`fit`, and its result."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.checks import cast_floats, check_key, working_dtype
from jaxbridge.core.compiling import inside_jit, is_traced
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.inference.convergence import Report, run_em
from jaxbridge.inference.em import EM
from jaxbridge.inference.likelihood import careful_log_likelihood
from jaxbridge.inference.parameters import ParameterSpace, check_fixed
from jaxbridge.models.diffusion import Diffusion, check_model

_UNIDENTIFIED = 3.0  # the standard error of a logarithm


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fit:
    """A maximum-likelihood estimate.

    Attributes:
        model: the model at the estimate.
        params: the estimates by field name, fixed ones included.
        standard_errors: from the observed information; 0 for a fixed parameter.
        log_likelihood: at the estimate, given each subject's first observation.
        log_likelihood_error: its Monte Carlo standard error.
        monte_carlo_error: that of the estimate, in units of its standard errors.
    """

    model: Diffusion
    params: dict[str, Any]
    standard_errors: dict[str, Any]
    log_likelihood: float
    converged: bool
    fixed: tuple[str, ...]
    num_observations: int
    num_iterations: int
    log_likelihood_error: float
    monte_carlo_error: float

    def summary(self) -> str:
        """The estimates as a plain text table."""
        return format_summary(self, {})


def format_summary(result: Fit, truth: dict[str, float]) -> str:
    """The table of a fit, with a column of true values if there are any."""
    table = [["parameter", "estimate", "std. error", *(["truth"] if truth else [])]]
    for name, value in result.params.items():
        estimates, errors = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in (value, result.standard_errors[name])
        )
        for index, (estimate, error) in enumerate(zip(estimates, errors, strict=True)):
            label = name if len(estimates) == 1 else f"{name}[{index}]"
            row = [label, f"{estimate:.5g}", "fixed" if name in result.fixed else f"{error:.3g}"]
            table.append([*row, f"{truth[name]:.5g}" if name in truth else ""] if truth else row)
    width = max(len(row[0]) for row in table)
    outcome = "converged" if result.converged else "DID NOT CONVERGE"
    return "\n".join(
        [
            f"{type(result.model).__name__} fitted to {result.num_observations} observations",
            "",
            *(row[0].ljust(width) + "".join(cell.rjust(13) for cell in row[1:]) for row in table),
            "",
            f"log-likelihood {result.log_likelihood:.3f} "
            f"(Monte Carlo error {result.log_likelihood_error:.3f})",
            f"EM {outcome} in {result.num_iterations} iterations (Monte Carlo error "
            f"{result.monte_carlo_error:.3f} standard errors)",
        ]
    )


def check_informative(data: Observations, num_parameters: int) -> None:
    """Raises where the likelihood cannot have a maximum."""
    if len(data.durations) <= num_parameters:
        raise ValueError(
            f"Fitting {num_parameters} parameters needs more than {num_parameters} intervals "
            f"between observations, but the data have {len(data.durations)}."
        )
    if np.array_equal(*data.end_points()):
        raise ValueError("The series is constant, so no diffusion can be fitted to it.")


def fit(
    key: PRNGKeyArray,
    model: Diffusion,
    data: Observations,
    *,
    method: EM | None = None,
    fixed: Iterable[str] = (),
) -> Fit:
    """Fits the model by maximum likelihood, starting from its own parameter values.

    `method` is `EM()` by default. The parameters named in `fixed` keep their values. The work is
    done in float64, whatever JAX's setting; `Fit.model` has the precision of `model`.
    """
    return fit_and_report(
        key, model, data, EM() if method is None else method, fixed, lambda *_: None
    )


def fit_and_report(
    key: PRNGKeyArray,
    model: Diffusion,
    data: Observations,
    method: EM,
    fixed: Iterable[str],
    report: Report,
) -> Fit:
    """`fit`, telling `report` of each iteration."""
    if is_traced(key, model, data) or inside_jit():
        raise ValueError(
            "fit decides on the host when to stop, so it cannot be traced. Use jb.EM().step."
        )
    check_key(key)
    check_model(model)
    check_data(data, model.domain, type(model).__name__)
    if not isinstance(method, EM):
        raise ValueError(f"method must be jb.EM(), not {method!r}.")
    fixed, dtype = check_fixed(model, fixed), working_dtype(model)

    with jax.enable_x64(True):
        space = ParameterSpace(cast_floats(model, np.float64), fixed)
        check_informative(data, len(space.names))
        em_key, likelihood_key = jax.random.split(key)
        maximum = run_em(em_key, method, space, data, report)
        vector = jnp.asarray(maximum.vector)
        fitted, values = space.model_at(vector), np.asarray(space.to_natural(vector))
        likelihood = careful_log_likelihood(likelihood_key, fitted, data)
        errors = np.sqrt(np.diag(maximum.covariance))
        if (vague := space.is_logarithm & (errors > _UNIDENTIFIED)).any():
            warn(
                f"The data hardly identify {', '.join(np.array(space.names)[vague])}: "
                "the likelihood is nearly flat, or greatest at 0 or ∞, so the standard errors "
                "mean little."
            )
        return Fit(
            model=cast_floats(fitted, dtype),
            params=space.by_name(values),
            standard_errors=space.by_name(
                errors * np.where(space.is_logarithm, values, 1), zero_if_fixed=True
            ),
            log_likelihood=float(likelihood.value),
            converged=maximum.converged,
            fixed=fixed,
            num_observations=len(data),
            num_iterations=maximum.num_iterations,
            log_likelihood_error=float(likelihood.error),
            monte_carlo_error=maximum.error,
        )
