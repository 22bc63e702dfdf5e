"""Build typed settings from plain config values, naming the key of any that does not fit."""

import dataclasses
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from shem.errors import ShemError, suggest
from shem.files.numbers import parse_number
from shem.files.text import shorten

Settings = TypeVar("Settings")

_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", dict: "a section of keys"}


def build(kind: type[Settings], values: object, section: str = "") -> Settings:
    """Return the dataclass `kind`. Keys that are left out keep their defaults, so an older run's config still loads."""
    if not isinstance(values, Mapping):
        raise ShemError(f"{section} must be a section of keys, but it is {shorten(values)}.")
    hints, prefix = typing.get_type_hints(kind), f"{section}." if section else ""
    for key in values.keys() - hints.keys():
        raise ShemError(f"'{prefix}{key}' is no config key. {suggest(f'{prefix}{key}', (prefix + h for h in hints))}")
    return kind(**{key: _convert(hints[key], value, f"{prefix}{key}") for key, value in values.items()})


def flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of a nested config, with its dotted key."""
    for key, value in tree.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]


def _convert(hint: Any, value: Any, key: str) -> Any:
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        return build(hint, value, key)
    if typing.get_origin(hint) is list:
        items = value if isinstance(value, list) else [] if value is None else [value]
        return [_convert(typing.get_args(hint)[0], item, key) for item in items]
    allowed = typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)
    if any(value in typing.get_args(each) for each in allowed if typing.get_origin(each) is typing.Literal):
        return value
    if float in allowed and type(value) in (int, float, str):
        return parse_number(value, key)
    if type(value) in allowed:
        return value
    if int in allowed and isinstance(value, float) and value.is_integer():
        return int(value)
    if str in allowed and type(value) in (int, float):
        return str(value)
    wanted = " or ".join(_WORDS.get(each, "auto" if typing.get_args(each) else "null") for each in allowed)
    raise ShemError(f"{key} must be {wanted}, but it is {'null' if value is None else shorten(value)}.")
