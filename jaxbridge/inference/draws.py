"""What `sample_posterior` returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.optional import require
from jaxbridge.core.pickling import Whole
from jaxbridge.core.progress import watched
from jaxbridge.core.status import warn
from jaxbridge.inference.likelihood import Data, Fitted, Fitted_co
from jaxbridge.inference.names import words_for
from jaxbridge.inference.result import check_kind, format_table
from jaxbridge.models.parameters import ByName, Value, entry_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAD_R_HAT = 1.02


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Posterior(Whole, Generic[Fitted_co]):
    """Draws from a posterior.

    Attributes:
        draws: by field name, with shape (chain, draw, …). Fixed parameters are left out.
        model: the model at the posterior median.
        r_hat: the rank-normalised split R-hat of Vehtari et al. (2021), by name.
        effective_sample_size: of the bulk of the law, over all chains.
        converged: whether every R-hat is below 1.02.
    """

    draws: ByName
    model: Fitted_co
    r_hat: ByName
    effective_sample_size: ByName
    converged: bool
    _data: Data | None = None

    def _statistic(self, function: Callable[..., Value], **options: float) -> ByName:
        def of(leaf: np.ndarray) -> Value:  # a sum in float32 would lose the digits of a narrow law
            return function(np.asarray(leaf, float), axis=(0, 1), **options)

        return {name: jax.tree.map(of, draws) for name, draws in self.draws.items()}

    def summary(self) -> str:
        """Means, standard deviations, 95% intervals and diagnostics as a plain text table."""
        return self._summary({})

    def __repr__(self) -> str:
        return self.summary()

    def _heading(self) -> str:
        chains, count = jax.tree.leaves(self.draws)[0].shape[:2]
        outcome = "" if self.converged else ", which HAVE NOT CONVERGED"
        return f"{count} draws from each of {chains} chains{outcome}"

    def _summary(self, truth: ByName) -> str:
        columns = {
            "mean": self._statistic(np.mean),
            "std. dev.": self._statistic(np.std),
            "2.5%": self._statistic(np.quantile, q=0.025),
            "97.5%": self._statistic(np.quantile, q=0.975),
            "effective": jax.tree.map(np.round, self.effective_sample_size),
            "R-hat": jax.tree.map(lambda value: np.round(value, 3), self.r_hat),
        }
        table = format_table(columns | ({"truth": truth} if truth else {}))
        return f"{self._heading()}\n\n{table}"

    @watched("Drawing the picture")
    def plot(
        self,
        kind: Literal["draws", "paths", "residuals"] = "draws",
        *,
        key: PRNGKeyArray | None = None,
        progress: bool = True,
    ) -> "Figure":
        """Each number's histogram and trace, or a picture of `Fit.plot` at the posterior median."""
        from jaxbridge.plot.draws import plot_draws  # importing jaxbridge must not load matplotlib
        from jaxbridge.plot.fitted import plot_fitted

        check_kind(kind, "draws", *["paths", "residuals"] * (self._data is not None))
        if kind == "draws":
            return plot_draws(self._free_draws(), self._heading())
        return plot_fitted(kind, key, self.model, self._data)

    def _free_draws(self) -> dict[str, np.ndarray]:
        """Those of each number that moves. A chain's diagonals only follow from the rest."""
        words, found = words_for(self.model), {}
        for name, draws in self.draws.items():
            for path, leaf in jax.tree.leaves_with_path(draws):
                for index in np.ndindex(leaf.shape[2:]):
                    entry = entry_name(name + jax.tree_util.keystr(path), index)
                    own = np.asarray(leaf[:, :, *index], float)
                    if (not words or entry in words) and (np.ptp(own) > 0 or not index):
                        found[words.get(entry, entry)] = own
        return found

    def to_arviz(self) -> Any:
        """The draws in ArviZ's own container. It needs the extra `jaxbridge[arviz]`."""
        arviz = require("to_arviz", "arviz")
        flat = {
            name + jax.tree_util.keystr(path): leaf
            for name, draws in self.draws.items()
            for path, leaf in jax.tree.leaves_with_path(draws)
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=flat)
        return arviz.from_dict({"posterior": flat})


def require_diagnostics() -> Any:
    return require("Judging a posterior's chains", "arviz_stats.base").array_stats


def judge_draws(draws: ByName, model: Fitted, held: ByName | None = None) -> Posterior[Fitted]:
    """Adds the diagnostics, and warns of a bad R-hat. `held` marks entries that cannot move."""
    array_stats = require_diagnostics()

    def r_hat(leaf: np.ndarray, is_held: Value) -> Value:
        if len(leaf) == 1:  # one chain is judged by its halves
            leaf = leaf[0, leaf.shape[1] % 2 :].reshape(2, -1, *leaf.shape[2:])
        return np.where(is_held, 1, array_stats.rhat(leaf, chain_axis=0, draw_axis=1))[()]

    def size(leaf: np.ndarray) -> Value:
        return np.asarray(array_stats.ess(leaf, chain_axis=0, draw_axis=1))[()]

    with np.errstate(all="ignore"):
        held = held or dict.fromkeys(draws, False)
        r_hats = {name: jax.tree.map(r_hat, value, held[name]) for name, value in draws.items()}
        sizes = {name: jax.tree.map(size, value) for name, value in draws.items()}
    worst = {
        name: np.max([np.max(leaf) for leaf in jax.tree.leaves(r_hats[name])]) for name in draws
    }
    bad = [f"{value:.3f} for {name}" for name, value in worst.items() if not value < _BAD_R_HAT]
    if bad:
        warn(
            f"The chains disagree: R-hat is {', '.join(bad)}. Raise num_draws and num_warmup, and "
            "check that the prior is proper."
        )
    return Posterior(
        draws=draws, model=model, r_hat=r_hats, effective_sample_size=sizes, converged=not bad
    )
