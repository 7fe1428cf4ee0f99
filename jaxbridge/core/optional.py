"""Libraries that only some calls need. They are slow to import, and images for GPUs lack some."""

import importlib
from typing import Any


class MissingLibraryError(ModuleNotFoundError):
    """A call needs a library that is not installed."""


def require(purpose: str, *modules: str) -> Any:
    """Imports the modules and returns the first. Call it before the work that would be lost."""
    found, missing = [], dict[str, ImportError]()
    for module in modules:
        try:
            found.append(importlib.import_module(module))
        except ImportError as error:
            missing[module.partition(".")[0].replace("_", "-")] = error
    if missing:
        cause = next(iter(missing.values()))
        raise MissingLibraryError(
            f"{purpose} needs {', '.join(missing)} ({cause}). Run: pip install {' '.join(missing)}",
            name=cause.name,
        ) from cause
    return found[0]
