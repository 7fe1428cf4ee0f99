"""Spreading independent work over devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxbridge.core.compiling import inside_jit, is_traced

Devices = tuple[Any, ...] | None
"""None leaves the work where JAX puts it."""


def check_devices(devices: Sequence[Any] | None) -> Devices:
    """The devices as a tuple, or None if they are just the default one."""
    if devices is None:
        return None
    chosen = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else ()
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(
            f"devices must be a sequence of JAX devices, such as jax.devices(), not {devices!r}."
        )
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"devices must be different devices of one kind, not {devices!r}.")
    if not set(chosen) <= set(jax.local_devices(backend=chosen[0].platform)):
        raise ValueError(
            "devices must belong to this process: pass jax.local_devices(). To use several "
            "machines, run `jaxbridge sample` or `jaxbridge impute` with --coordinator."
        )
    default = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined, unused-ignore]
    return None if chosen == (default,) else chosen


def mesh_of(devices: tuple[Any, ...], **sizes: int) -> Mesh:
    """The devices as a grid with these named axes."""
    grid = np.array(devices, object).reshape(*sizes.values())
    return Mesh(grid, tuple(sizes), axis_types=(AxisType.Auto,) * len(sizes))


def replicated(tree: Any, mesh: Mesh) -> Any:
    """The tree with its concrete arrays on every device, wherever they were before."""
    if is_traced(tree) or inside_jit():
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, NamedSharding(mesh, PartitionSpec())), rest)


def on_each_device(
    function: Callable[[Any, Any], Any], mesh: Mesh, common: Any, parts: Any, specs: tuple[Any, Any]
) -> Any:
    """`function(common, own part)` on each device. `specs` split the parts and join the results."""
    # Arrays that were only closed over would keep a sharding that is not valid on one device.
    arrays, rest = eqx.partition(common, eqx.is_array)
    return jax.shard_map(
        lambda arrays, own: function(eqx.combine(arrays, rest), own),
        mesh=mesh,
        in_specs=(PartitionSpec(), specs[0]),
        out_specs=specs[1],
        check_vma=False,
    )(arrays, parts)


def over_rows(function: Callable[[Any, Any], Any], common: Any, rows: Any, devices: Devices) -> Any:
    """`function(common, rows)`, for one whose results are arrays with an entry for each row.

    Each device takes an equal part of the rows. It is differentiable.
    """
    if devices is None:
        return function(common, rows)
    count = len(jax.tree.leaves(rows)[0])
    if spare := -count % len(devices):  # copies of a real row, which keep the gradient finite
        order = np.minimum(np.arange(count + spare), count - 1)
        rows = jax.tree.map(lambda column: jnp.asarray(column)[order], rows)
    mesh, split = mesh_of(devices, rows=len(devices)), PartitionSpec("rows")
    results = on_each_device(function, mesh, common, rows, (split, split))
    return jax.tree.map(lambda column: column[:count], results)


def settled(tree: Any) -> Any:
    """Waits for concrete arrays, before a program that joins what several devices have made.

    On CPU, a device that waits 40 seconds for another inside a program aborts the process.
    """
    return tree if is_traced(tree) else jax.block_until_ready(tree)
