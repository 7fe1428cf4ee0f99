"""Checks a jump process, and reads from it all that programs must know besides its numbers."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.core.stamps import take_stamp
from jaxbridge.data.intervals import Inputs
from jaxbridge.data.labels import canonical, in_a_row, positions, state_names
from jaxbridge.models.inhomogeneous import Watched, varies_in_time
from jaxbridge.models.measurement import defines_observation
from jaxbridge.models.signatures import required_by, title

_SIGNATURES = {"rates": ("t", "u"), "initial": ("u",), "log_observation": ("y", "t", "u")}
_MEANINGS = {"t": "t", "time": "t", "u": "u", "covariates": "u", "x": "x", "state": "x"}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    size: int
    exact: tuple[int, ...] = ()
    breaks: tuple[float, ...] = ()
    censored: tuple[tuple[str, tuple[int, ...]], ...] = ()
    covariates: tuple[str, ...] = ()  # those that it may read
    is_smooth: bool = False  # the rates change between breaks
    emits: bool = False  # by `log_observation`
    misclassifies: bool = False
    has_initial: bool = False
    room: int = 0  # for the switches and pulses of smooth rates in one interval
    has_first_law: bool = False  # a chain's `first_state`, with which a first row may be misread
    guesses_first: bool = False  # it has none, which will do if the first rows show one state

    @property
    def is_exact(self) -> Bool[np.ndarray, " states"]:
        return np.isin(np.arange(self.size), self.exact)

    @property
    def is_constant(self) -> bool:
        return not (self.is_smooth or self.breaks)

    @property
    def meanings(self) -> Float[np.ndarray, "labels states"]:
        """The states that each label stands for. The censored labels come last."""
        sets = [np.isin(np.arange(self.size), members) for _, members in self.censored]
        return np.vstack([np.eye(self.size), *sets])


def asked(model: Any, name: str, *arguments: Any) -> Array:
    """A method's result, given as many of the arguments as it asks for."""
    found = getattr(model, name)(*arguments[: len(required_by(model, name))])
    return jnp.asarray(found, jax.dtypes.canonicalize_dtype(float))


def _shape(model: Any, name: str, covariates: Mapping[str, Any], columns: Any = ()) -> Any:
    def result(own: Any) -> Array:
        given = {"y": jnp.zeros(columns), "t": jnp.zeros(()), "u": covariates}
        return asked(own, name, *(given[word] for word in _SIGNATURES[name]))

    with jax.numpy_dtype_promotion("standard"):
        return eqx.filter_eval_shape(result, model).shape


def _check_signatures(model: Any) -> None:
    for name, words in _SIGNATURES.items():
        names = required_by(model, name)
        pairs = zip(names, words, strict=False)
        if len(names) > len(words) or any(_MEANINGS.get(own, word) != word for own, word in pairs):
            raise ValueError(
                f"{title(model)}.{name} takes {', '.join(names)}, but may ask only for these, or "
                f"for the first of them: {name}(self, {', '.join(words)})."
            )


def count_states(model: Any, covariates: Mapping[str, Any] | None = None) -> int:
    _check_signatures(model)
    shape = _shape(
        model,
        "rates",
        collections.defaultdict(lambda: np.zeros(())) if covariates is None else covariates,
    )
    if len(shape) != 2 or not 2 <= shape[0] == shape[1]:
        raise ValueError(
            f"{title(model)}.rates must return a square matrix of at least two states, not the "
            f"shape {shape}."
        )
    return shape[0]


def _numbers(what: str, given: Any, names: tuple[str, ...] | None, size: int) -> tuple[int, ...]:
    """States by name, or as integers that count from 0."""
    found = []
    for state in [given] if isinstance(given, str | Integral) else given:
        number = int(state) if isinstance(state, Integral) else positions([state], names or ())[0]
        if not 0 <= number < size:
            named = "" if names is None else f", named {in_a_row(map(repr, names))}"
            raise ValueError(
                f"{what} has the unknown state {state!r}. The states are 0 to {size - 1}{named}."
            )
        found.append(int(number))
    return tuple(sorted(set(found)))


def declared(model: Any, size: int) -> Outline:
    """From the states, the exact entries, the breaks and the censored labels."""
    names = None if model.states is None else state_names(model.states, size)
    is_all = isinstance(model.exact, str) and model.exact == "all"
    exact = _numbers("exact", range(size) if is_all else model.exact, names, size)
    try:
        breaks = np.asarray(model.breaks, float).ravel()
    except (TypeError, ValueError):
        breaks = np.array([np.nan])
    if not (np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()):
        raise ValueError(f"breaks must be finite times in increasing order, not {model.breaks!r}.")
    censored = []
    for label, members in dict(model.censored or {}).items():
        if positions([label], names or [str(state) for state in range(size)])[0] >= 0:
            raise ValueError(f"The censored label {label!r} is also a state. Give it another name.")
        if not (own := _numbers(f"censored[{label!r}]", members, names, size)):
            raise ValueError(f"The censored label {label!r} must stand for at least one state.")
        censored.append((canonical(label), own))
    if censored and defines_observation(model):
        raise ValueError(
            f"{title(model)} has a log_observation, which alone says what a value means. Take "
            "censored out, and let that method be 0 for the label's states and −∞ for the others."
        )
    return Outline(size, exact, tuple(breaks.tolist()), tuple(censored))


def covariates_asked(model: Any, given: Iterable[str], columns: Any = None) -> set[str]:
    """Those that it looks up by name. Raises for any other, and for a method of the wrong shape.

    Without the shape of a row's `columns`, only the rates count.
    """
    read: set[str] = set()
    zeros: dict[str, Any] = dict.fromkeys(given, np.zeros(()))
    covariates = Watched(zeros, read, title(model))
    size = count_states(model, covariates)
    for name in () if columns is None else ("initial", "log_observation"):
        defined = callable(getattr(model, name, None))
        if defined and (shape := _shape(model, name, covariates, columns)) != (size,):
            raise ValueError(
                f"{title(model)}.{name} must return one number for each of the {size} states, but "
                f"returns the shape {shape}."
            )
    return read


def _probe(name: str, given: tuple[str, ...], columns: Any, model: Any, x: Array) -> Array:
    covariates = {own: x + place for place, own in enumerate(given, 1)}
    arguments = {"y": jnp.full(columns or (), 2 * x), "t": x, "u": covariates}
    return asked(model, name, *(arguments[word] for word in _SIGNATURES[name]))


def read_outline(model: Any, given: tuple[str, ...], columns: Any) -> Outline:
    """Of a user's class, whose stamp this also takes."""
    covariates_asked(model, given, columns)
    zeros = dict.fromkeys(given, np.zeros(()))
    outline = declared(model, count_states(model, zeros))
    with jax.numpy_dtype_promotion("standard"):
        dtype = jax.dtypes.canonicalize_dtype(float)
        is_smooth = varies_in_time(lambda t: asked(model, "rates", *Inputs(t, zeros)), dtype)
    names = ["rates"] if columns is None else _SIGNATURES
    names = [name for name in names if callable(getattr(model, name, None))]
    probes: Any = {name: functools.partial(_probe, name, given, columns) for name in names}
    take_stamp(model, probes, (), None)
    return dataclasses.replace(
        outline,
        covariates=given,
        is_smooth=is_smooth,
        emits=defines_observation(model),
        has_initial=callable(getattr(model, "initial", None)),
    )
