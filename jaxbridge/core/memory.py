"""The limits on this process's memory: the machine's, a container's, a scheduler's, a shell's."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
# By the file system of control groups: where it is usually mounted, and the file with the limit.
_VERSIONS = {
    "cgroup": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
    "cgroup2": ("/sys/fs/cgroup", "memory.max"),
}


def _text(path: str | PurePosixPath) -> str:
    try:
        return (_ROOT / str(path).lstrip("/")).read_text(errors="replace")
    except OSError:
        return ""


def _own_groups() -> Iterator[tuple[str, PurePosixPath]]:
    """The folders that may be this process's control group, each with its file system."""
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", _text("/proc/self/mountinfo"), re.MULTILINE
    )
    mounts += [("/", usual, kind) for kind, (usual, _) in _VERSIONS.items()]
    lines = re.findall(r"^\d+:(.*?):(.*)$", _text("/proc/self/cgroup"), re.MULTILINE)
    for controllers, group in [*lines, ("", "/")]:
        if controllers and "memory" not in controllers.split(","):
            continue
        for top, mount, kind in mounts:  # a container mounts only the part below `top`
            if (kind == "cgroup") == bool(controllers) and PurePosixPath(group).is_relative_to(top):
                yield kind, mount / PurePosixPath(group).relative_to(top)


def memory_limits() -> list[int]:
    """In bytes. The least of them holds, and there may be none."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # not on every system
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform == "linux":
        import resource

        limits += [resource.getrlimit(own)[0] for own in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for kind, group in _own_groups():
        # Slurm limits the job, and puts each task in a group several levels below it.
        words = [_text(folder / _VERSIONS[kind][1]).strip() for folder in (group, *group.parents)]
        # Version 1 also tells of limits on groups that are above the mount.
        words += re.findall(r"hierarchical_memory_limit (\d+)", _text(group / "memory.stat"))
        limits += [int(word) for word in words if word.isdecimal()]  # "max" is none
    return [limit for limit in limits if limit > 0]
