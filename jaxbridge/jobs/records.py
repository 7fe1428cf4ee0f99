"""The files in which a fit job saves its numbers."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbridge.inference.draws import Posterior
from jaxbridge.inference.result import Fit
from jaxbridge.models.parameters import entry_name

FIT_FORMAT = 1


def fit_record(result: Fit) -> dict[str, Any]:
    names = ("params", "standard_errors", "log_likelihood", "num_observations", "converged")
    names += ("aic", "on_boundary", "flat")  # type: ignore[assignment]
    record = {name: getattr(result, name) for name in names}
    return record | {"confidence_intervals": result.confidence_intervals()}


def posterior_record(posterior: Posterior, log_likelihood: float, count: int) -> dict[str, Any]:
    """The same keys as for a fit, from the posterior's means and standard deviations."""
    low, high = (posterior._statistic(np.quantile, q=level) for level in (0.025, 0.975))
    return {
        "params": posterior._statistic(np.mean),
        "standard_errors": posterior._statistic(np.std),
        "log_likelihood": log_likelihood,
        "num_observations": count,
        "converged": posterior.converged,
        "credible_intervals": {name: (low[name], high[name]) for name in low},
        "r_hat": posterior.r_hat,
        "effective_sample_size": posterior.effective_sample_size,
    }


def as_json(model: str, method: str, record: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        if isinstance(value, str | int):
            return value
        is_sequence = isinstance(value, list | tuple)
        return [plain(item) for item in (value if is_sequence else jax.tree.leaves(value))]

    head = {"format": FIT_FORMAT, "model": model, "method": method}
    return json.dumps(plain(head | record), indent=2)


def save_draws(path: Path, posterior: Posterior) -> None:
    """One row for each draw of each chain."""
    columns = {
        entry_name(name, index): np.asarray(draws)[:, :, *index]
        for name, draws in posterior.draws.items()
        for index in np.ndindex(np.shape(draws)[2:])
    }
    table = np.stack(list(columns.values()), axis=-1)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["chain", "draw", *columns])
        writer.writerows([*place, *table[place].tolist()] for place in np.ndindex(table.shape[:2]))
