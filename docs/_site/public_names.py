"""The directives of the API reference, which follow each module's `__all__`."""

import dataclasses
import enum
import functools
import importlib
import inspect
import re
from typing import get_args, get_origin, get_overloads

from sphinx.util.docutils import SphinxDirective

MODULES = ("jaxbridge", "jaxbridge.models", "jaxbridge.jump")
# These only make a class fit the shared machinery.
INTERNAL = {"auxiliary", "candidate", "corrected_family", "family", "obstacles"}
INTERNAL |= {"stages", "statistic", "witnesses", "cite", "describe", "locate", "show"}


def exported(module_name):
    module = importlib.import_module(module_name)
    return {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}


@functools.cache
def public():
    return [thing for module in MODULES for thing in exported(module).values()]


def is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("jaxbridge.")


def function_of(member):
    """The function behind a method or a property, or None."""
    for attribute in ("fget", "func", "__func__"):
        member = getattr(member, attribute, member)
    return member if callable(member) and not inspect.isclass(member) else None


def members(kind):
    """Documented methods and properties, with those inherited from classes that are not public."""
    found = {}
    for base in kind.__mro__:
        if not is_ours(base) or (base is not kind and base in public()):
            break
        for name, member in vars(base).items():
            function = function_of(member)
            is_wanted = function and (function.__doc__ or name == "ok")
            if is_wanted and not name.startswith("_") and name not in INTERNAL:
                found.setdefault(name, member)
    return found


def fields(kind):
    """The public fields of a dataclass or a named tuple, with their types."""
    if dataclasses.is_dataclass(kind):
        types = {field.name: field.type for field in dataclasses.fields(kind)}
    else:
        types = {name: kind.__annotations__.get(name) for name in getattr(kind, "_fields", ())}
    return {name: hint for name, hint in types.items() if not name.startswith("_")}


def classes_in(hint):
    origin = get_origin(hint) or hint
    return [origin] * is_ours(origin) + [c for a in get_args(hint) for c in classes_in(a)]


def returned_by(thing):
    functions = map(function_of, members(thing).values()) if is_ours(thing) else [thing]
    functions = [inspect.unwrap(function) for function in functions]
    forms = [form for f in functions if inspect.isfunction(f) for form in (f, *get_overloads(f))]
    hints = [inspect.signature(form).return_annotation for form in forms]
    return [kind for hint in hints for kind in classes_in(hint)]


@functools.cache
def results():
    """The classes that public calls return, and those of their `stats`."""
    found, queue = [], [kind for thing in public() for kind in returned_by(thing)]
    queue += [kind for kind in public() if is_ours(kind) and "status" in fields(kind)]
    while queue:
        kind = queue.pop()
        if kind not in found:
            found.append(kind)
            queue += returned_by(kind) + classes_in(fields(kind).get("stats"))
    return sorted(found, key=lambda kind: kind.__name__)


def is_only_returned(kind):
    """Whether users read its fields, and never call it."""
    is_given = kind.__name__ in ("MarkovChain", "Observations", "TransitionCounts")
    return kind in results() and not is_given


def entry(name, thing):
    if not inspect.isclass(thing):
        return [f".. autofunction:: {name}", ""]
    directive = "autoexception" if issubclass(thing, Exception) else "autoclass"
    lines = [f".. {directive}:: {name}", ""]
    if issubclass(thing, enum.Enum):
        for code in thing:
            lines += [f"   - ``{code.name}`` ({code.value}): {code.message}"]
        return [*lines, ""]
    described = re.findall(r"^\s+(\w+):", thing.__doc__ or "", re.MULTILINE)
    for field in fields(thing) if is_only_returned(thing) else ():
        if field not in described:
            lines += [f"   .. autoattribute:: {field}", "      :no-value:", ""]
    for member, value in members(thing).items():
        is_property = isinstance(value, property | functools.cached_property)
        lines += [f"   .. auto{'property' if is_property else 'method'}:: {member}", ""]
    return lines


class Public(SphinxDirective):
    """`.. public:: MODULE functions` or `classes`."""

    required_arguments = 2

    def run(self):
        module, sort = self.arguments
        is_wanted = {"functions": inspect.isroutine, "classes": inspect.isclass}[sort]
        lines = [f".. currentmodule:: {module}", ""]
        for name, thing in exported(module).items():
            lines += entry(name, thing) if is_wanted(thing) else []
        return self.parse_text_to_nodes("\n".join(lines))


class Returned(SphinxDirective):
    """The results whose classes are in no `__all__`."""

    def run(self):
        lines = []
        for kind in results():
            if kind not in public():
                lines += [f".. currentmodule:: {kind.__module__}", "", *entry(kind.__name__, kind)]
        return self.parse_text_to_nodes("\n".join(lines))


class Shown(str):
    __repr__ = str.__str__


def signature(app, what, name, thing, options, text, returns):
    """Without annotations and private fields, and with a sampler as a default shown by its name."""
    if what not in ("function", "method", "class"):
        return None
    if what == "class" and (issubclass(thing, enum.Enum) or is_only_returned(thing)):
        return "", None
    factories = {}
    if dataclasses.is_dataclass(thing):
        factories = {field.name: field.default_factory for field in dataclasses.fields(thing)}
    parameters = []
    for key, parameter in inspect.signature(thing).parameters.items():
        if key != "self" and not key.startswith("_"):
            default = parameter.default
            default = factories[key]() if repr(default) == "<factory>" else default
            if dataclasses.is_dataclass(default):
                default = Shown(f"{type(default).__name__}()")
            parameters.append(parameter.replace(default=default, annotation=parameter.empty))
    return str(inspect.Signature(parameters)), None


def docstring(app, what, name, thing, options, lines):
    """Drops private types and a named tuple's stock words. A bar is an absolute value."""
    kept = (line for line in lines if not line.startswith((":vartype", "Alias for field number")))
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in kept]


def setup(app):
    app.add_directive("public", Public)
    app.add_directive("returned", Returned)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", docstring, priority=600)  # after napoleon
