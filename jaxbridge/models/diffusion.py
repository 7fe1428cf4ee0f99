"""The base class of scalar models."""

import dataclasses
import inspect
import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.core.checks import first_index, real_array, subscript
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.stamps import Probe, UserCode, take_stamp
from jaxbridge.data.intervals import Inputs
from jaxbridge.models.signatures import (
    call,
    extra_parameters,
    is_inhomogeneous,
    require_homogeneous,
    title,
)

Scalar = Float[Array, ""]

_STATIC_ANNOTATIONS = (int, bool, str, "int", "bool", "str")


def positive(**options: Any) -> Any:
    """Marks a model's field as a positive parameter.

    The field holds the natural value; fits work with its logarithm. Keywords such as `default` go
    to `equinox.field`.
    """
    return eqx.field(metadata={"positive": True}, **options)


def bounded(lower: float, upper: float, **options: Any) -> Any:
    """Marks a model's field as a parameter that lies strictly between two finite numbers.

    The field holds the natural value; fits work with the logit of its place in the range. Keywords
    such as `default` go to `equinox.field`.
    """
    try:
        bounds = float(lower), float(upper)
    except (TypeError, ValueError):
        bounds = math.nan, math.nan
    if not 0 < bounds[1] - bounds[0] < math.inf:
        raise ValueError(
            f"bounded takes two finite numbers with lower < upper, not {lower!r} and {upper!r}. "
            "For a parameter above 0, use jb.positive()."
        )
    return eqx.field(metadata={"bounds": bounds}, **options)


class Parameterised(UserCode):
    """A model whose fields are its parameters."""

    _converts: ClassVar[bool] = True  # unless it checks them itself

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            default = cls.__dict__.get(name, dataclasses.MISSING)
            if annotation in _STATIC_ANNOTATIONS and not isinstance(default, dataclasses.Field):
                setattr(cls, name, eqx.field(static=True, default=default))

    def __check_init__(self) -> None:
        if self._converts:
            convert_parameters(self)


class Equation(Parameterised):
    """What scalar and vector diffusions share: a domain."""

    domain: ClassVar[tuple[Any, Any]] = (-math.inf, math.inf)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "domain" in inspect.get_annotations(cls):  # it would otherwise become a field
            if not isinstance(cls.__dict__.get("domain"), tuple):
                raise TypeError(
                    f"{cls.__name__}.domain must be a tuple or a property, not a field."
                )
            cls.__annotations__["domain"] = ClassVar[tuple]


class Diffusion(Equation):
    """A scalar diffusion, dX = drift(X) dt + diffusion(X) dW, whose fields are its parameters.

    Define `drift` and `diffusion` for one state, and set `domain` if it is not the whole line.
    Each may also ask for the time and then the covariates, as in `drift(self, x, t, u)`.
    Everything else is derived. Closed forms may be given as the methods `lamperti(x)` with
    `inverse_lamperti(y)`, `sample_stationary(key)`, `log_transition(start, end, duration)`,
    and `potential_bounds(lower, upper)`.
    """

    def drift(self, x: Scalar) -> Scalar:
        """The drift at one state."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(self, x).")

    def diffusion(self, x: Scalar) -> Scalar:
        """The noise coefficient at one state; positive inside the domain."""
        raise NotImplementedError(f"{type(self).__name__} must define diffusion(self, x).")


def convert_parameters(model: Any) -> None:
    """Turns the numbers in a new model's fields into float arrays, and checks them."""
    for field in parameter_fields(model):
        value = _as_parameter(getattr(model, field.name))
        if isinstance(value, str) or (value is None and field.metadata.get("positive")):
            raise ValueError(f"{field.name} must be a number, not {value!r}.")
        object.__setattr__(model, field.name, value)
    check_parameters(model)


def _holds_numbers(value: Any) -> bool:
    """Whether this is a list of numbers, or a matrix written as equally long lists of them."""
    if all(isinstance(row, list | tuple) and len(row) == len(value[0]) > 0 for row in value):
        value = [item for row in value for item in row]
    return all(isinstance(item, numbers.Real) for item in value)


def _as_parameter(value: Any) -> Any:
    if inspect.isfunction(value) or (
        callable(value) and jax.tree.leaves(value) == [value] and not eqx.is_array(value)
    ):
        return jax.tree_util.Partial(value)  # has no leaves, so the function is static
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and _holds_numbers(value):
        value = np.asarray(value, float)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.asarray(value, value.dtype)  # drops weak typing, which would recompile
    if isinstance(value, np.ndarray | np.generic) and value.dtype == np.float32:
        return jnp.asarray(value)
    if isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool):
        return jnp.asarray(value, jax.dtypes.canonicalize_dtype(float))
    return value


def parameter_fields(model: Any) -> list[dataclasses.Field]:
    """The fields of a model, or of a model class, that are not static."""
    return [field for field in dataclasses.fields(model) if not field.metadata.get("static")]


def _conditions(model: Parameterised, xp: Any) -> list[tuple[str, str, Any, Any]]:
    """The name, the requirement, the value and whether it holds, for each parameter array."""
    conditions: list[tuple[str, str, Any, Any]] = []
    for field in parameter_fields(model):
        bounds = field.metadata.get("bounds")
        if bounds and getattr(model, field.name) is None:
            conditions.append((field.name, "a number", None, False))
        for leaf in jax.tree.leaves(getattr(model, field.name)):
            if eqx.is_inexact_array(leaf) and (xp is jnp or not is_traced(leaf)):
                value = xp.asarray(leaf)
                conditions.append((field.name, "finite", value, xp.isfinite(value).all()))
                if field.metadata.get("positive"):
                    conditions.append((field.name, "positive", value, (value > 0).all()))
                if bounds:
                    words = "strictly between {:.15g} and {:.15g}".format(*bounds)
                    inside = (value > bounds[0]) & (value < bounds[1])
                    conditions.append((field.name, words, value, inside.all()))
    return conditions


def check_parameters(model: Parameterised) -> None:
    """Raises for a concrete parameter that is not finite, or not positive where it must be."""
    for name, requirement, value, holds in _conditions(model, np):
        if not holds:
            raise ValueError(f"{type(model).__name__}: {name} must be {requirement}, not {value}.")


def parameters_valid(model: Parameterised) -> Bool[Array, ""]:
    """`check_parameters` for traced values."""
    return jnp.array([True, *(holds for *_, holds in _conditions(model, jnp))]).all()


def check_model(model: Any) -> None:
    """Raises unless this is a homogeneous scalar model with valid parameters and a valid domain."""
    if isinstance(model, Equation) and not isinstance(model, Diffusion):
        raise ValueError(
            f"{type(model).__name__} has a vector state, but this is for a scalar jb.Diffusion. "
            "The bridge samplers for vectors are jb.Auto(), Gaussian(), Guided() and Coupling()."
        )
    if not isinstance(model, Diffusion):
        raise ValueError(f"model must be an instance of a jb.Diffusion subclass, not {model!r}.")
    require_homogeneous(model)
    check_parameters(model)
    if len(model.domain) != 2 or not (is_traced(model.domain) or model.domain[0] < model.domain[1]):
        raise ValueError(f"domain must be (lower, upper) with lower < upper, not {model.domain}.")
    stamp(model, ())


_LAW = ("drift", "diffusion")
# The methods that a model may have, those that they are derived from, and a call of each.
_METHODS: dict[str, tuple[tuple[str, ...], Probe]] = {
    "drift": ((), lambda model, x: model.drift(x)),
    "diffusion": ((), lambda model, x: model.diffusion(x)),
    "domain": ((), lambda model, x: model.domain),
    "lamperti": (("diffusion",), lambda model, x: model.lamperti(x)),
    "inverse_lamperti": (("diffusion",), lambda model, y: model.inverse_lamperti(y)),
    "log_transition": (
        (*_LAW, "domain"),
        lambda model, x: model.log_transition(x, x + 1, x + 2),
    ),
    "potential_bounds": (_LAW, lambda model, x: model.potential_bounds(x, x + 1)),
    "log_stationary": (_LAW, lambda model, x: model.log_stationary(x)),
    "sample_stationary": (_LAW, lambda model, x: model.sample_stationary(jax.random.key(0))),
}


def _with_inputs(name: str, covariates: tuple[str, ...]) -> Probe:
    def probe(model: Equation, x: Array) -> Any:
        values = {own: x.sum() + place for place, own in enumerate(sorted(covariates), 1)}
        return call(model, name, x, Inputs(x.sum(), values))

    return probe


def listed_breaks(model: Equation) -> tuple[float, ...]:
    """The times at which the class says that its equation jumps. A field of that name is none."""
    if not is_inhomogeneous(model) or "breaks" in {f.name for f in dataclasses.fields(model)}:
        return ()
    breaks = real_array("breaks", getattr(model, "breaks", ()))
    if not np.isfinite(breaks).all():
        raise ValueError(f"breaks must be finite times, not {breaks}.")
    return tuple(np.ravel(breaks).tolist())


def stamp(model: Equation, state_shape: tuple[int, ...], covariates: tuple[str, ...] = ()) -> None:
    """Notes what the model computes now, for the programs that this call will look up."""
    fields = dataclasses.fields(model)
    is_ours = type(model).__module__.startswith("jaxbridge.")
    if model._wraps or (is_ours and not any(callable(getattr(model, f.name)) for f in fields)):
        return
    probes = {
        name: probe
        for name, (sources, probe) in _METHODS.items()
        if has_closed_form(model, name, sources)
    }
    for name in probes.keys() & {*_LAW, "lamperti", "inverse_lamperti"}:
        if extra_parameters(model, name):
            probes[name] = _with_inputs(name, covariates)
    layout = tuple(
        (field.name, *field.metadata.items(), len(jax.tree.leaves(getattr(model, field.name))))
        for field in parameter_fields(model)
    )
    # Our own classes have closed forms that hold unless a subclass redefines something.
    ancestry = tuple(
        cls if cls.__module__.startswith("jaxbridge.") else tuple(_METHODS.keys() & vars(cls))
        for cls in type(model).__mro__
    )
    breaks = listed_breaks(model)
    take_stamp(model, probes, state_shape, (layout, ancestry, frozenset(covariates), breaks))


def check_in_domain(name: str, model: Diffusion, values: Any) -> None:
    """Raises for the first concrete value that is not strictly inside the domain."""
    if is_traced(values, model.domain):
        return
    lower, upper = (float(bound) for bound in model.domain)
    outside = ~((values > lower) & (values < upper))
    if outside.any():
        index = first_index(outside)
        raise ValueError(
            f"{name}{subscript(index)} = {values[index]:g} is not inside the domain "
            f"({lower:g}, {upper:g}) of {title(model)}."
        )


def coefficients(model: Diffusion, x: Scalar) -> tuple[Scalar, Scalar]:
    """The drift and the noise at one state, as scalars of the state's type."""
    drift, noise = jnp.asarray(model.drift(x), x.dtype), jnp.asarray(model.diffusion(x), x.dtype)
    if drift.shape != () or noise.shape != ():
        raise ValueError(
            f"{title(model)}: drift and diffusion must each return a scalar, not shapes "
            f"{drift.shape} and {noise.shape}. To use many parameter values, vmap over the model."
        )
    return drift, noise


def noise_at(model: Diffusion, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The noise coefficient at any array of states."""
    return jnp.vectorize(lambda state: coefficients(model, state)[1])(x)


def has_closed_form(model: Equation, name: str, depends_on: tuple[str, ...]) -> bool:
    """Whether the method exists, and no subclass has since changed what it was derived from."""
    for cls in type(model).__mro__:
        if name in vars(cls):
            return True
        if any(source in vars(cls) for source in depends_on):
            return False
    return False
