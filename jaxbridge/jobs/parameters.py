"""A model from its name and the values that a command line or a config gives."""

import ast
import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxbridge.jobs.config import suggestion
from jaxbridge.jobs.registry import find_model
from jaxbridge.models.chain import MarkovChain


def parse_value(text: str) -> Any:
    """A number, a list such as `0,1` or `[[1, 0], [0, 1]]`, or else the text itself."""
    try:
        return json.loads(json.dumps(ast.literal_eval(text.strip())))
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return {"true": True, "false": False}.get(text, text)


def parse_pairs(flag: str, pairs: list[str] | None) -> dict[str, Any] | None:
    """The values of a repeated flag NAME=VALUE."""
    table: dict[str, Any] = {}
    for pair in pairs or ():
        name, _, text = (part.strip() for part in pair.partition("="))
        if not (name and text):
            raise ValueError(f"Write {flag} as NAME=VALUE, not {pair!r}.")
        if name in table:
            raise ValueError(f"{flag} gives {name} twice.")
        table[name] = parse_value(text)
    return table or None


def model_class_of(name: str, folder: Path, point_shape: tuple[int, ...] = ()) -> Any:
    """The class of any family, for states of this shape."""
    return MarkovChain if name.lower() == "chain" else find_model(name, folder)


def _as_argument(name: str, value: Any) -> Any:
    if not isinstance(value, list) or name == "states":
        return value
    try:
        return np.array(value, float)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must be numbers in rows of one length, not {value!r}.") from None


def build_model(model_class: Any, params: dict[str, Any], table: str) -> Any:
    """`table` is what the config calls the parameters."""
    names = [field.name for field in dataclasses.fields(model_class) if field.init]
    try:
        return model_class(**{name: _as_argument(name, value) for name, value in params.items()})
    except TypeError as error:
        unknown = [name for name in params if name not in names]
        if not unknown and "missing" not in str(error).lower():
            raise ValueError(f"{model_class.__name__} cannot take {params}: {error}") from None
        hint = f" {suggestion(unknown[0], names)}" if unknown else ""
        raise ValueError(
            f"{table} must give {', '.join(names)}, not {', '.join(params) or 'nothing'}.{hint}"
        ) from None
