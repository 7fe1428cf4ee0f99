"""Keeps work that is too narrow for an accelerator on the host's CPU.

Each time step costs an accelerator a few kernel launches, however few numbers it moves. So what
decides is a call's *width*: the numbers that can take a step side by side. The limit does not
depend on the host's cores, or a key's draws would.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.core.compiling import can_read
from jaxbridge.core.platforms import WIDE, default_device, host_device, on_cpu

Verb = TypeVar("Verb", bound=Callable[..., Any])


def size_of(*arrays: Any) -> int:
    """The size that these broadcast to."""
    return int(np.prod(np.broadcast_shapes(*map(np.shape, arrays))))


def _brought_over(leaf: Any) -> Any:
    """On the default device, to which JAX would otherwise copy it for every program."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if not isinstance(leaf.dtype, np.dtype):
        words = _brought_over(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    if leaf.weak_type:
        return leaf if leaf.ndim else jnp.asarray(leaf.item())
    return jax.device_put(np.asarray(leaf))


def placed(width: Callable[..., float] = lambda: 0) -> Callable[[Verb], Verb]:
    """Runs a verb on the host's CPU if it is narrow, and its user has not chosen a device.

    `width` is given those of the verb's arguments that it names.
    """
    names = tuple(inspect.signature(width).parameters)

    def decorate(verb: Verb) -> Verb:
        signature = inspect.signature(verb)

        def is_narrow(given: dict[str, Any]) -> bool:
            try:
                return width(*(given[name] for name in names)) < WIDE
            except (AttributeError, TypeError, ValueError):  # the verb will name the bad argument
                return True

        @functools.wraps(verb)
        def call(*args: Any, **kwargs: Any) -> Any:
            if on_cpu() or default_device() is not None or (host := host_device()) is None:
                return verb(*args, **kwargs)
            given = signature.bind(*args, **kwargs)
            given.apply_defaults()
            arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)]
            is_free = can_read(arrays) and given.arguments.get("devices") is None
            if is_free and not any(array.committed for array in arrays):
                with jax.default_device(host):
                    if is_narrow(given.arguments):
                        args = jax.tree.map(_brought_over, args) if arrays else args
                        return verb(*args, **kwargs)
            return verb(*args, **kwargs)

        return cast(Verb, call)

    return decorate
