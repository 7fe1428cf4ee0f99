"""The coordinates of a chain with covariates, breaks or misclassification.

A rate's is its logarithm at the centre of the covariates, and an effect's is in units of their
spread, so a search does not feel how they were measured. A misclassification's is its log odds
against the right label, and a first state's against the likeliest.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbridge.core.compiling import is_traced, namespace
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.parameters import (
    VAGUE,
    AnyFloats,
    AnyVector,
    Floats,
    HostVector,
    Mask,
    ParameterSpace,
    floats_of,
    with_floats,
)

Square = Float[Any, "parameters parameters"]
PROBABILITIES = ("misclassification", "first_state")


def scales_of(column: np.ndarray) -> tuple[float, float]:
    """A centre and a spread. Of two levels one is the centre, as the other may have no jumps."""
    low, high = column.min(), column.max()
    if ((column == low) | (column == high)).all():
        return low, high - low or 1.0
    return column.mean(), column.std()


class ChainSpace(ParameterSpace):
    columns: Any = eqx.field(default=None, kw_only=True)  # each covariate's centre and spread
    mixing: Square = eqx.field(default=None, kw_only=True)  # gives the log rates and the effects
    unmixing: Square = eqx.field(default=None, kw_only=True)
    partners: tuple[int, ...] = eqx.field(
        static=True, default=()
    )  # the floats that make up for each
    is_separable = False

    @classmethod
    def on(
        cls, model: MarkovChain, fixed: str | Iterable[str], covariates: Mapping[str, np.ndarray]
    ) -> Self:
        if is_traced(model, covariates):
            raise ValueError("The free parameters of this chain are found outside jit.")
        own = [np.asarray(covariates[name]) for name in model.covariates]
        columns = np.array([scales_of(x) for x in own]).reshape(-1, 2)
        return dataclasses.replace(cls.of(model, fixed), columns=columns)._laid_out()

    def _laid_out(self) -> Self:
        size, floats = self.model.num_states, floats_of(self.model)
        listed = dataclasses.replace(self, zeros=frozenset()).places
        # Each array is rows of one length, and those of probabilities come last.
        rows, places = floats.reshape(-1, size), np.arange(floats.size).reshape(-1, size)
        listed = np.isin(places, listed)
        free = listed & (np.resize(rows[:size], rows.shape) > 0)
        partners = np.full(rows.shape, -1)
        partners[:size] = np.diag(places)[:, None]
        count = sum(np.prod(x.shape) for x in self.fields if x.name in PROBABILITIES) // size
        if count:
            open_ = listed[-count:] & (rows[-count:] > 0)
            largest = np.where(open_, rows[-count:] + np.eye(count, size), 0).argmax(1)
            free[-count:] = open_ & (np.arange(size) != largest[:, None])
            partners[-count:] = places[-count:, :1] + largest[:, None]
        space = dataclasses.replace(self, zeros=frozenset(np.flatnonzero(~free).tolist()))
        layer, entry = np.divmod(space.places, size**2)
        mixing = np.eye(len(layer))
        for number, (centre, spread) in enumerate(self.columns, 1):
            mixing[(layer == 0)[:, None] & (layer == number) & (entry[:, None] == entry)] = -centre
            mixing[:, layer == number] /= spread
        own = tuple(partners.ravel()[space.places].tolist())
        return dataclasses.replace(
            space, mixing=mixing, unmixing=np.linalg.inv(mixing), partners=own
        )

    @property
    def is_logarithm(self) -> Mask:
        return np.ones(len(self.names), bool)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {name: (0.0, 1.0) for name in PROBABILITIES if name in self.names}

    def names_of(self, mask: Mask) -> tuple[str, ...]:
        words = {entry: name for name, entry in self.model._transitions().items()}
        return tuple(words.get(self.entries[at], self.entries[at]) for at in np.flatnonzero(mask))

    @property
    def _is_odds(self) -> Mask:
        return np.isin(self.names, PROBABILITIES)

    def _rivals(self, dtype: Any) -> Square:
        """1 for the pairs of odds in one row."""
        partners = np.array(self.partners)
        return ((partners[:, None] == partners) & self._is_odds).astype(dtype)

    def _masses(self) -> AnyVector:
        """What the entries that are not held add up to, in the row of each odds; and else 1."""
        floats = floats_of(self.model)
        total = floats[np.array(self.partners)] + floats[self.places] @ self._rivals(floats.dtype)
        return namespace(floats).where(self._is_odds, total, 1)

    def to_natural(self, vector: AnyVector) -> AnyVector:
        values = self._mapped(vector @ self.mixing.T.astype(vector.dtype), "exp", "square")
        odds = namespace(values).where(self._is_odds, values, 0)
        return values * self._masses() / (1 + odds @ self._rivals(values.dtype))

    def from_natural(self, values: AnyVector) -> AnyVector:
        odds = values / (self._masses() - values @ self._rivals(values.dtype))
        return self._mapped(odds, "log", "sqrt") @ self.unmixing.T.astype(values.dtype)

    def log_jacobian(self, vector: AnyVector) -> Float[Any, "*draws"]:
        logs, xp = vector @ self.mixing.T, namespace(vector, self.mixing)
        rivals = self._rivals(vector.dtype)
        totals = xp.log1p(xp.exp(xp.where(self._is_odds, logs, 0)) @ rivals)
        return (logs - totals * (1 + 1 / rivals.sum(0).clip(1))).sum(-1, where=self.is_positive)

    def _spread_out(self, dtype: Any) -> Float[np.ndarray, "parameters floats"]:
        """How the floats change with each natural value."""
        places = np.arange(sum(np.prod(field.shape) for field in self.fields))
        return (self.places[:, None] == places).astype(dtype) - np.equal.outer(
            self.partners, places
        )

    def floats_at(self, vector: AnyVector) -> AnyFloats:
        values, floats = self.to_natural(vector), floats_of(self.model)
        values = values.astype(floats.dtype)
        floats = floats + (values - floats[self.places]) @ self._spread_out(floats.dtype)
        if namespace(floats) is np:  # again, as a tiny value is lost in that sum
            floats[..., self.places] = values
        else:
            floats = jnp.asarray(floats).at[self.places].set(values, unique_indices=True)
        return self._with_exit_rates(floats, self.model.num_states)

    def jacobian(self, vector: HostVector) -> Square:
        values = self.to_natural(vector)
        among = np.outer(values, values / self._masses()) * self._rivals(float)
        return (np.diag(np.where(self.is_positive, values, 1)) - among) @ self.mixing

    def slope(self, vector: HostVector, gradient: Floats) -> HostVector:
        return self._spread_out(float) @ gradient @ self.jacobian(vector)

    def natural_errors(
        self, vector: HostVector, errors: HostVector, covariance: Square | None = None
    ) -> Floats:
        changes = (spread := self._spread_out(float)).T @ self.jacobian(vector)
        found = np.sqrt(np.abs(np.sum(changes @ covariance * changes, axis=1)))
        lacking = ~np.isfinite(errors)
        # What follows from those may be on the boundary too, as a rate at another covariate is.
        floats = self.floats_at(vector)
        names = np.repeat([x.name for x in self.fields], [np.prod(x.shape) for x in self.fields])
        room = np.where(names == "generator", np.abs(floats), np.inf)
        room = np.where(np.isin(names, PROBABILITIES), np.minimum(floats, 1 - floats), room)
        found[changes[:, lacking].any(1) & (found >= VAGUE * room)] = np.inf
        found[self.places[lacking]] = errors[lacking]
        return np.where(np.isnan(errors).any() & spread.any(0), np.nan, found)

    def holding(self, index: int, value: float) -> Self:
        """With one more natural value held. The others of a row of probabilities make room."""
        floats, partner = np.array(floats_of(self.model)), self.partners[index]
        if self._is_odds[index]:
            row, mass = [*self.places[self._rivals(bool)[index]], partner], self._masses()[index]
            floats[row] *= (mass - value) / (mass - floats[self.places[index]])
        floats[self.places[index]] = value
        model = with_floats(self.model, self._with_exit_rates(floats, self.model.num_states))
        fixed = (*self.fixed, self.entries[index])
        return dataclasses.replace(self, model=model, fixed=fixed)._laid_out()
