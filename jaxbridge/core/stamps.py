"""Tells what a user's code computes, so that compiled programs can be looked up by that.

JAX looks programs up by class. A drift that reads a global would then go stale when the global
changes, and a class that is defined again would compile again. So each verb first takes a stamp of
its model: a digest of the operations and constants that the model's methods trace to.
"""

import collections
import hashlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxbridge.core.host_arrays import copy_for_each_precision, forget_stale_copies
from jaxbridge.core.overruns import overruns

_MOST_STAMPS = 512
_in_bounds = collections.deque[bytes](maxlen=_MOST_STAMPS)  # digests of what has been checked

Probe = Callable[[Any, Any], Any]
"""Calls one method of a module at one example state."""


class UserCode(eqx.Module):
    """A module whose methods are the user's. A wrapper of such a module sets `_wraps`."""

    _wraps: ClassVar[bool] = False


def is_user_code(node: Any) -> bool:
    return isinstance(node, UserCode) and not node._wraps


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


Structure = tuple[Any, tuple[Any, ...]]
"""A tree's definition, and its leaves with None in place of each array."""


def take_apart(tree: Any) -> tuple[list[Any], Structure]:
    leaves, definition = jax.tree.flatten(tree)
    rest = tuple(None if is_array(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if is_array(leaf)], (definition, rest)


def put_together(arrays: Iterable[Any], structure: Structure) -> Any:
    """Takes as many of the arrays as the structure has places."""
    arrays = iter(arrays)
    return structure[0].unflatten(next(arrays) if leaf is None else leaf for leaf in structure[1])


_latest: dict[Hashable, Hashable] = {}


def stamp_of(structure: Structure) -> Hashable:
    """The stamp that was last taken of such a module. Without one, it stands for itself."""
    return _latest.get(structure, structure)


def take_stamp(
    module: UserCode, probes: dict[str, Probe], state_shape: tuple[int, ...], facts: Hashable
) -> None:
    """Notes what the module computes now. `facts` are whatever else programs know of it.

    All of a user's code passes through here, so this is also where a bad index is reported.
    """
    arrays, structure = take_apart(module)
    copy_for_each_precision()
    forget_stale_copies([type(module), *structure[1]])
    digest, opaque = hashlib.blake2b(), list[Hashable]()
    # In float64, so that the stamp shows any change that either precision would feel.
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        shapes = [jax.ShapeDtypeStruct(leaf.shape, _widest(leaf.dtype)) for leaf in arrays]
        state = jax.ShapeDtypeStruct(state_shape, np.float64)
        for name, probe in probes.items():

            def call(arrays: list[Any], x: Any, probe: Probe = probe) -> Any:
                return probe(put_together(arrays, structure), x)

            try:
                words = _Words(program := jax.make_jaxpr(call)(shapes, state))
                if words.has_own_derivative:  # which shows only when it is taken
                    words = _Words(jax.make_jaxpr(_pulled_back(call))(shapes, state))
            except Exception:  # a verb that needs the method will meet the error itself
                opaque.append(structure)
                continue
            digest.update(f"{name} {' '.join(words.text)}".encode())
            if digest.digest() not in _in_bounds and _check_indices(module, name, program):
                _in_bounds.append(digest.digest())
            opaque += [structure] * words.calls_python + [object()] * words.holds_tracer
    _latest.pop(structure, None)
    _latest[structure] = (digest.digest(), facts, *opaque)
    if len(_latest) > _MOST_STAMPS:
        del _latest[next(iter(_latest))]


def _check_indices(module: UserCode, name: str, program: Any) -> bool:
    from jaxbridge.core.status import warn  # which needs this module

    owner = type(module.function if isinstance(module, UserFunction) else module).__name__
    # It is no error, since the method may put what it read aside with `jnp.where`.
    for overrun in (found := overruns(program))[:1]:
        warn(f"In {owner}.{name}, {overrun}")
    return not found


def _widest(dtype: Any) -> Any:
    return np.float64 if jnp.issubdtype(dtype, jnp.floating) else dtype


def _pulled_back(function: Callable[..., Any]) -> Callable[..., Any]:
    def both(*arguments: Any) -> Any:
        value, pull_back = jax.vjp(function, *arguments)
        return value, pull_back(value)

    return both


class _Words:
    """A traced program as text in which no name, address or rounded number appears."""

    def __init__(self, program: Any) -> None:
        self.text: list[str] = []
        self.has_own_derivative = self.calls_python = self.holds_tracer = False
        self._add(program)

    def _add(self, item: Any) -> None:
        if hasattr(item, "eqns"):
            self._add(list(getattr(item, "consts", ())))
            self._add_program(getattr(item, "jaxpr", item))
        elif isinstance(item, jax.core.Tracer):
            self.holds_tracer = True
        elif isinstance(item, tuple | list):
            self.text.append(f"[{len(item)}")
            for part in item:
                self._add(part)
        elif isinstance(item, jax.Array) and jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                self._add(jax.random.key_data(item))
        elif hasattr(item, "shape") and hasattr(item, "__array__"):
            array = np.asarray(item)
            content = hashlib.blake2b(array.tobytes()).hexdigest()
            self.text.append(f"{array.dtype}{array.shape}{content}")
        elif " at 0x" not in (word := repr(item)):
            self.text.append(word)

    def _add_program(self, program: Any) -> None:
        numbers: dict[int, int] = {}

        def add_names(names: Iterable[Any]) -> None:
            for name in names:
                if isinstance(name, Literal):
                    self._add(np.asarray(name.val))
                else:
                    self.text.append(f"{numbers.setdefault(id(name), len(numbers))}:{name.aval}")

        add_names([*program.constvars, *program.invars])
        for equation in program.eqns:
            kind = equation.primitive.name
            own_derivative = kind.startswith(("custom_jvp", "custom_vjp"))
            self.has_own_derivative |= own_derivative
            self.calls_python |= "callback" in kind
            self.text.append(kind)
            for name, value in equation.params.items():
                if not (own_derivative and not hasattr(value, "eqns")):
                    self.text.append(name)
                    self._add(value)
            add_names([*equation.invars, *equation.outvars])
        add_names(program.outvars)


class UserFunction(UserCode):
    """A function of a model, such as a prior."""

    function: Any

    def __call__(self, model: Any) -> Any:
        return self.function(model)

    @classmethod
    def stamped(cls, function: Any, model: Any) -> "UserFunction":
        def probe(own: UserFunction, x: Any) -> Any:
            def unknown(leaf: Any) -> Any:
                return jnp.full(leaf.shape, x) if eqx.is_inexact_array(leaf) else leaf

            return own(jax.tree.map(unknown, model))

        take_stamp(wrapped := cls(function), {"__call__": probe}, (), None)
        return wrapped
