"""The state of a long run, saved so that the run can go on from there.

The file is a NumPy `.npz` archive with no pickles. Its entry `header` is JSON: the `format`, the
`job` that owns it, and the `state`, in which each array is `{"array": name of its entry}`.
"""

import functools
import json
import logging
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbridge.core.checkpoint_migration import from_format_1
from jaxbridge.core.files import replacing

CHECKPOINT_FORMAT = 2
_LEAST_PAUSE = 2.0  # seconds between two saves
_WORK_PER_SAVE = 20  # times as long as the last save took


class UnfitCheckpointError(ValueError):
    """The saved state has another shape than this run's, as after a change of method."""


def _load(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        raise ValueError(f"{path} is damaged. Delete it to start the run afresh.") from None
    if header["format"] > CHECKPOINT_FORMAT:
        raise ValueError(f"{path} is of format {header['format']}. Upgrade jaxbridge to read it.")
    return header, arrays


def read_owner(path: Path) -> dict[str, Any]:
    return _load(path)[0]["job"]


class Checkpoint:
    """Holds one state: a dict of arrays, numbers and lists of them. With no path it holds none."""

    def __init__(self, path: Path | None = None, owner: dict[str, Any] | None = None) -> None:
        self._path, self._owner, self._next_save = path, owner, 0.0

    @functools.cached_property
    def saved(self) -> dict[str, Any] | None:
        """What an earlier run left."""
        if self._path is None or not self._path.exists():
            return None
        header, arrays = _load(self._path)
        logging.getLogger("jaxbridge").warning("Resuming from %s.", self._path)
        state = json.loads(
            json.dumps(header["state"]),
            object_hook=lambda item: arrays[item["array"]] if "array" in item else item,
        )
        return state if header["format"] == CHECKPOINT_FORMAT else from_format_1(state)

    def save(self, state: Callable[[], dict[str, Any]]) -> None:
        """Asks for the state and saves it, unless the last save was too recent to be worth it."""
        if self._path is None or (began := time.monotonic()) < self._next_save:
            return
        arrays: dict[str, Any] = {}

        def set_aside(array: Any) -> dict[str, str]:
            arrays[name := str(len(arrays))] = np.asarray(array)
            return {"array": name}

        header = {"format": CHECKPOINT_FORMAT, "job": self._owner, "state": state()}
        text = json.dumps(header, default=set_aside)
        with replacing(self._path) as scratch:
            np.savez(scratch, header=text, **arrays)
        now = time.monotonic()
        self._next_save = now + max(_LEAST_PAUSE, _WORK_PER_SAVE * (now - began))


NO_CHECKPOINT = Checkpoint()


def with_arrays(template: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """The saved arrays, if they have the names and the shapes of those in `template`."""
    shapes = [{name: np.shape(array) for name, array in own.items()} for own in (template, saved)]
    if shapes[0] != shapes[1]:
        raise UnfitCheckpointError("The checkpoint holds arrays of other shapes than this run's.")
    return {name: jnp.asarray(array) for name, array in saved.items()}
