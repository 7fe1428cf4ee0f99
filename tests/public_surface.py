"""What programs may rely on: documented names, arguments, flags and config keys, one to a line.

After a release, `python tests/public_surface.py > tests/released/surface.txt` adds its new ones.
"""

import dataclasses
import enum
import importlib
import inspect
import re
import runpy
from pathlib import Path

import typer

from jaxbridge.cli.main import app
from jaxbridge.jobs import config, registry, samplers


def _arguments(name, function):
    """A line for each way in which an argument may be passed or left out."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name.startswith("_") or argument.name in ("self", "cls"):
            continue
        yield f"{name}({argument.name})"
        if argument.kind == argument.POSITIONAL_OR_KEYWORD:
            yield f"{name}({argument.name}) at {place}"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}) optional"


def _members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(cls) if f.name[0] != "_")
    for owner in cls.__mro__:
        for member in vars(owner) if owner.__module__.startswith("jaxbridge") else ():
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(cls, member, None)):
                    yield from _arguments(f"{name}.{member}", method)
    if not issubclass(cls, BaseException | enum.Enum):
        yield from _arguments(name, cls.__init__ if dataclasses.is_dataclass(cls) else cls)


def _python():
    for module in map(importlib.import_module, ("jaxbridge", "jaxbridge.models", "jaxbridge.jump")):
        for own in module.__all__:
            yield (name := f"{module.__name__}.{own}")
            if inspect.isclass(item := getattr(module, own)):
                yield from _members(name, item)
            elif callable(item):
                yield from _arguments(name, item)


def _command_line():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                yield f"command {name} {flag}"
                if not option.required:
                    yield f"command {name} {flag} optional"
    yield from (f"command --model {name}" for name in registry.MODELS)
    yield from (f"command --sampler {name}" for name in samplers.SAMPLERS)


def _configs():
    for table in ("FitJob", "SampleJob", "ImputeJob", "DataFile", "Simulation", "ChainSettings"):
        for field in dataclasses.fields(getattr(config, table)):
            yield f"config {table} {field.name}"
            if field.default is not dataclasses.MISSING:
                yield f"config {table} {field.name} optional"


def surface():
    return {*_python(), *_command_line(), *_configs()}


def documented(lines):
    """Those that the API reference or the manual shows. It needs the `docs` extra."""
    docs = Path(__file__).parents[1] / "docs"
    site = runpy.run_path(str(docs / "_site/public_names.py"))
    pages = (page for page in docs.glob("*.md") if page.stem != "architecture")
    named = set(re.findall(r"[.`](\w+)", " ".join(page.read_text() for page in pages)))
    kinds = {
        f"{module}.{name}": kind
        for module in site["MODULES"]
        for name, kind in site["exported"](module).items()
        if inspect.isclass(kind) and not issubclass(kind, enum.Enum)
    }

    def is_shown(line):
        name = re.match(r"[\w.]+", line)[0]
        if name in kinds:
            return line == name or not site["is_only_returned"](kinds[name])
        owner, _, member = name.rpartition(".")
        if owner not in kinds or member in site["fields"](kinds[owner]):
            return True
        is_listed = any(member in site["members"](base) for base in kinds[owner].__mro__)
        return is_listed or (member in named and member not in site["INTERNAL"])

    return filter(is_shown, lines)


if __name__ == "__main__":
    print(*sorted(documented(surface())), sep="\n")
