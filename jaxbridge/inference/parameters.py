"""A model's free parameters as one unconstrained vector."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbridge.models.diffusion import parameter_fields
from jaxbridge.models.measurement import Measured

Vector = Float[Array, " parameters"]


def _value(model: Any, field: dataclasses.Field) -> Any:
    holder = model if field in dataclasses.fields(model) else model.process
    return getattr(holder, field.name)


def _floats(model: Any, field: dataclasses.Field) -> Any:
    return eqx.filter(_value(model, field), eqx.is_inexact_array)


def _numeric_fields(model: Any) -> list[dataclasses.Field]:
    fields = parameter_fields(model)
    if isinstance(model, Measured):  # the process's parameters count as its own
        fields = [*parameter_fields(model.process), *fields[1:]]
    return [field for field in fields if jax.tree.leaves(_floats(model, field))]


def check_fixed(model: Any, fixed: str | Iterable[str]) -> tuple[str, ...]:
    """The names as a tuple. Raises for an unknown one, or if nothing is left to fit."""
    if isinstance(fixed, dict):
        raise ValueError("fixed takes names only; the values are those of the model that you pass.")
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    known = [field.name for field in _numeric_fields(model)]
    for name in names:
        if name not in known:
            raise ValueError(f"Cannot fix {name!r}: {type(model).__name__} has {', '.join(known)}.")
    if set(known) <= set(names):
        raise ValueError(f"{type(model).__name__} has no free parameter left to fit.")
    return names


class ParameterSpace(eqx.Module):
    """Coordinates around one model: logarithms of positive parameters, and the rest as they are."""

    model: Any
    fixed: tuple[str, ...] = eqx.field(static=True, default=())
    triangular: tuple[str, ...] = eqx.field(static=True, default=())  # Cholesky factors

    def _free(self) -> list[dataclasses.Field]:
        return [field for field in _numeric_fields(self.model) if field.name not in self.fixed]

    def _natural(self) -> tuple[Vector, Any]:
        """The values of the coordinates, and the function that makes fields of such values."""
        values, unravel = ravel_pytree([_floats(self.model, field) for field in self._free()])
        if not self.triangular:
            return values, unravel
        kept = np.flatnonzero(np.concatenate([self._masks(field)[0] for field in self._free()]))
        return values[kept], lambda part: unravel(
            jnp.zeros(len(values), part.dtype).at[kept].set(part)
        )

    def _masks(self, field: dataclasses.Field) -> tuple[np.ndarray, np.ndarray]:
        """Which entries of a field are coordinates, and which are positive."""
        leaves = jax.tree.leaves(_floats(self.model, field))
        if field.name in self.triangular:
            return np.tri(len(leaves[0]), dtype=bool).ravel(), np.eye(
                len(leaves[0]), dtype=bool
            ).ravel()
        size = sum(leaf.size for leaf in leaves)
        return np.ones(size, bool), np.full(size, bool(field.metadata.get("positive")))

    @property
    def names(self) -> list[str]:
        """The field of each coordinate."""
        return [field.name for field in self._free() for _ in range(self._masks(field)[0].sum())]

    @property
    def is_logarithm(self) -> np.ndarray:
        return np.concatenate([positive[kept] for kept, positive in map(self._masks, self._free())])

    @property
    def positive_names(self) -> tuple[str, ...]:
        fields = _numeric_fields(self.model)
        return tuple(field.name for field in fields if field.metadata.get("positive"))

    def names_of(self, mask: np.ndarray) -> tuple[str, ...]:
        """The fields that have a coordinate in the mask."""
        return tuple(dict.fromkeys(np.array(self.names)[mask].tolist()))

    @property
    def vector(self) -> Vector:
        return self.from_natural(self._natural()[0])

    def from_natural(self, values: Vector) -> Vector:
        return jnp.where(
            self.is_logarithm, jnp.log(jnp.where(self.is_logarithm, values, 1)), values
        )

    def to_natural(self, vector: Vector) -> Vector:
        return jnp.where(
            self.is_logarithm, jnp.exp(jnp.where(self.is_logarithm, vector, 0)), vector
        )

    def model_at(self, vector: Vector) -> Any:
        fields = self._free()
        values = self._natural()[1](self.to_natural(vector))
        values = [
            eqx.combine(new, _value(self.model, field))
            for new, field in zip(values, fields, strict=True)
        ]
        return eqx.tree_at(
            lambda model: [_value(model, field) for field in fields], self.model, values
        )

    def draws_by_name(self, vectors: np.ndarray) -> dict[str, Any]:
        """Vectors along the last axis as natural values, cut into the free fields."""
        values = np.where(self.is_logarithm, np.exp(vectors * self.is_logarithm), vectors)
        # Place 0 is for the entries above a triangle.
        values = np.concatenate([np.zeros_like(values[..., :1]), values], axis=-1)
        places = self._natural()[1](jnp.arange(1, len(self.names) + 1, dtype=float))
        return {
            field.name: jax.tree.map(lambda index: values[..., np.asarray(index, int)], place)
            for field, place in zip(self._free(), places, strict=True)
        }

    def by_name(self, values: Any, *, zero_if_fixed: bool = False) -> dict[str, Any]:
        """A vector cut into fields, with Python floats for scalars. Fixed fields are included."""
        pieces = self._natural()[1](jnp.asarray(values))
        free = dict(zip((field.name for field in self._free()), pieces, strict=True))
        result = {}
        for field in _numeric_fields(self.model):
            own = _floats(self.model, field)
            value = free.get(
                field.name, jax.tree.map(jnp.zeros_like, own) if zero_if_fixed else own
            )
            result[field.name] = jax.tree.map(
                lambda leaf: np.asarray(leaf) if leaf.ndim else float(leaf), value
            )
        return result
