"""What the driver has learnt of each row, and the diagnostics that come of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.core.compiling import namespace
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch
from jaxbridge.engine.result import BridgeStats
from jaxbridge.engine.stage import Tally

# A row has not mixed if more than this share of its law may be left over from the chains' start.
_UNMIXED = 0.04


class Notes(NamedTuple):
    stage: Int[Array, " rows"]  # −1 while the row is open
    burn_in: Int[Array, " rows"]
    coarse: Bool[Array, " rows"]
    disputed: Bool[Array, " rows"]
    tally: Tally
    stopped: Bool[Array, ""]
    given_up: Int[Array, " rows"] | None = None  # samples after a failure, if devices share the row

    @classmethod
    def blank(cls, problem: Batch) -> "Notes":
        xp, valid = namespace(problem.rows.duration), problem.rows.valid
        stage = xp.where(valid, -1, 0).astype(np.int32)
        flags = xp.zeros_like(valid), xp.zeros_like(valid)
        return cls(stage, xp.zeros_like(stage), *flags, Tally.of(problem), xp.array(False))


def first_status(problem: Batch) -> Int[Array, " rows"]:
    """The status of each row's draws until they are made."""
    xp = namespace(problem.rows.duration)
    return xp.where(problem.rows.valid, Status.ABANDONED.value, problem.row_status).astype(np.int32)


def summarise(
    problem: Batch, status: Any, notes: Notes, names: tuple[str, ...]
) -> tuple[Float[Array, "*batch times"], Int[Array, "*batch samples"], BridgeStats]:
    """The fields of `Bridges` after its paths."""
    tally, shape, xp = notes.tally, problem.batch_shape, namespace(status)
    left_over = xp.where(tally.weight > 0, tally.stuck / tally.weight, 0)
    left_over = xp.where(notes.disputed, 1, left_over)
    mixed = left_over <= _UNMIXED
    # Unmixed draws are worth as many exact ones as have the same mean square error.
    effective = xp.where(mixed, tally.effective, 1 / (1 / tally.effective + left_over**2))
    stats = BridgeStats(
        acceptance_rate=(tally.accepted / xp.maximum(tally.proposed, 1)).reshape(shape),
        effective_sample_size=effective.reshape(shape),
        mixed=mixed.reshape(shape),
        burn_in=notes.burn_in.reshape(shape),
        step_too_coarse=notes.coarse.reshape(shape),
        _stage=xp.maximum(notes.stage, 0).reshape(shape),
        _stage_names=names,
        substeps=problem.substeps,
    )
    fractions = np.linspace(0, 1, problem.num_steps + 1, dtype=problem.dtype)
    times = (problem.rows.duration[:, None] * fractions[None]).reshape(*shape, -1)
    return times, status.reshape(*shape, -1), stats
