"""Adds a family's cases: each verb, in each of its forms, on a small and a large input."""

import functools
import inspect

from surveying import commands, verbs
from surveying.case import add

SMALL_COUNT = 1000  # of draws; the small number of rows is the family's own
FORMS = {
    "simulate": ["grad"],
    "sample_bridges": ["jit", "command"],
    "impute": ["jit", "command"],
    "log_likelihood": ["grad"],
    "fit": ["command"],
    "em_step": ["jit"],
    "residuals": ["jit"],
}


def work(kind, verb, size, setting, **options):
    """The size is that of the draws if the verb takes a `count`, and else that of the data."""
    if "count" in inspect.signature(verb).parameters:
        return verb(kind(setting), size or SMALL_COUNT, **options)
    return verb(kind(setting, size) if size else kind(setting), **options)


def small(kind, verb, **options):
    return lambda setting: work(kind, verb, None, setting, **options)


def large(kind, verb, size, **options):
    return lambda setting: work(kind, verb, setting.large(size), setting, **options)


def fixed(kind, verb, size, **options):
    return functools.partial(work, kind, verb, size, **options)


def add_verb(name, kind, verb, size, **options):
    add(f"{name}/small", small(kind, verb, **options))
    add(f"{name}/large", large(kind, verb, size, **options))


def add_family(name, kind, forms=None, **sizes):
    """`sizes` has the large input of each verb, and `forms` those that differ from `FORMS`."""
    for verb, size in sizes.items():
        for form in ["plain", *(FORMS | (forms or {})).get(verb, [])]:
            function = getattr(commands if form == "command" else verbs, verb)
            add_verb(f"{name}/{verb}/{form}", kind, function, size, form=form)
