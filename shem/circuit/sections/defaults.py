"""The config values that a circuit file suggests for its own run. Does not load JAX."""

from dataclasses import replace

from shem.circuit.entry import Entry
from shem.engines.solver import METHODS

SECTION = "defaults"

_KEYS = {"solver": ("name", "steps"), "train": ("steps", "batch_size", "validation_samples"), "test": ("samples",)}


def split_defaults(root: Entry) -> tuple[Entry, dict[str, int | str]]:
    """The file without its defaults, and those by their config keys."""
    if not isinstance(root.value, dict) or SECTION not in root.value:
        return root, {}
    found: dict[str, int | str] = {}
    for section, entry in root.fields()[SECTION].fields(_KEYS).items():
        for key, value in entry.fields(_KEYS[section], ("name",) if section == "solver" else ()).items():
            found[f"{section}.{key}"] = value.word(*METHODS) if key == "name" else _count(value)
    return replace(root, value={key: value for key, value in root.value.items() if key != SECTION}), found


def _count(entry: Entry) -> int:
    number = entry.number()
    if number < 0 or not number.is_integer():
        raise entry.error(f"must be a whole number, but it is {number:g}.")
    return int(number)
