"""A model's free parameters as one unconstrained vector. Outside jit the work is in NumPy."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxbridge.core.checks import cast_floats
from jaxbridge.core.compiling import is_traced, namespace
from jaxbridge.core.modules import Plain
from jaxbridge.data.labels import in_a_row
from jaxbridge.models.diffusion import parameter_fields
from jaxbridge.models.logit import from_logit, log_slope, strictly_inside, to_logit
from jaxbridge.models.measurement import Measured

Tree = TypeVar("Tree", bound=eqx.Module)
Vector = Float[Array, " parameters"]
HostVector = Float[np.ndarray, " parameters"]
Mask = Bool[np.ndarray, " parameters"]
Floats = Float[np.ndarray, " floats"]
"""Every number in a model, free or not, in the order of its fields."""

# In NumPy or in JAX, as the model and the arguments are. Only the caller knows which.
AnyVector = Float[Any, "*draws parameters"]
AnyFloats = Float[Any, "*draws floats"]

VAGUE = 5.0  # a standard error of a logarithm, beyond which it counts as ∞

Value: TypeAlias = PyTree[float | np.ndarray]
"""Of one field: a number, an array, or a tree of them if the field holds one."""
ByName = dict[str, Value]


def floats_of(model: eqx.Module) -> AnyFloats:
    leaves = list(filter(eqx.is_inexact_array, jax.tree.leaves(model)))
    xp: ModuleType = jnp if is_traced(leaves) else np
    return xp.concatenate([xp.asarray(leaf).ravel() for leaf in leaves] or [xp.zeros(0)])


def _refilled(
    tree: PyTree,
    floats: Shaped[Array | np.ndarray, "*draws floats"],
    convert: Callable[..., object],
) -> PyTree:
    """The tree with its float arrays cut from the last axis of `floats`."""
    (leaves, definition), used = jax.tree.flatten(tree), 0
    for index, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            piece = floats[..., used : (used := used + leaf.size)]
            leaves[index] = convert(piece.reshape(floats.shape[:-1] + leaf.shape), leaf.dtype)
    return jax.tree.unflatten(definition, leaves)


def with_floats(model: Tree, floats: AnyFloats) -> Tree:
    """The inverse of `floats_of`."""
    return _refilled(model, floats, lambda piece, dtype: jnp.asarray(piece.astype(dtype)))


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return name + "".join(f"[{place}]" for place in index)


class _Field(NamedTuple):
    name: str
    shape: tuple[int, ...]  # that of all its numbers in a row, if it is not one array
    positive: bool
    is_generator: bool
    bounds: tuple[float, float] | None


def _fields_and_values(model: eqx.Module) -> list[tuple[dataclasses.Field, PyTree]]:
    """The fields that hold numbers. A process's parameters count as those of its measurement."""
    own = [(field, getattr(model, field.name)) for field in parameter_fields(model)]
    if isinstance(model, Measured):
        return _fields_and_values(model.process) + own[1:]
    floats = ((field, eqx.filter(value, eqx.is_inexact_array)) for field, value in own)
    return [pair for pair in floats if jax.tree.leaves(pair[1])]


def _fields(model: eqx.Module) -> tuple[_Field, ...]:
    def described(field: dataclasses.Field, value: PyTree) -> _Field:
        shape = getattr(value, "shape", (sum(leaf.size for leaf in jax.tree.leaves(value)),))
        positive, is_generator = (bool(field.metadata.get(m)) for m in ("positive", "generator"))
        return _Field(field.name, shape, positive, is_generator, field.metadata.get("bounds"))

    return tuple(described(*pair) for pair in _fields_and_values(model))


class _Coordinates(NamedTuple):
    places: Int[np.ndarray, " parameters"]  # among the floats
    names: list[str]  # of their fields
    entries: list[str]  # such as "sigma[1][0]"
    positive: Mask
    is_rate: Mask
    diagonal: Int[np.ndarray, " parameters"]  # for a rate, the place that falls as it rises
    is_bounded: Mask
    lower: HostVector  # with `upper`, (0, 1) where there are no bounds, so that any can be mapped
    upper: HostVector


@functools.lru_cache(64)
def _coordinates(
    fields: tuple[_Field, ...],
    fixed: tuple[str, ...],
    triangular: tuple[str, ...],
    zeros: frozenset[int],
) -> _Coordinates:
    rows, offset = [], 0
    for name, shape, positive, is_generator, _ in fields:
        for place, index in enumerate(np.ndindex(shape), offset):
            held = name in fixed or entry_name(name, index) in fixed or place in zeros
            own_positive, diagonal = positive, place
            if name in triangular:
                held, own_positive = held or index[0] < index[1], index[0] == index[1]
            elif is_generator:
                diagonal = offset + index[0] * (shape[0] + 1)
                held, own_positive = held or place == diagonal, True
            if not held:
                entry = entry_name(name, index)
                rows.append((place, name, entry, own_positive, is_generator, diagonal))
        offset += math.prod(shape)
    places, names, entries, positives, rates, diagonals = (
        zip(*rows, strict=True) if rows else [()] * 6
    )
    masks = np.array(positives, bool), np.array(rates, bool)
    bounds = {field.name: field.bounds for field in fields if field.bounds}
    is_bounded = np.array([name in bounds for name in names], bool)
    lower, upper = np.array([bounds.get(name, (0, 1)) for name in names], float).reshape(-1, 2).T
    return _Coordinates(
        # JAX remembers the type that it gave an array, so it must suit both precisions.
        np.array(places, np.int32),
        [*names],
        [*entries],
        *masks,
        np.array(diagonals, int),
        is_bounded,
        lower,
        upper,
    )


def _transitions(model: eqx.Module) -> dict[str, str]:
    return model._transitions() if hasattr(model, "_transitions") else {}


def standard_name(model: eqx.Module, name: str) -> str:
    """A parameter or one of its entries, as tables write it. Raises for an unknown one."""
    fields = {field.name: field for field in _fields(model)}
    transitions = _transitions(model)
    text = transitions.get(name) or transitions.get(
        re.sub(r"\s*(->|→)\s*", " -> ", str(name)), name
    )
    if isinstance(text, str) and (match := re.fullmatch(r"(\w+)((?:\[[\d\s,]+\])*)", text.strip())):
        index = tuple(map(int, re.findall(r"\d+", match[2])))
        if (field := fields.get(match[1])) and index:
            if len(index) != len(field.shape) or not np.less(index, field.shape).all():
                raise ValueError(f"{field.name} has the shape {field.shape}.")
            if field.is_generator and index[0] == index[1]:
                raise ValueError("the diagonal of a generator follows from its rates.")
        if field:
            return entry_name(field.name, index)
    if transitions:
        states = in_a_row(dict.fromkeys(words.split(" -> ")[0] for words in transitions))
        others = f" Its arrays are {', '.join(fields)}." * (len(fields) > 1)
        example = next(iter(transitions))
        raise ValueError(f"name a rate like {example!r}. The chain has {states}.{others}")
    raise ValueError(f"{type(model).__name__} has {', '.join(fields)}.")


class ParameterSpace(Plain):
    """Coordinates around one model: logarithms of positive parameters, logits of bounded ones, and
    the rest as they are.

    With `roots`, a chain's rates are the squares of their coordinates. A rate of zero is then an
    ordinary maximum, where on a logarithmic scale it would be infinitely far away.
    """

    model: Any  # of any family, or None in the state of EM
    fields: tuple[_Field, ...] = eqx.field(static=True)
    fixed: tuple[str, ...] = eqx.field(static=True, default=())
    triangular: tuple[str, ...] = eqx.field(static=True, default=())  # Cholesky factors
    zeros: frozenset[int] = eqx.field(static=True, default=frozenset())  # held by the model
    roots: bool = eqx.field(static=True, default=False)
    is_separable: ClassVar[bool] = True  # each natural value follows from its own coordinate

    @classmethod
    def of(cls, model: eqx.Module, fixed: str | Iterable[str] = ()) -> Self:
        """Raises for an unknown name, or if nothing is left to fit."""
        if isinstance(fixed, dict):
            raise ValueError(
                "fixed takes names only; the values are those of the model that you pass."
            )
        names = []
        for name in (fixed,) if isinstance(fixed, str) else fixed:
            try:
                names.append(standard_name(model, name))
            except ValueError as error:
                raise ValueError(f"Cannot fix {name!r}: {error}") from None
        space = cls(model, _fields(model), tuple(names))
        if (own := space._own).is_rate.any() and not is_traced(model):
            zeros = own.places[own.is_rate & ~(floats_of(model)[own.places] > 0)]
            space = dataclasses.replace(space, zeros=frozenset(zeros.tolist()))
        if not space.names:
            raise ValueError(f"{type(model).__name__} has no free parameter left to fit.")
        return space

    @property
    def _own(self) -> _Coordinates:
        return _coordinates(self.fields, self.fixed, self.triangular, self.zeros)

    @property
    def names(self) -> list[str]:
        """The field of each coordinate."""
        return self._own.names

    @property
    def entries(self) -> list[str]:
        """The name of each coordinate, with its place in its field."""
        return self._own.entries

    @property
    def places(self) -> Int[np.ndarray, " parameters"]:
        return self._own.places

    @property
    def is_root(self) -> Mask:
        return self._own.is_rate & self.roots

    @property
    def is_positive(self) -> Mask:
        """The logarithms of positive values."""
        return self._own.positive & ~self.is_root

    @property
    def is_logit(self) -> Mask:
        return self._own.is_bounded

    @property
    def is_logarithm(self) -> Mask:
        """Of a positive value, or of the odds of a bounded one.

        A search treats them alike: neither has a unit, and the ends of both are infinitely far.
        """
        return self.is_positive | self.is_logit

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each bounded field."""
        return {field.name: field.bounds for field in self.fields if field.bounds}

    @property
    def positive_names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields if field.positive)

    def names_of(self, mask: Mask) -> tuple[str, ...]:
        """The fields that have a coordinate in the mask. Rates go by their transitions."""
        words = {entry: name for name, entry in _transitions(self.model).items()}
        chosen = (words.get(self.entries[at], self.names[at]) for at in np.flatnonzero(mask))
        return tuple(dict.fromkeys(chosen))

    @property
    def vector(self) -> AnyVector:
        return self.vector_of(self.model)

    def vector_of(self, model: eqx.Module) -> AnyVector:
        return self.from_natural(floats_of(model)[self.places])

    def _mapped(self, values: AnyVector, logarithms: str, roots: str) -> AnyVector:
        xp = namespace(values)
        for mask, name in ((self.is_positive, logarithms), (self.is_root, roots)):
            if mask.any():
                with np.errstate(all="ignore"):
                    values = xp.where(mask, getattr(xp, name)(xp.where(mask, values, 1)), values)
        return values

    def _where_bounded(self, function: Callable[..., AnyVector], values: AnyVector) -> AnyVector:
        """With `function(value, lower, upper)` in place of each bounded entry."""
        own, xp = self._own, namespace(values)
        if not own.is_bounded.any():
            return values
        mask = np.broadcast_to(own.is_bounded, values.shape)
        return xp.where(mask, function(xp.where(mask, values, 0.5), own.lower, own.upper), values)

    def _inside(self, values: AnyVector, dtype: DTypeLike) -> AnyVector:
        return self._where_bounded(functools.partial(strictly_inside, dtype=dtype), values)

    def from_natural(self, values: AnyVector) -> AnyVector:
        return self._where_bounded(to_logit, self._mapped(values, "log", "sqrt"))

    def to_natural(self, vector: AnyVector) -> AnyVector:
        values = self._where_bounded(from_logit, self._mapped(vector, "exp", "square"))
        return self._inside(values, values.dtype)

    def log_jacobian(self, vector: AnyVector) -> Float[Any, "*draws"]:
        """What a log density of the natural values gains in these coordinates, without `roots`."""
        return self._where_bounded(log_slope, vector).sum(-1, where=self.is_logarithm)

    def stretch(self, vector: HostVector) -> HostVector:
        """The derivative of each natural value in its coordinate."""
        others = np.where(self.is_root, 2 * vector, 1)
        logarithms = np.where(self.is_logarithm, self._where_bounded(log_slope, vector), 0)
        with np.errstate(over="ignore"):
            return np.where(self.is_logarithm, np.exp(logarithms), others)

    def floats_at(self, vector: AnyVector) -> AnyFloats:
        """On the host, `vector` may have leading axes."""
        values, floats = self.to_natural(vector), floats_of(self.model)
        values = self._inside(values, floats.dtype)
        if namespace(values, floats) is np:
            floats = np.tile(floats, (*values.shape[:-1], 1))
            floats[..., self.places] = values
        else:
            floats = (
                jnp.asarray(floats)
                .at[self.places]
                .set(values.astype(floats.dtype), unique_indices=True)
            )
        if not self._own.is_rate.any():
            return floats
        return self._with_exit_rates(floats, self.fields[0].shape[0])

    @staticmethod
    def _with_exit_rates(floats: AnyFloats, size: int) -> AnyFloats:
        """With the diagonal that suits the generator, which comes first."""
        xp, identity = namespace(floats), np.eye(size, dtype=floats.dtype)[None]
        rates = xp.where(identity > 0, 0, floats[..., : size**2].reshape(-1, size, size))
        generator = (rates - identity * rates.sum(2, keepdims=True)).reshape(*floats.shape[:-1], -1)
        return xp.concatenate([generator, floats[..., size**2 :]], axis=-1)

    def natural_gradient(self, gradient: Floats) -> HostVector:
        """From a gradient in all the floats, that in the free natural values."""
        own = self._own
        return gradient[own.places] - np.where(own.is_rate, gradient[own.diagonal], 0)

    def jacobian(self, vector: HostVector) -> Float[np.ndarray, "parameters parameters"]:
        """Of the natural values in the coordinates."""
        return np.diag(self.stretch(vector))

    def slope(self, vector: HostVector, gradient: Floats) -> HostVector:
        """From a gradient in all the floats, that in the coordinates."""
        return self.natural_gradient(gradient) * self.stretch(vector)

    def natural_errors(
        self, vector: HostVector, errors: HostVector, covariance: np.ndarray | None = None
    ) -> Floats:
        """Standard errors by the delta method, with 0 for what is not free."""
        floats = np.zeros(sum(math.prod(field.shape) for field in self.fields))
        floats[self.places] = errors * np.abs(self.stretch(vector))
        return floats

    def model_at(self, vector: AnyVector) -> Any:
        return with_floats(self.model, self.floats_at(vector))

    def rounded_model_at(self, vector: HostVector, dtype: DTypeLike) -> Any:
        """The model in another precision, whose rounding takes no bounded parameter to an end."""
        floats = np.array(self.floats_at(vector))
        floats[self.places] = self._inside(floats[self.places], dtype)
        return cast_floats(with_floats(self.model, floats), dtype)

    def around(self, vector: HostVector) -> Self:
        return dataclasses.replace(self, model=self.model_at(vector))

    def by_name(self, floats: Shaped[np.ndarray, "*draws floats"]) -> ByName:
        """The last axis cut into fields, with Python floats for single numbers."""
        fields = [(field.name, value) for field, value in _fields_and_values(self.model)]
        values = _refilled(
            [value for _, value in fields],
            np.asarray(floats),
            lambda piece, _: piece if piece.ndim else float(piece),
        )
        return {name: value for (name, _), value in zip(fields, values, strict=True)}

    def draws_by_name(self, vectors: Float[np.ndarray, "*draws parameters"]) -> ByName:
        """Natural values, for the fields that have a free entry."""
        fields = self.by_name(self.floats_at(vectors))
        return {name: values for name, values in fields.items() if name in self.names}
