"""Free paths outside jit, from one program for any number of starts and samples."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Shaped

from jaxbridge.core.compiling import bound, to_host
from jaxbridge.core.devices import followed
from jaxbridge.core.feeding import spread
from jaxbridge.core.limits import naming_exhausted_memory
from jaxbridge.core.noise import Seeds
from jaxbridge.core.platforms import SMALL_BLOCK, WIDE, on_cpu, on_platform_of
from jaxbridge.core.progress import counter
from jaxbridge.engine.output import output_for
from jaxbridge.engine.slots import Line

FEW = 32  # paths, which get a narrow block of their own: one long series is a common wish


def fed_paths(
    key: PRNGKeyArray,
    program: Callable[..., tuple[Array, Any, Array]],
    common: Any,
    starts: Shaped[np.ndarray, " rows *point"],
    shape: tuple[tuple[int, ...], int, tuple[int, ...]],
    lanes: Callable[[], int],
) -> tuple[Array, Any, np.ndarray]:
    """Paths of the `shape` batch × samples × times and point, with what else the program tells.

    `program(common, words of a key, starts)` is compiled, and its spare lanes start from NaN, or
    for a chain −1. It gives a path and some notes for each lane, and counts for each gap. The notes
    come back as rows × samples, and of the counts the largest.
    """
    (device,), num_samples = followed(None, (key, common)) or (None,), shape[1]
    total, seeds, rows = (
        len(starts) * num_samples,
        Seeds.of(key),
        np.arange(len(starts), dtype="i4"),
    )
    with on_platform_of(device and [device]), naming_exhausted_memory():
        slots = lanes() if on_cpu() or total >= WIDE else max(lanes() // SMALL_BLOCK, 1)
        line = Line(len(starts), num_samples, min(FEW, slots) if total <= FEW else slots, 1)
        output = output_for(*shape, starts.dtype, (device,))
        run = bound(program, common, device, line.num_blocks > 4)
        parts: list[Any] = [None] * line.num_blocks
        count = counter("paths", total)

        def draw_block(block: int, _: Any) -> None:
            own = (block * line.slots + np.arange(line.slots)) // num_samples
            first = starts[np.minimum(own, len(starts) - 1)]
            first[own >= len(starts)] = np.nan if starts.dtype.kind == "f" else -1
            paths, *notes = run(seeds.words(block), first)
            output.write(paths, line, block, rows)
            parts[block] = to_host(notes)
            count(line.slots)

        spread(draw_block, line.num_blocks)
        notes, counts = zip(*parts, strict=True)

        def by_row(*columns: np.ndarray) -> np.ndarray:
            return np.concatenate(columns)[:total].reshape(-1, num_samples, *columns[0].shape[1:])

        return output.finish(None), jax.tree.map(by_row, *notes), np.max(counts, axis=0)
