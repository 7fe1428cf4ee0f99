"""Checks a model with a hidden state against its data, and reads what its code allows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbridge.core.checks import cast_floats, detached, working_dtype
from jaxbridge.core.compiling import can_read, compiled, is_traced
from jaxbridge.core.limits import check_coordinates
from jaxbridge.core.stamps import UserFunction, stamp_of, take_apart, take_stamp
from jaxbridge.data.intervals import Inputs
from jaxbridge.data.observations import Observations, check_columns, check_data
from jaxbridge.hidden.links import links_of
from jaxbridge.hidden.start import given_start
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.models.diffusion import Diffusion, check_model, check_parameters
from jaxbridge.models.forcing import changes_in_time
from jaxbridge.models.indices import check_indices
from jaxbridge.models.inhomogeneous import (
    Model,
    Watched,
    checked_inputs,
    example_of,
    frozen,
    vector_at,
)
from jaxbridge.models.measurement import Integrated, Measured, defines_observation, process_of
from jaxbridge.models.observing import observation_at, samples_observations
from jaxbridge.models.signatures import is_inhomogeneous, required_by, title
from jaxbridge.models.timeline import can_switch, room_for
from jaxbridge.models.vector import (
    checked_states,
    defines,
    has_constant_noise,
    is_affine,
    is_linear,
)

_MOST_COORDINATES = 32  # that are tried, where nothing says how many there are
_PATTERNS = 64  # of missing values in a row, that are tried


def _shapes(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return eqx.filter_eval_shape(function, *arguments)


def _example(model: Hidden, data: Observations, read: set[str] | None = None) -> Inputs:
    """Inputs whose covariates say so if the model asks for one that they lack."""
    zero = jnp.zeros((), working_dtype(model))
    columns = dict.fromkeys(data.covariates, zero)
    return Inputs(zero, Watched(columns, set() if read is None else read, title(model)))


def _check_signatures(model: Model) -> None:
    names = required_by(model, "log_observation")
    swapped = names[:1] in (("x",), ("t",), ("state",)) or names[2:3] in (("u",), ("covariates",))
    if defines_observation(model) and (swapped or not 2 <= len(names) <= 4):
        raise ValueError(
            f"{title(model)}.log_observation takes {', '.join(names) or 'nothing'}. The row's "
            "values come first, then the state, and then if wanted the time and the covariates: "
            "log_observation(self, y, x, t, u)."
        )
    if (names := required_by(model, "initial"))[1:] or names[:1] in (("t",), ("time",), ("key",)):
        raise ValueError(
            f"{title(model)}.initial takes {', '.join(names)}, but may ask only for the "
            "covariates: initial(self) or initial(self, u)."
        )


def has_initial(model: Model) -> bool:
    return callable(getattr(model, "initial", None))


def _initial_shapes(process: Model, data: Observations) -> tuple[tuple[int, ...], ...]:
    def both(own: Any) -> Any:
        law = own.initial(*[_example(own, data).covariates][: len(required_by(own, "initial"))])
        if not isinstance(law, tuple | list) or len(law) != 2:
            raise ValueError(f"{title(own)}.initial must return the pair mean, scale.")
        return [jnp.asarray(part, float) for part in law]

    return tuple(part.shape for part in _shapes(both, process))


def _size(model: Hidden, data: Observations) -> int:
    """The number of coordinates of the process."""
    process, columns = process_of(model), (*data.values.shape[1:], 1)[0]
    if isinstance(process, Diffusion):
        return 1
    if size := getattr(process, "dim", None):
        return size
    if not defines_observation(model):
        return max(columns, 2) if data.values.ndim == 1 else columns
    if has_initial(process) and (shapes := [own for own in _initial_shapes(process, data) if own]):
        return shapes[0][0]

    def fits(size: int) -> bool:
        def drift(own: Model, x: Array) -> Array:
            return jnp.asarray(frozen(own, _example(own, data)._replace(covariates=plain)).drift(x))

        try:
            return _shapes(drift, process, jnp.zeros(size, dtype)).shape == (size,)
        except (TypeError, ValueError, IndexError, KeyError):
            return False

    dtype = working_dtype(model)
    plain = dict.fromkeys(data.covariates, np.zeros((), dtype))
    # A parameter with one entry for each coordinate also fits a state of one, by broadcasting.
    if len(sizes := list(filter(fits, range(2, _MOST_COORDINATES + 1)))) != 1:
        raise ValueError(
            f"Nothing says how many coordinates the state of {title(model)} has. Define "
            "initial(self), with a mean for each of them."
        )
    return sizes[0]


def _inside(process: Model, size: int) -> np.ndarray:
    """Some state in the domain."""
    if is_traced(process.domain):
        return np.ones(size)
    lower, upper = (np.broadcast_to(np.asarray(end, float), size) for end in process.domain)
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 2) - 2)
    return (low + np.where(np.isfinite(upper), upper, low + 2)) / 2


def _check_process(model: Hidden, data: Observations, size: int) -> None:
    """This also takes its stamp."""
    process, dtype = process_of(model), working_dtype(model)
    point = () if isinstance(process, Diffusion) else (size,)
    example = frozen(process, example_of(checked_inputs(process, 0.0, data.covariates, point)))
    if point:
        checked_states("the state", cast_floats(example, dtype), _inside(process, size), dtype)
    else:
        check_model(example)
    if defines_observation(model):
        return
    check_columns(data, title(process), point)
    if isinstance(model, Measured):
        check_parameters(model)  # type: ignore[arg-type]
        if np.shape(model.tau) not in ((), point):
            raise ValueError(
                f"tau must be one number, or one for each of the {size} coordinates, but its shape "
                f"is {np.shape(model.tau)}."
            )
    elif not is_traced(data, process.domain):
        lower, upper = (np.asarray(end) for end in process.domain)
        if (outside := (data.values <= lower) | (data.values >= upper)).any():
            raise ValueError(
                f"{data.cite(np.argwhere(outside)[0, 0])} is not inside the domain of "
                f"{title(process)}. Choose a model whose domain holds the data."
            )


def _observation(view: View, data: Observations, read: set[str], model: Hidden, x: Array) -> Array:
    values = jnp.full(data.values.shape[1:], x[0])
    return view.log_terms(model, values, x, _example(model, data, read))


def _check_observation(view: View, model: Hidden, data: Observations) -> None:
    owner, columns = f"{title(model)}.log_observation", data.values.shape[1:]
    state = jnp.zeros(view.size, working_dtype(model))
    try:
        shape = _shapes(functools.partial(_observation, view, data, set()), model, state).shape
    except (TypeError, IndexError) as error:
        point = () if isinstance(model, Diffusion) else state.shape
        raise ValueError(
            f"{owner} fails on values y of shape {columns} and a state x of shape {point}. The "
            f"error was: {error}"
        ) from error
    if shape not in ((), columns):
        each = f", or one for each column, of shape {columns}" * bool(columns)
        raise ValueError(f"{owner} must return one number{each}, but returns the shape {shape}.")
    if samples_observations(model):
        drawn = _shapes(
            lambda model, x: observation_at(
                jax.random.key(0), model, view.point(model, x), _example(model, data)
            ),
            model,
            state,
        ).shape
        if drawn != columns:
            raise ValueError(
                f"{title(model)}.sample_observation must return a row's values, of shape "
                f"{columns}, but returns the shape {drawn}."
            )
    if columns and not shape and data._has_missing and not is_traced(data.values):
        missing = np.isnan(data.values)
        if (partly := missing.any(1) & ~missing.all(1)).any():
            raise ValueError(
                f"{data.cite(int(partly.argmax()), True)} is partly missing, but {owner} returns "
                "one number for the whole row. Return one term for each column, and not their sum."
            )
    if shape and data._has_missing and not is_traced(data):
        _check_terms_apart(view, model, data)


def _check_terms_apart(view: View, model: Hidden, data: Observations) -> None:
    """A missing value gets a stand-in, which no term that counts may read."""
    missing = np.isnan(data.values)
    rows = np.unique(missing, axis=0, return_index=True)[1][:_PATTERNS]
    # Which terms read which values does not depend on the parameters.
    plain = jax.tree.map(lambda x: np.full(x.shape, 0.5, x.dtype) if is_traced(x) else x, model)
    dtype = working_dtype(model)
    state = _inside(process_of(plain), view.size).astype(dtype)
    fills = np.nan_to_num([np.fmin.reduce(data.values), np.fmax.reduce(data.values) + 1])
    for row in rows[missing[rows].any(1) & ~missing[rows].all(1)]:
        inputs = jax.tree.map(
            lambda x, row=row: x[row].astype(dtype), Inputs(data.times, data.covariates)
        )
        with jax.ensure_compile_time_eval():
            terms = [
                view.log_terms(plain, jnp.asarray(own, dtype), jnp.asarray(state), inputs)
                for own in np.where(missing[row], fills, data.values[row])
            ]
        if is_traced(terms):
            return
        low, high = np.array(terms)[:, ~missing[row]]
        if not np.array_equal(low, high, equal_nan=True):
            raise ValueError(
                f"{data.cite(int(row), True)} is partly missing, and a term of {title(model)}."
                "log_observation for a value that is there reads one that is not. Mark both as "
                "missing, or give a quantity that is only read as a covariate."
            )


def _start(view: View, process: Model, data: Observations) -> str:
    if has_initial(process):
        mean, scale = _initial_shapes(process, data)
        if mean not in ((), (view.size,)) or scale[:1] not in ((), (view.size,)) or scale[2:]:
            wanted = f"a mean of shape ({view.size},), and a scale that is a number, of that shape "
            wanted = f"{wanted}or of shape ({view.size}, k)" if view.size > 1 else "two numbers"
            raise ValueError(
                f"{title(process)}.initial must return {wanted}, not the shapes {mean} and {scale}."
            )
        return "initial"
    if view.is_pinned and data._starts_whole:
        return "first row"
    if not is_inhomogeneous(process):
        if view.is_linear:
            return "normal"
        known = all(defines(process, name) for name in ("log_stationary", "sample_stationary"))  # type: ignore[arg-type]
        if not view.is_pinned and (known or isinstance(process, Diffusion)):
            return "stationary"
    raise no_start(process, "Its stationary law is not known")


def no_start(process: Model, reason: str) -> ValueError:
    return ValueError(
        f"The first state of {title(process)} is not seen, and so needs a law. {reason}, so define "
        "initial(self), which returns the mean and the scale of a normal law."
    )


def _stamp(view: View, model: Hidden, data: Observations) -> Any:
    """The model's own stamp knows nothing of these methods, whose shapes depend on the data."""

    def inputs_like(x: Array) -> Inputs:
        names = enumerate(sorted(data.covariates), 1)
        return Inputs(x.sum(), {name: x.prod() + place for place, name in names})

    def observation(own: UserFunction, x: Array) -> Array:
        values = jnp.full(data.values.shape[1:], x.max())
        return view.log_terms(own.function, values, x, inputs_like(x))

    def drawn(own: UserFunction, x: Array) -> Array:
        state = view.point(own.function, x)
        return observation_at(jax.random.key(0), own.function, state, inputs_like(x))

    def initial(own: UserFunction, x: Array) -> Any:
        return given_start(process_of(own.function), view.size, inputs_like(x))

    probes: dict[str, Any] = {"log_observation": observation} if view.kind == "density" else {}
    if view.kind == "density" and samples_observations(model):
        probes["sample_observation"] = drawn
    probes |= {"initial": initial} if has_initial(process_of(model)) else {}
    take_stamp(wrapped := UserFunction(model), probes, (view.size,), None)
    return stamp_of(take_apart(wrapped)[1])


@compiled  # so that it is traced only once for an equation
def _facts(view: View, model: Hidden, values: Array, inputs: Inputs) -> tuple[bool, ...]:
    process, x = process_of(model), jnp.zeros(view.size, values.dtype)
    example = vector_at(process, inputs)
    normal = view.kind != "density" or is_affine(
        jax.grad(lambda x: view.log_terms(model, values, x, inputs).sum()), x
    )
    changes = is_inhomogeneous(process) and changes_in_time(process, inputs, x)
    return is_linear(example, x), changes, has_constant_noise(example, x), normal


def checked_view(model: Hidden, data: Observations) -> View:
    """Raises for a model that does not fit these data."""
    process = process_of(model)
    check_data(data, Diffusion.domain, title(process), np.shape(getattr(data, "values", ()))[1:])
    _check_signatures(process)
    kind = "density" if defines_observation(model) else "exact"
    if isinstance(model, Measured):
        kind = "integrated" if isinstance(model, Integrated) else "noisy"
    view = View(kind, _size(model, data))  # type: ignore[arg-type]
    _check_process(model, data, view.size)
    if kind == "density":
        _check_observation(view, model, data)
    view = dataclasses.replace(view, stamp=_stamp(view, model, data))
    rows, point = (
        Inputs(data.times, data.covariates),
        (view.size,) * (not isinstance(process, Diffusion)),
    )
    check_indices(process, "log_observation", "yxtu", rows, point, data.values)
    check_indices(process, "initial", "u", rows)
    zero = np.zeros((), working_dtype(model))
    inputs = Inputs(zero, dict.fromkeys(data.covariates, zero))
    values = np.zeros(data.values.shape[1:], zero.dtype)
    facts = _facts.given(view).shapes(cast_floats(model, zero.dtype), values, inputs)  # type: ignore[attr-defined]
    view = View(view.kind, view.size, "initial", *facts, view.stamp)  # type: ignore[call-arg]
    if not view.is_linear:
        check_coordinates(view.size)
    room = _room(view, process, data) if view.changes_in_time else 0
    return dataclasses.replace(view, start=_start(view, process, data), room=room)  # type: ignore[arg-type]


def _room(view: View, process: Model, data: Observations) -> int:
    """With some to spare for a fit, unless that would make every step of a smooth model dearer."""
    links = links_of(data, view.integrates, splits=False)
    before, durations = jax.tree.map(lambda column: column.ravel(), (links.before, links.duration))
    with jax.enable_x64(True if can_read(detached(process), data) else jax.enable_x64.value):
        process = cast_floats(process, dtype := jax.dtypes.canonicalize_dtype(float))
        states = np.ones((len(durations), view.size), dtype)
        spare = view.is_linear or can_switch(process, before, states)
        return room_for(process, before, states, durations, spare)


def covariates_seen(view: View, model: Hidden, data: Observations) -> set[str]:
    """Those that `log_observation` and `initial` look up."""
    read: set[str] = set()
    if view.kind == "density":
        state = jnp.zeros(view.size, working_dtype(model))
        _shapes(functools.partial(_observation, view, data, read), model, state)
    if view.start == "initial":
        _shapes(
            lambda own: given_start(own, view.size, _example(own, data, read)), process_of(model)
        )
    return read
