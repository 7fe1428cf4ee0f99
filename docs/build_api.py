"""Writes `api.md` from the docstrings: `python docs/build_api.py`."""

import dataclasses
import inspect
import re
from pathlib import Path

import jaxbridge as jb

PAGE = Path(__file__).with_name("api.md")
MODULES = {"jb": jb, "jb.models": jb.models, "jb.jump": jb.jump}
# These only make a sampler fit the shared machinery; architecture.md describes them.
INTERNAL = {"auxiliary", "candidate", "corrected_family", "family", "increment", "obstacles"}
INTERNAL |= {"stages", "statistic", "witnesses"}


def default_text(value):
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}()"
    return repr(value)


def signature(function):
    """Without annotations, whose text differs between versions of Python."""
    parts = []
    factories = {}
    if dataclasses.is_dataclass(function):
        factories = {field.name: field.default_factory for field in dataclasses.fields(function)}
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "self" or name.startswith("_"):
            continue
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        name = "**" * (parameter.kind == parameter.VAR_KEYWORD) + name
        default = parameter.default
        if repr(default) == "<factory>":
            default = factories[name]()
        parts.append(name if default is parameter.empty else f"{name}={default_text(default)}")
    return f"({', '.join(parts)})"


def prose(thing):
    """The docstring, with its sections of arguments as lists."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^(Args|Attributes):$", "", text, flags=re.MULTILINE)
    text = re.sub(r"^ {8}(?=\S)", "  ", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"\n{3,}", "\n\n", text)


def members(kind):
    """Methods and properties with a docstring, each under the first public class that has it."""
    public = {getattr(module, name) for module in MODULES.values() for name in module.__all__}
    found = {}
    for base in kind.__mro__:
        if base is not kind and (base in public or not base.__module__.startswith("jaxbridge")):
            break
        for name, member in vars(base).items():
            function = member.fget if isinstance(member, property) else member
            if name.startswith("_") or name in INTERNAL or not callable(function):
                continue
            if function.__doc__ and not inspect.isclass(function):
                call = "" if isinstance(member, property) else signature(function)
                summary = " ".join(prose(function).split())
                found.setdefault(name, f"- `.{name}{call}`: {summary}")
    return list(found.values())


def entry(name, thing):
    parts = [f"### `{name}`"]
    results = (jb.Bridges, jb.Paths, jb.JumpPaths, jb.Skeletons, jb.Fit, jb.Posterior)
    if thing is jb.Status:
        codes = (f"- `{status.name}` ({status.value}): {status.message}" for status in thing)
        return "\n\n".join([*parts, prose(thing), "\n".join(codes)])
    if thing in results:
        fields = (f"`{field.name}`" for field in dataclasses.fields(thing) if field.name[0] != "_")
        parts.append(f"Fields: {', '.join(fields)}.")
    elif not (inspect.isclass(thing) and issubclass(thing, Exception)):
        parts.append(f"`{name}{signature(thing)}`")
    parts.append(prose(thing))
    if inspect.isclass(thing):
        parts.append("\n".join(members(thing)))
    return "\n\n".join(part for part in parts if part)


def build():
    parts = ["# API reference", "Built from the docstrings by `python docs/build_api.py`."]
    for prefix, module in MODULES.items():
        things = {name: getattr(module, name) for name in module.__all__}
        for title, wanted in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
            chosen = sorted(name for name, thing in things.items() if wanted(thing))
            parts += [f"## {title} of `{prefix}`"] * bool(chosen)
            parts += [entry(f"{prefix}.{name}", things[name]) for name in chosen]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build(), encoding="utf-8")
