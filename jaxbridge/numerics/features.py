"""Reads from a function's code where it may jump, bend, or change over a very short range.

Probes can miss a pulse, however many there are. But a pulse has to be made by some operation: a
comparison that turns, or an exponential whose argument runs through its whole range. So the code is
run on intervals, and each such operation reports its *sweep* over the cell. Where no sweep is above
1, no decision turns, and no feature is much narrower than the cell. Sweeps have no units.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, Float

from jaxbridge.numerics.enclosure import called_program
from jaxbridge.numerics.interval_arithmetic import RULES, Range

SMOOTH, KINK, JUMP = range(3)
UNDECIDED = 2.0  # the sweep of a decision that turns within the cell

_LARGEST_EXPONENT = 300.0
_PER_SWEEP, _LOGS_PER_SWEEP = 2.0, 3.0  # of the inverse sinh of an exponent, and of a logarithm
_LOST = 1e13  # a term this much smaller than another shapes nothing
_HIGH_POWER = 8
_FLAT = 64  # rounding errors; a range that is no wider is one number

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round"}
_SATURATING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "sinh", "cosh"}
_SATURATING |= {"igamma", "igammac"}
_BY_NAME = {"ndtr": "erf", "log_ndtr": "erf"}  # functions of JAX's that are read as one operation
_SLOWLY_SATURATING = {"atan", "asinh"}
_LOGARITHMIC = {"log", "log2", "log1p", "sqrt", "rsqrt", "cbrt", "pow"}
_SUMS = {"add", "add_any", "sub", "reduce_sum", "dot_general"}
_MOVES = {"broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "squeeze"}
_MOVES |= {"stack", "transpose", "tile", "stop_gradient", "select_n", "split", "unstack"}
_MOVES |= {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
_MOVES |= {"convert_element_type", "pvary"}
_LINEAR = _MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}
_QUIET = {"eq", "ne", "eq_to", "is_finite", "reduce_max", "reduce_min"}
# These have no interval rule, but make no feature of their own. The first are near enough monotone.
_GENTLE = {"atan2", "bessel_i0e", "bessel_i1e", "digamma", "erf_inv", "lgamma", "polynomial"}
_ALGEBRA = {"cholesky", "custom_linear_solve", "lu", "triangular_solve", "reduce_prod", "cumprod"}
_TAME = _LINEAR | _QUIET | _ALGEBRA | {"mul", "square", "dot_general", "sin", "cos"}


class Features(NamedTuple):
    """One entry for each number that goes through an operation that can make a feature."""

    sweeps: Float[Array, " entries"]
    arguments: Float[Array, " entries"]  # at the point; that of a decision is 0 where it turns
    outcomes: Float[Array, " entries"]  # of the decisions, at the point
    phases: Float[Array, " entries"]  # the last linear form of the input that went into each


class Reading(NamedTuple):
    """What is known of the code alone."""

    kinds: tuple[int, ...] = ()  # of the entries
    unknown: tuple[str, ...] = ()  # operations that have no interval rule, and may hide a feature


class _Value(NamedTuple):
    point: Any
    range: Range | None = None  # None while it is constant within a cell
    is_affine: bool = True
    sums: tuple[Any, ...] = ()  # that are factors of it, as functions that report their sweeps
    opaque: str = ""  # an operation that it has been through, and that lost its range
    source: Any = None  # the last linear form of the input that went into it

    @property
    def ends(self) -> Range:
        return self.range or Range(self.point, self.point)

    @property
    def phase(self) -> Any:
        fits = self.source is not None and jnp.shape(self.source) in ((), jnp.shape(self.point))
        return self.source if fits else self.point


def _compressed(x: Array) -> Array:
    return jnp.arcsinh(jnp.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)) / _PER_SWEEP


def _is_wide(x: Range) -> Array:
    slack = _FLAT * float(jnp.finfo(x.low.dtype).eps)
    return x.high - x.low > slack * jnp.minimum(jnp.abs(x.low), jnp.abs(x.high))


def _logs(x: Range) -> Range:
    size = RULES["abs"](None, x)
    return Range(jnp.log(size.low), jnp.log(size.high))


class _Run:
    def __init__(self) -> None:
        self.parts: list[Features] = []
        self.kinds: list[int] = []
        self.unknown: set[str] = set()
        self.reported: list[Any] = []

    def note(self, kind: int, sweep: Array, argument: _Value, outcome: Any = 0) -> None:
        sweep = jnp.where(jnp.isnan(sweep), 0, sweep)  # as in the unused side of a `where`
        given = sweep, argument.point, outcome, argument.phase
        columns = (jnp.asarray(column, argument.point.dtype) for column in given)
        self.parts.append(Features._make(map(jnp.ravel, jnp.broadcast_arrays(*columns))))
        self.kinds += [kind] * self.parts[-1].sweeps.size

    def joined(self, dtype: Any) -> Features:
        none = Features._make([jnp.zeros(0, dtype)] * len(Features._fields))
        return jax.tree.map(lambda *all: jnp.concatenate(all, dtype=dtype), none, *self.parts)

    def contest(self, kind: int, x: _Value, y: _Value) -> None:
        """The decision which of two is the larger."""
        if x is y or not (x.range or y.range):
            return
        overlap = (x.ends.low < y.ends.high) & (y.ends.low < x.ends.high)
        wide = functools.reduce(jnp.logical_or, (_is_wide(z.range) for z in (x, y) if z.range))
        sweep, outcome = jnp.where(overlap & wide, UNDECIDED, 0), x.point > y.point
        self.note(kind, sweep, _Value(x.point - y.point), outcome)

    def rounding(self, x: _Value, shift: float = 0) -> None:
        if x.range is not None:
            low, high, point = (jnp.floor(value + shift) for value in (*x.range, x.point))
            sweep = jnp.where((low < high) & _is_wide(x.range), UNDECIDED, 0)
            self.note(JUMP, sweep, _Value(x.point + shift - jnp.round(x.point + shift)), point)

    def sum_of(self, result: _Value, terms: Sequence[_Value]) -> Callable[[], None]:
        """A sum shapes a denominator only while its terms are of a like size."""

        def report() -> None:
            logs = _logs(result.ends)
            smallest = functools.reduce(jnp.minimum, (_logs(term.ends).high for term in terms))
            smallest = smallest if len(terms) > 1 else logs.high
            span = math.log(_LOST)
            low, high = (jnp.clip(end, smallest - span, smallest + span) for end in logs)
            self.note(SMOOTH, (high - low) / _LOGS_PER_SWEEP, result)

        return report

    def watch(self, name: str, params: dict[str, Any], operands: list[_Value], out: Any) -> None:
        """Notes the features that this operation can make."""
        x, count = operands[0], len(self.kinds)
        zero = _Value(np.zeros((), getattr(x.point, "dtype", None)))
        to_integer = name == "convert_element_type" and out.dtype.kind in "iu"
        if name in _COMPARISONS or name in ("max", "min"):
            self.contest(JUMP if name in _COMPARISONS else KINK, *operands)
        elif name in ("sign", "abs"):
            self.contest(JUMP if name == "sign" else KINK, x, zero)
        elif name == "clamp":
            self.contest(KINK, *operands[:2])
            self.contest(KINK, *operands[1:])
        elif name in ("argmax", "argmin"):
            axis = params["axes"][0]
            best = jnp.expand_dims(out, axis)
            point, *ends = (jnp.take_along_axis(y, best, axis) for y in (x.point, *x.ends))
            is_best = lax.broadcasted_iota(best.dtype, x.point.shape, axis) == best
            rivals = (jnp.where(is_best, jnp.nan, end) for end in x.ends)
            self.contest(JUMP, x._replace(range=Range(*rivals)), _Value(point, Range(*ends)))
        elif name in _ROUNDINGS or to_integer:
            self.rounding(x, 0.5 * (name == "round"))
        elif name in _SATURATING and (y := operands[-1]).range:
            self.note(SMOOTH, _compressed(y.range.high) - _compressed(y.range.low), y)
        elif name in _SLOWLY_SATURATING and x.range:
            self.note(SMOOTH, jnp.diff(jnp.arcsinh(jnp.stack(x.range)), axis=0)[0] / 2, x)
        is_high = name == "integer_pow" and abs(params["y"]) > _HIGH_POWER and not x.is_affine
        if is_high or (name == "pow" and not (x.is_affine and operands[1].range is None)):
            power = operands[1].ends if name == "pow" else Range(*[zero.point + params["y"]] * 2)
            power = Range(*(jnp.asarray(end, x.point.dtype) for end in power))
            exponent = RULES["mul"](jnp.multiply, power, Range(*map(jnp.nan_to_num, _logs(x.ends))))
            low, high = (_compressed(jnp.nan_to_num(end, nan=-np.inf)) for end in exponent)
            self.note(SMOOTH, high - low, x if x.range else operands[1])
        is_inverse = name == "div" or (name == "integer_pow" and params["y"] < 0)
        if is_inverse or name in _LOGARITHMIC:
            for report in operands[name == "div"].sums:
                if report not in self.reported:
                    self.reported.append(report)
                    report()
        if len(self.kinds) > count or name not in _TAME | {"div", "integer_pow"} | _LOGARITHMIC:
            self.unknown.update(operand.opaque for operand in operands if operand.opaque)

    def program(self, program: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        names = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(names, [*map(_Value, constants), *arguments], strict=True))

        def read(name: Any) -> _Value:
            if isinstance(name, Literal):
                return _Value(jnp.asarray(name.val, getattr(name.aval, "dtype", None)))
            return known[name]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(name) for name in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(name) for name in jaxpr.outvars]

    def apply(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        primitive, name, params = equation.primitive, equation.primitive.name, equation.params
        if name == "jit" and params["name"] in _BY_NAME and len(operands) == 1:
            name = _BY_NAME[params["name"]]
        elif (inner := called_program(equation)) is not None:
            return self.program(inner, operands)
        varying = [operand for operand in operands if operand.range]
        if varying and name in ("scan", "cond"):
            return self.scan(params, operands) if name == "scan" else self.cond(params, operands)
        operation = functools.partial(primitive.bind, **params)
        points = operation(*(operand.point for operand in operands))
        points = list(points) if primitive.multiple_results else [points]
        opaque = next((operand.opaque for operand in operands if operand.opaque), "")
        if varying or opaque:
            self.watch(name, params, operands, points[0])
        if name == "rem" and varying:
            quotient = RULES["div"](jnp.divide, *(operand.ends for operand in operands))
            ratio = operands[0].point / operands[1].point
            self.rounding(_Value(ratio, quotient))
            whole = Range(*[jnp.round((operands[0].point - points[0]) / operands[1].point)] * 2)
            taken = RULES["mul"](jnp.multiply, whole, operands[1].ends)
            return [_Value(points[0], RULES["sub"](jnp.subtract, operands[0].ends, taken))]
        is_real = [jnp.issubdtype(point.dtype, jnp.floating) for point in points]
        if not varying or name in _ROUNDINGS | {"sign"}:
            return [
                _Value(point, opaque=opaque * real)
                for point, real in zip(points, is_real, strict=True)
            ]
        is_ruled = name in RULES and name == primitive.name and name not in _MOVES
        if name in _MOVES | _GENTLE | _SATURATING and all(is_real) and not is_ruled:
            low, high = (operation(*ends) for ends in zip(*(x.ends for x in operands), strict=True))
            both = zip(low, high, strict=True) if primitive.multiple_results else [(low, high)]
            ranges = [Range(jnp.minimum(*ends), jnp.maximum(*ends)) for ends in both]
        elif all(is_real) and is_ruled:
            ranges = [RULES[name](operation, *(operand.ends for operand in operands))]
        else:
            is_decision = name in _COMPARISONS | _QUIET | _MOVES | {"argmax", "argmin"}
            self.unknown.update(() if is_decision or name in _ALGEBRA else [name])
            return [_Value(point, opaque=name * (name in _ALGEBRA)) for point in points]
        scales = len(varying) == 1 and (
            name in ("mul", "dot_general") or (name == "div" and varying[0] is operands[0])
        )
        is_affine = (name in _LINEAR or scales) and all(x.is_affine for x in varying)
        sums = tuple(dict.fromkeys(report for operand in varying for report in operand.sums))
        source = None if is_affine else varying[0].phase
        values = [
            _Value(*pair, is_affine, sums, opaque, source)
            for pair in zip(points, ranges, strict=True)
        ]
        if name in _SUMS and not is_affine:
            terms = operands if name in ("add", "add_any", "sub") else values
            return [values[0]._replace(sums=(self.sum_of(values[0], terms),))]
        return [value._replace(sums=()) for value in values] if name in _SATURATING else values

    def inner(self, program: Any, arguments: Sequence[_Value], dtype: Any) -> tuple[Any, ...]:
        """Runs the body of a loop or a branch. Every real result comes with a range."""
        run = _Run()
        results = run.program(program, [value._replace(sums=()) for value in arguments])
        self.unknown |= run.unknown
        return [_widened(value)[:2] for value in results], run.joined(dtype), run.kinds

    def cond(self, params: dict[str, Any], operands: list[_Value]) -> list[_Value]:
        index, dtype = operands[0].point, next(x.point.dtype for x in operands if x.range)
        cases = []
        for number, branch in enumerate(params["branches"]):
            results, found, kinds = self.inner(branch, operands[1:], dtype)
            self.parts.append(
                jax.tree.map(lambda x, own=index == number: jnp.where(own, x, 0), found)
            )
            self.kinds += kinds
            cases.append(results)
        chosen = jax.tree.map(lambda *all: lax.select_n(index, *all), *cases)
        return _varying(chosen)

    def scan(self, params: dict[str, Any], operands: list[_Value]) -> list[_Value]:
        body, dtype = params["jaxpr"], next(x.point.dtype for x in operands if x.range)
        fixed, carried = _scan_counts(params)
        kinds: list[int] = []

        def step(carry: list[Any], inputs: list[Any]) -> tuple[list[Any], Any]:
            given = _varying([*carry, *inputs])
            results, found, kinds[:] = self.inner(body, [*operands[:fixed], *given], dtype)
            return results[:carried], (results[carried:], found)

        first = [_widened(value)[:2] for value in operands[fixed : fixed + carried]]
        inputs = [value[:2] for value in operands[fixed + carried :]]
        last, (outputs, found) = lax.scan(step, first, inputs, params["length"], params["reverse"])
        self.parts.append(jax.tree.map(jnp.ravel, found))
        self.kinds += kinds * params["length"]
        return _varying([*last, *outputs])


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Of a scan's constants, and of what it carries."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def _varying(pairs: Sequence[tuple[Any, Range | None]]) -> list[_Value]:
    return [_Value(point, ends, is_affine=False) for point, ends in pairs]


def _widened(value: _Value) -> _Value:
    is_real = jnp.issubdtype(value.point.dtype, jnp.floating)
    return value._replace(range=value.ends) if is_real else value


def _is_tame(jaxpr: Any, varying: list[bool]) -> bool:
    """Whether the inputs that vary meet only polynomials and waves, which hide nothing."""
    reached = {id(name) for name, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags, name = [id(var) in reached for var in equation.invars], equation.primitive.name
        if not any(flags):
            continue
        if (inner := called_program(equation)) is not None:
            is_tame = _is_tame(getattr(inner, "jaxpr", inner), flags)
        elif name == "convert_element_type":
            is_tame = equation.outvars[0].aval.dtype.kind == "f"
        else:
            is_low = name == "integer_pow" and 0 <= equation.params["y"] <= _HIGH_POWER
            is_tame = name in _TAME or is_low or (name == "div" and not flags[1])
        if not is_tame:
            return False
        reached.update(map(id, equation.outvars))
    return True


class Inspection:
    """The features of a function of one array."""

    def __init__(self, function: Callable[[Array], Any], like: Any) -> None:
        self._like = jax.ShapeDtypeStruct(like.shape, like.dtype)
        self._program = jax.make_jaxpr(function)(self._like)

    @functools.cached_property
    def reading(self) -> Reading:
        if _is_tame(self._program.jaxpr, [True]):
            return Reading()
        run = _Run()
        jax.eval_shape(lambda x: self._run(run, x, x + 0, x), self._like)
        return Reading(tuple(run.kinds), tuple(sorted(run.unknown)))

    def over(self, low: Array, high: Array, point: Array) -> Features:
        """In the cell between these corners. Decisions are taken as they are at the point."""
        return self._run(_Run(), low, high, point)

    def at(self, point: Array) -> Features:
        """They are differentiable, in whatever the function closes over too."""
        still = lax.stop_gradient(point)
        return self.over(still, still + 0, point)

    def _run(self, run: _Run, low: Array, high: Array, point: Array) -> Features:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            run.program(self._program, [_Value(point, Range(low, high))])
            return run.joined(point.dtype)
