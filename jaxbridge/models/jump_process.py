"""The base class of jump processes on finitely many states."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbridge.core.checks import first_index, real_array, working_dtype
from jaxbridge.core.compiling import can_read, is_traced, namespace, to_host
from jaxbridge.core.placement import placed, size_of
from jaxbridge.core.precision import widened
from jaxbridge.core.status import warn
from jaxbridge.data.covariates import as_columns
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.models.courses import Column, matrices_over, rates_at
from jaxbridge.models.diffusion import Parameterised, check_parameters
from jaxbridge.models.indices import check_indices
from jaxbridge.models.inhomogeneous import finite_array
from jaxbridge.models.outline import Outline, asked, count_states, read_outline
from jaxbridge.models.semigroup import generator_of, matmul, reachable
from jaxbridge.models.signatures import title

Covariates = Mapping[str, ArrayLike] | None
DOUBTFUL = 1e-3  # a relative error of a transition matrix
UNRESOLVED = (
    "The rates change too abruptly for the steps that follow them. If they jump, list those times "
    "in breaks."
)


class JumpProcess(Parameterised):
    """A jump process on the states 0 … n−1, whose fields are its parameters.

    Define `rates(self)`, `rates(self, t)` or `rates(self, t, u)`: an n × n matrix of the rates from
    each state to each other one, whose diagonal is ignored. If the states are hidden, also define
    `log_observation(self, y)`, the log density of a row's values in each state, and
    `initial(self)`, the probabilities at a subject's first row. The first may go on to ask for `t`
    and `u`, and the second for `u`.

    Attributes:
        states: their names.
        exact: the states whose times of entry are known exactly, or "all".
        breaks: the times at which the rates jump. Between them they may change smoothly.
        censored: labels in the data that stand for sets of states.
    """

    states: ClassVar[Any] = None
    exact: ClassVar[Any] = ()
    breaks: ClassVar[Any] = ()
    censored: ClassVar[Any] = None

    def __init_subclass__(cls, **options: Any) -> None:
        for name in inspect.get_annotations(cls).keys() & {"states", "exact", "breaks", "censored"}:
            if not isinstance(cls.__dict__.get(name), dataclasses.Field):  # or it would be fitted
                cls.__annotations__[name] = ClassVar[Any]
        super().__init_subclass__(**options)

    def rates(self, *inputs: Any) -> Float[Array, "states states"]:
        """The rate of each jump."""
        raise NotImplementedError(f"{type(self).__name__} must define rates(self, t, u).")

    @property
    def num_states(self) -> int:
        return count_states(self) if self.states is None else len(self.states)

    @property
    def _labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.states or range(self.num_states)))

    @property
    def _is_plain(self) -> bool:
        """Whether it is one generator whose states are seen as they are."""
        return False

    def _outline(self, covariates: Iterable[str], columns: Any = None) -> Outline:
        """Raises if it cannot work with these covariates, and rows of values of this shape."""
        check_parameters(self)
        outline = read_outline(self, tuple(sorted(covariates)), columns)
        if isinstance(covariates, Mapping):
            check_indices(self, "rates", "tu", inputs := Inputs(np.zeros(()), dict(covariates)))
            check_indices(self, "initial", "u", inputs)
        return outline

    @placed(lambda self, time: size_of(time) * self.num_states**2)
    def transition_matrix(
        self, time: ArrayLike, *, start_time: ArrayLike = 0.0, covariates: Covariates = None
    ) -> Float[Array, "*batch states states"]:
        """The probability of each state `time` after each other one. It is differentiable.

        The arguments broadcast. Under smooth rates the steps are halved until no entry changes by
        a millionth of itself. If they cannot reach a thousandth it warns, or under jit gives NaN.
        """
        return _for_each_interval(checked_matrices, self, time, start_time, covariates)

    @placed(lambda self, time: size_of(time) * self.num_states**2)
    def expected_occupation(
        self, time: ArrayLike, *, start_time: ArrayLike = 0.0, covariates: Covariates = None
    ) -> Float[Array, "*batch states states"]:
        """The mean time that a path from each state spends in each one, within `time`.

        That may be `inf`, unless the rates change smoothly.
        """
        if is_traced(time) or not np.isposinf(real_array("time", time)).all():
            return _for_each_interval(_occupations, self, time, start_time, covariates)
        return _for_each_interval(_for_ever, self, np.zeros(np.shape(time)), start_time, covariates)

    @placed(lambda self: self.num_states**2)
    def mean_holding_times(
        self, *, start_time: ArrayLike = 0.0, covariates: Covariates = None
    ) -> Float[Array, "*batch states"]:
        """The mean of a stay in each state from `start_time`, unless the rates change smoothly."""
        return _for_each_interval(_holding_times, self, 0.0, start_time, covariates)


def is_multistate(model: object, data: object = None) -> bool:
    """Whether this is a jump process that is more than one generator, or has more than visits."""
    if not isinstance(model, JumpProcess):
        return False
    has_entries = getattr(data, "entries", None) is not None
    return not model._is_plain or has_entries or getattr(data, "_has_missing", False)


def flattened(
    outline: Outline, start_time: Any, covariates: Mapping[str, Any], *others: Any
) -> tuple[Inputs, list[Any], tuple[int, ...]]:
    """The inputs and the other arrays as rows, and the shape that they broadcast to."""
    given = [
        finite_array(f"The covariate {name!r}", covariates[name]) for name in outline.covariates
    ]
    arrays = to_host([finite_array("start_time", start_time), *given, *others])
    try:
        shape = np.broadcast_shapes(*(own.shape for own in arrays))
    except ValueError:
        shapes = ", ".join(str(own.shape) for own in arrays)
        raise ValueError(
            f"start_time, the covariates and the other arguments do not broadcast: {shapes}."
        ) from None
    time, *rows = (namespace(own).broadcast_to(own, shape).ravel() for own in arrays)
    return (
        Inputs(time, dict(zip(outline.covariates, rows, strict=False))),
        rows[len(given) :],
        shape,
    )


def check_rates(model: JumpProcess, inputs: Inputs, duration: Column) -> None:
    """Raises if it finds a rate that is no rate, in these concrete intervals."""
    for share in np.linspace(0.001, 0.999, 17):
        own = inputs.after(share * duration)
        rates = np.asarray(jax.vmap(lambda own: asked(model, "rates", *own))(own))
        if (bad := ~(np.isfinite(rates) & (rates >= 0) | np.eye(rates.shape[1], dtype=bool))).any():
            (row, first, last), labels = first_index(bad), model._labels
            place = "".join(f", {name} = {x[row]:g}" for name, x in own.covariates.items())
            raise ValueError(
                f"{title(model)} has the rate {rates[row, first, last]:g} for {labels[first]} -> "
                f"{labels[last]} at time {own.time[row]:g}{place}. Rates must be finite and not "
                "negative."
            )


def checked_matrices(
    outline: Outline,
    model: JumpProcess,
    inputs: Inputs,
    duration: Column,
    accumulates: bool = False,
) -> Float[Any, "rows states columns"]:
    found, errors = matrices_over(outline, model, inputs, duration, accumulates)
    if not can_read(found):
        return found * jnp.where((errors < DOUBTFUL) & (duration >= 0), 1, jnp.nan)[:, None, None]
    if (bad := ~np.isfinite(found).all((1, 2))).any():
        check_rates(model, inputs_at(inputs, bad), duration[bad])
        warn(f"The rates of {title(model)} are too large, or not finite, so the result holds NaN.")
    elif errors.max() > DOUBTFUL:
        warn(f"A transition probability may be off by {errors.max():.2g} of itself. {UNRESOLVED}")
    return found


def _occupations(outline: Outline, model: JumpProcess, inputs: Inputs, duration: Column) -> Any:
    return checked_matrices(outline, model, inputs, duration, True)[..., outline.size :]


def _holding_times(outline: Outline, model: JumpProcess, inputs: Inputs, duration: Column) -> Any:
    if outline.is_smooth:
        raise ValueError(
            f"The rates of {title(model)} change with time, so a stay has no simple mean. Use "
            "expected_occupation, with a finite time."
        )

    def exits(elapsed: Array) -> tuple[Array, Array]:
        own = rates_at(model, inputs.after(elapsed)).sum(1).T
        return own, jnp.where(own == 0, 1, own)

    edges = [0 * duration, *(jnp.maximum(time - inputs.time, 0) for time in outline.breaks)]
    rates, divisor = exits(edges[-1] + 1)
    stay = jnp.where(rates == 0, jnp.inf, 1 / divisor)
    for end, start in itertools.pairwise(edges[::-1]):
        (rates, divisor), length = exits((start + end) / 2), (end - start)[:, None]
        within = jnp.where(rates == 0, length, -jnp.expm1(-rates * length) / divisor)
        stay = within + jnp.exp(-rates * length) * stay
    return stay


def _for_ever(outline: Outline, model: JumpProcess, inputs: Inputs, duration: Column) -> Any:
    if outline.is_smooth:
        raise ValueError(f"The rates of {title(model)} change with time, so give a finite one.")

    def settled(both: Array, rates: Array) -> Array:
        routes, (law, before) = reachable(rates), jnp.split(both, 2, axis=1)
        recurrent = (routes <= routes.T).all(1)
        passing = ~recurrent[:, None] & ~recurrent[None]
        stays = jnp.linalg.inv(jnp.where(passing, -generator_of(rates), jnp.eye(len(rates))))
        endless = (matmul(law, routes.astype(law.dtype)) > 0) & recurrent[None]
        return jnp.where(endless, jnp.inf, before + matmul(law, jnp.where(passing, stays, 0)))

    duration = namespace(inputs.time).maximum(max(outline.breaks, default=-np.inf) - inputs.time, 0)
    both = checked_matrices(outline, model, inputs, duration, True)
    return jax.vmap(settled, (0, 2))(both, rates_at(model, inputs.after(duration + 1)))


def _for_each_interval(
    function: Callable[..., Any], model: JumpProcess, time: Any, start_time: Any, covariates: Any
) -> Array:
    """The function in float64, with the arguments as rows and its result in their shape."""
    durations = real_array("time", time)
    if not is_traced(durations) and not (np.isfinite(durations) & (durations >= 0)).all():
        raise ValueError(f"time must be finite and not negative, not {durations}.")

    def found(model: JumpProcess, durations: Any, start_time: Any, covariates: Any) -> Array:
        outline = model._outline(covariates)
        inputs, (rows,), shape = flattened(outline, start_time, covariates, durations.astype(float))
        result = function(outline, model, inputs, rows)
        return jnp.asarray(result.reshape(shape + result.shape[1:]))

    arguments = durations, real_array("start_time", start_time), as_columns(covariates)
    return widened(found, working_dtype(model), model, *arguments)
