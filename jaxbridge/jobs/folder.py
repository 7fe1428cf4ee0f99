"""Whose results an output folder holds. Each file that a job may resume from names that job."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbridge.core.checkpoint import read_owner
from jaxbridge.core.files import make_folder
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.jobs.config import CONFIG_FORMAT, Job

STORE, FIT, CHECKPOINT = "paths.zarr", "fit.json", "checkpoint.npz"
_LIBRARIES = ("jaxbridge", "jax", "jaxlib", "equinox", "numpy", "zarr")
_DRAWS_DEPEND_ON = ("jaxbridge", "jax", "jaxlib", "platform")
_NOT_PART_OF_A_JOB = ("out", "keep_going")
_REMEDY = "Nothing was changed. Choose another --out, or delete that folder."

Identity = dict[str, Any]
"""The `config` of a job, `digests` of its data and its model's file, and library `versions`.

Those are the versions that began the job. Any others that went on with it are `continued_with`.
"""


def _plain(value: Any) -> Any:
    """Without what is unset, so that a key added in a later version changes no identity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return json.loads(json.dumps(value, default=str))


def _data_digest(data: Any) -> str:
    """Of what was read, so that a file may be moved, or saved in another way."""
    digest = hashlib.sha256(json.dumps(data.states).encode())
    if isinstance(data, TransitionCounts):
        arrays = [data.counts, data.dt]
    else:
        arrays = [data.times, data.values, data.start_rows]
        if names := sorted(data.covariates):  # data with none keep the digest that jobs have stored
            digest.update(json.dumps(names).encode())
            arrays += [data.covariates[name] for name in names]
        arrays += [] if data.entries is None else [data.entries]
    for array in arrays:
        digest.update(np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    """Of what is installed. A fit needs no Zarr, and jaxbridge may be run from a checkout."""
    versions = {}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"platform": jax.default_backend()}


def identify(job: Job, folder: Path, data: Any = None) -> Identity:
    """The identity of a job, given the data that it has read. A model's file is in `folder`."""
    settings = dataclasses.asdict(job)
    config = {key: value for key, value in settings.items() if key not in _NOT_PART_OF_A_JOB}
    digests = {} if data is None else {"data": _data_digest(data)}
    file, _, name = job.model.rpartition(":")
    if not file:
        config["model"] = name.lower()
    elif (folder / file).is_file():  # if not, the search for the model will say so
        digests["model"] = hashlib.sha256((folder / file).read_bytes() + name.encode()).hexdigest()
    return {
        "config": _plain({"format": CONFIG_FORMAT, "job": job.kind} | config),
        "digests": digests,
        "versions": _versions(),
    }


def _essence(identity: Identity) -> dict[str, Any]:
    """The settings, with a digest in place of each that only says where to find something."""
    settings = {key: value for key, value in identity["config"].items() if key != "format"}
    return settings | identity["digests"]


def _covariates(identity: Identity) -> list[str]:
    return sorted(map(str, identity["config"].get("data", {}).get("covariates", ())))


def check_same_job(owner: Identity, identity: Identity, path: Path) -> None:
    before, now = _essence(owner), _essence(identity)
    for key in before | now:
        if before.get(key) != now.get(key):
            change = f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
            if key in owner["digests"] and key in identity["digests"]:
                change = f"the {key} changed"
            if key == "data" and (names := _covariates(owner)) != _covariates(identity):
                change = f"the covariates were {names} and are now {_covariates(identity)}"
            raise ValueError(f"{path} belongs to a different job: {change}. {_REMEDY}")


def continued(owner: Identity, identity: Identity, path: Path) -> Identity:
    """The versions to record on going on with `owner`'s work. Tells the user if they are new."""
    record: Identity = {key: owner[key] for key in ("versions", "continued_with") if key in owner}
    first, now = owner["versions"], identity["versions"]
    if not (changed := [name for name in _DRAWS_DEPEND_ON if first.get(name) != now.get(name)]):
        return record
    logging.getLogger("jaxbridge").warning(
        "%s was begun with %s, and goes on with %s. What is left has the same law, but may not be "
        "the same draws as in an unbroken run.",
        path,
        *(", ".join(f"{name} {own.get(name)}" for name in changed) for own in (first, now)),
    )
    later = owner.get("continued_with", [])
    return record | {"continued_with": later if now in later else [*later, now]}


def owner_of(path: Path) -> Identity:
    try:
        if path.name == CHECKPOINT:
            owner = read_owner(path)
        elif path.name == STORE:
            owner = json.loads((path / "zarr.json").read_bytes())["attributes"]
        else:
            owner = json.loads(path.read_bytes())["job"]
        later = {"continued_with": owner["continued_with"]} if "continued_with" in owner else {}
        return {key: owner[key] for key in ("config", "digests", "versions")} | later
    except (
        FileNotFoundError,
        NotADirectoryError,
        KeyError,
        TypeError,
        json.JSONDecodeError,
        UnicodeDecodeError,
    ):
        raise ValueError(
            f"{path} is in the way, and does not say what made it. {_REMEDY}"
        ) from None


def owners_in(folder: Path | None) -> list[tuple[Path, Identity]]:
    paths = [folder / name for name in (STORE, CHECKPOINT, FIT)] if folder else []
    return [(path, owner_of(path)) for path in paths if path.exists()]


def check_folder(folder: Path, identity: Identity) -> None:
    """Raises, and changes nothing, if the folder holds the work of another job."""
    for path, owner in owners_in(folder):
        check_same_job(owner, identity, path)


def prepare_folder(folder: Path) -> None:
    """Finds out before the work, not after it, that its results cannot be saved."""
    try:
        make_folder(folder)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
