"""Jump processes that are given by a generator."""

import dataclasses
import itertools
import types
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbridge.core.checks import first_index, real_array, subscript
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.limits import check_states
from jaxbridge.core.masks import unmasked
from jaxbridge.core.placement import placed, size_of
from jaxbridge.data.labels import in_a_row, labelled_matrix, positions, state_names
from jaxbridge.models.inhomogeneous import Watched
from jaxbridge.models.jump_process import Covariates, JumpProcess
from jaxbridge.models.outline import Outline, declared
from jaxbridge.models.semigroup import (
    Matrix,
    generator_of,
    off_diagonal,
    reachable,
    square,
    transition_matrices,
)

_ROW_SUM_TOLERANCE = 1e-5  # relative, so that 0.333333 passes for a third
_SQUARINGS = 100
_HALVINGS = 32


@jax.tree_util.register_static
class _Word(str):
    """In a field that may also hold an array. A plain string could not pass through jit."""


class MarkovChain(JumpProcess):
    """A jump process on the states 0 … n−1, which leaves i for j at the rate `generator[i, j]`.

    The positive rates are the parameters. The diagonal follows from them, and a rate of zero stays
    zero in a fit.

    Attributes:
        generator: an n × n matrix whose rows sum to zero. A pandas table is read by its labels.
        states: names, which label the output, match the states in a file, and may be passed
            wherever a state is.
        covariates: names. Each multiplies every rate by exp(effect × value), with no centring.
        breaks: times at which the rates change.
        exact: the states whose times of entry are known exactly, or "all" if every jump was seen.
        censored: maps a label in the data to the states that it may stand for.
        misclassification: the probability of seeing j when the state is i. Its zeros stay zero.
        first_state: under misclassification, the probabilities of the true state at a subject's
            first row, or "observed" to take that row as true. Without it, first rows that all
            show one state are true. If they differ, a fit estimates the probabilities.
        effects: of shape (covariates, n, n); 0 by default.
        period_effects: of shape (breaks, n, n): the log ratios of the rates after each break to
            those before the first; 0 by default.
    """

    generator: Matrix = eqx.field(metadata={"generator": True})
    states: tuple[str, ...] | None = eqx.field(static=True)  # type: ignore[misc]
    effects: Float[Array, "covariates states states"] | None
    period_effects: Float[Array, "breaks states states"] | None
    misclassification: Matrix | None = eqx.field(metadata={"positive": True})
    first_state: Float[Array, " states"] | str | None = eqx.field(metadata={"positive": True})
    covariates: tuple[str, ...] = eqx.field(static=True)
    breaks: tuple[float, ...] = eqx.field(static=True)  # type: ignore[misc]
    exact: tuple[int, ...] = eqx.field(static=True)  # type: ignore[misc]
    censored: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # type: ignore[misc]
    _converts: ClassVar[bool] = False

    def __init__(
        self,
        generator: Any,
        states: Iterable[Any] | None = None,
        *,
        covariates: Iterable[str] = (),
        breaks: Iterable[float] = (),
        exact: Iterable[str | int] | str = (),
        censored: Mapping[Any, Iterable[str | int]] | None = None,
        misclassification: Any = None,
        first_state: Any = None,
        effects: Any = None,
        period_effects: Any = None,
    ) -> None:
        generator, states = labelled_matrix(generator, states)
        try:
            matrix = real_array("generator", generator)
        except ValueError:
            raise ValueError(
                f"generator must be a square matrix of real numbers, not {generator!r}."
            ) from None
        if matrix.ndim != 2 or not 2 <= matrix.shape[0] == matrix.shape[1]:
            raise ValueError(
                f"generator must be a square matrix of at least two states, not of shape "
                f"{matrix.shape}. To use many generators, vmap over the model."
            )
        check_states(len(matrix))
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if matrix.dtype == np.float32 else float)
        with jax.ensure_compile_time_eval():  # constants stay readable inside jit
            self.generator = jnp.asarray(matrix.astype(dtype))
        self.states = None if states is None else state_names(states, len(matrix))
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        if len(set(self.covariates)) < len(self.covariates):
            raise ValueError(f"covariates must be different names, not {self.covariates}.")
        given = types.SimpleNamespace(
            states=self.states, exact=exact, breaks=breaks, censored=censored
        )
        own, shape = declared(given, len(matrix)), matrix.shape
        self.exact, self.breaks, self.censored = own.exact, own.breaks, own.censored
        self.effects = _numbers("effects", effects, (len(self.covariates), *shape), dtype)
        self.period_effects = _numbers(
            "period_effects", period_effects, (len(own.breaks), *shape), dtype
        )
        self.misclassification = None
        if misclassification is not None:
            table = labelled_matrix(misclassification, self.states)[0]
            self.misclassification = _numbers("misclassification", table, shape, dtype)
            _check_probabilities(self.misclassification)
        self.first_state = _first_state(first_state, self)
        _check_generator(self)

    def rates(self, t: Any, u: Any) -> Matrix:
        """The rates at a time, and for a dict of covariates."""
        logs = jnp.zeros_like(self.generator)
        for number, name in enumerate(self.covariates):
            logs += self.effects[number] * u[name]  # type: ignore[index]
        if self.period_effects is not None:
            period = jnp.sum(t >= np.array(self.breaks))
            logs += jnp.where(period > 0, self.period_effects[period - 1], 0)
        rates = off_diagonal(self.generator)
        return jnp.where(rates != 0, rates * jnp.exp(logs), 0)

    @property
    def _is_plain(self) -> bool:
        extras = self.covariates or self.breaks or self.exact or self.censored
        return not extras and self.misclassification is None

    def _outline(self, covariates: Iterable[str], columns: Any = None) -> Outline:
        _check_generator(self, row_sums=False)  # a gradient step leaves the diagonal behind
        given = Watched(dict.fromkeys(covariates), set(), "MarkovChain")  # type: ignore[arg-type]
        for name in self.covariates:
            given[name]  # which raises if there is none
        outline = Outline(self.num_states, self.exact, self.breaks, self.censored, self.covariates)
        return dataclasses.replace(
            outline,
            misclassifies=(misclassifies := self.misclassification is not None),
            has_first_law=not isinstance(self.first_state, str | None),
            guesses_first=misclassifies and self.first_state is None,
        )

    @property
    def num_states(self) -> int:
        return self.generator.shape[-1]

    @property
    def _labels(self) -> tuple[str, ...]:
        return self.states or tuple(map(str, range(self.num_states)))

    def _transitions(self) -> dict[str, str]:
        """The entry of the generator for each transition, by the name that tables give it."""
        pairs = itertools.permutations(enumerate(self._labels), 2)
        return {f"{old} -> {new}": f"generator[{i}][{j}]" for (i, old), (j, new) in pairs}

    @placed(lambda self, time: size_of(time) * self.num_states**2)
    def transition_matrix(
        self, time: ArrayLike, *, start_time: ArrayLike = 0.0, covariates: Covariates = None
    ) -> Float[Array, "*batch states states"]:
        """The probability of each state `time` after each other one. It is differentiable."""
        if self.covariates or self.breaks or np.ndim(start_time):
            return super().transition_matrix(time, start_time=start_time, covariates=covariates)
        times = real_array("time", time).astype(self.generator.dtype)
        if not is_traced(times) and not (np.isfinite(times) & (times >= 0)).all():
            raise ValueError(f"time must be finite and not negative, not {times}.")
        return _transition_matrices(self.generator, times)

    @placed(lambda self: self.num_states**2)
    def stationary_law(self) -> Float[Array, " states"]:
        """The probabilities of the states in the long run; under jit, NaN if not unique."""
        _require_one_generator(self, "A stationary law")
        if not is_traced(self) and not reachable(np.asarray(self.generator), np).all(0).any():
            raise ValueError(
                "The chain has more than one stationary law, because no state can be reached from "
                "all the others."
            )
        return stationary_law(self.generator)

    @placed(lambda self: self.num_states**2)
    def reversed(self) -> "MarkovChain":
        """The stationary process run backwards, with the rates πⱼ qⱼᵢ / πᵢ."""
        _require_one_generator(self, "Time reversal")
        if not is_traced(self) and not (routes := reachable(np.asarray(self.generator), np)).all():
            first, last = first_index(~routes)
            raise ValueError(
                f"Only a chain whose states all reach each other can be reversed, but "
                f"{describe_state(self, first)} never leads to {describe_state(self, last)}."
            )
        law = self.stationary_law()
        generator = generator_of(reversed_rates(self.generator, law))
        return MarkovChain(jnp.where((law > 0).all(), generator, jnp.nan), self.states)

    @placed(lambda self: self.num_states**2)
    def time_to_stationarity(self, tolerance: float = 0.01) -> Float[Array, ""]:
        """The first time t at which Σⱼ |pᵢⱼ(t) − πⱼ| is below `tolerance` for every start i."""
        if not is_traced(tolerance) and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
        law = self.stationary_law()
        return _time_to_stationarity(self.generator, law, jnp.asarray(tolerance, law.dtype))


def _numbers(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array | None:
    """Zeros by default, and None if there is nothing to hold."""
    array = np.zeros(shape) if value is None else real_array(name, value)
    if array.shape != shape or not (is_traced(array) or np.isfinite(array).all()):
        raise ValueError(f"{name} must be finite numbers of shape {shape}, not {value!r}.")
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array.astype(dtype)) if array.size else None


def _first_state(given: Any, model: MarkovChain) -> Any:
    if given is None or (isinstance(given, str) and given == "observed"):
        return given and _Word(given)
    wanted = f'first_state must be "observed", or {model.num_states} probabilities that sum to 1'
    if isinstance(given, str):
        raise ValueError(f"{wanted}, not {given!r}.")
    if model.misclassification is None:
        raise ValueError("first_state needs misclassification, without which a first row is true.")
    if hasattr(given, "items") and all(isinstance(label, str) for label, _ in given.items()):
        labels, chances = zip(*given.items(), strict=True)
        given = np.bincount(state_array("first_state", model, labels), chances, model.num_states)
    law = _numbers("first_state", given, (model.num_states,), model.generator.dtype)
    if not is_traced(law) and not _is_law(np.asarray(law)):
        raise ValueError(f"{wanted}, not {given!r}.")
    return law


def _is_law(chances: np.ndarray) -> Any:
    return (chances >= 0).all(-1) & (abs(chances.sum(-1) - 1) <= _ROW_SUM_TOLERANCE)


def _check_probabilities(matrix: Any) -> None:
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix)
    if (bad := ~_is_law(matrix)).any():
        raise ValueError(
            "Each row of misclassification must be probabilities that sum to 1, with that of the "
            f"right label on the diagonal. Row {bad.argmax()} is {matrix[bad.argmax()]}."
        )


def _require_one_generator(model: JumpProcess, what: str) -> None:
    if not isinstance(model, MarkovChain) or model.covariates or model.breaks:
        raise ValueError(
            f"{what} needs a jb.MarkovChain with no covariates and no breaks. Make one from this "
            "model's rates at some time and covariates, or use the defaults of the verbs."
        )


@compiled
def _transition_matrices(generator: Matrix, times: Array) -> Array:
    return transition_matrices(generator_of(generator), times)


@compiled
def stationary_law(generator: Matrix) -> Float[Array, " states"]:
    """By squaring a lazy jump matrix, which unlike a linear solve keeps rare states accurate."""
    generator = generator_of(generator)
    rate = lax.stop_gradient(2 * jnp.max(-jnp.diag(generator)))
    lazy = jnp.eye(len(generator), dtype=generator.dtype) + generator / rate

    def normalised_square(_: Array, matrix: Matrix) -> Matrix:
        product = square(matrix)
        return product / product.sum(1, keepdims=True)  # the derivative must not drift either

    law = lax.fori_loop(0, _SQUARINGS, normalised_square, lazy)[0]
    recurrent = reachable(generator).all(0)
    return jnp.where(recurrent.any(), jnp.where(recurrent, law, 0), jnp.nan)


def reversed_rates(generator: Matrix, law: Float[Array, " states"]) -> Matrix:
    """The rates of the reversal, which are zero for states that the law does not visit."""
    return off_diagonal(generator).T * law[None] / jnp.where(law > 0, law, 1)[:, None]


@compiled
def _time_to_stationarity(generator: Matrix, law: Array, tolerance: Array) -> Array:
    generator = generator_of(generator)
    fastest = jnp.max(-jnp.diag(generator))

    def halve(_: Array, bracket: Array) -> Array:
        # The distance never grows, and is NaN only at times too long to compute.
        middle = bracket.mean()
        matrix = transition_matrices(generator, jnp.exp2(middle) / fastest)
        far = jnp.abs(matrix - law[None]).sum(1).max() >= tolerance
        return bracket.at[jnp.where(far, 0, 1)].set(middle)

    top = 46.0
    exponent = lax.fori_loop(0, _HALVINGS, halve, jnp.array([-30.0, top], law.dtype))[1]
    time = jnp.where(exponent < top, jnp.exp2(exponent) / fastest, jnp.inf)
    return jnp.where(jnp.isnan(law[0]), jnp.nan, time)


def describe_state(model: JumpProcess, state: int) -> str:
    return f"state {int(state) if model.states is None else repr(model._labels[int(state)])}"


def generator_faults(generator: Any, xp: Any) -> tuple[Any, Any]:
    """The entries that are not valid rates, and the rows that do not sum to zero."""
    bad_entries = ~xp.isfinite(generator) | (off_diagonal(generator, xp) < 0)
    generator = xp.where(bad_entries, 0, generator)
    return bad_entries, abs(generator.sum(1)) > _ROW_SUM_TOLERANCE * abs(generator).sum(1)


def check_chain(model: Any, row_sums: bool = True) -> None:
    """Raises unless this is a chain whose generator, if concrete, is valid."""
    if not isinstance(model, JumpProcess):
        raise ValueError(f"model must be a jb.MarkovChain, not a {type(model).__name__}.")
    _require_one_generator(model, "This method")
    _check_generator(model, row_sums)  # type: ignore[arg-type]


def _check_generator(model: MarkovChain, row_sums: bool = True) -> None:
    if is_traced(model.generator):
        return
    generator = np.asarray(model.generator)
    bad_entries, bad_rows = generator_faults(generator, np)

    def row_name(row: int) -> str:
        return f"row {row}" + ("" if model.states is None else f" ({describe_state(model, row)})")

    if bad_entries.any():
        row, column = first_index(bad_entries)
        raise ValueError(
            f"The generator has the rate {generator[row, column]:g} in {row_name(row)}, column "
            f"{column}. Rates must be finite and not negative."
        )
    if row_sums and bad_rows.any():
        row = int(np.argmax(bad_rows))
        raise ValueError(
            f"Each row of the generator must sum to zero, but {row_name(row)} sums to "
            f"{generator[row].sum():g}. Set its diagonal entry to "
            f"{-off_diagonal(generator, np)[row].sum():g}."
        )


def state_array(name: str, model: JumpProcess, value: Any) -> Any:
    """States given by number or by name, as int32. Under jit, one that is unknown becomes −1."""
    count = model.num_states
    if is_traced(value):
        value = jnp.asarray(value)
        states = value.astype(jnp.int32)
        known = (states >= 0) & (states < count) & (value == states.astype(value.dtype))
        return jnp.where(known, states, -1)
    given = np.asarray(value := unmasked(value))
    if given.dtype.kind in "USO":
        # Among names, or in a pandas column of objects, an integer still counts from 0.
        given = np.asarray(value, object)
        numbers = np.reshape([isinstance(cell, Real) for cell in given.flat], given.shape)
        named = positions(given.flat, model.states or ()).reshape(given.shape)
        states = np.where(numbers, given, named).astype(float)
    else:
        states = real_array(name, value)
    if (unknown := ~np.isin(states, np.arange(count))).any():
        index = first_index(unknown)
        names = "" if model.states is None else f", named {in_a_row(model._labels)}"
        raise ValueError(
            f"{name}{subscript(index)} = {given.astype(object)[index]!r} is an unknown state. The "
            f"chain has the states 0 to {count - 1}{names}."
        )
    return states.astype(np.int32)
