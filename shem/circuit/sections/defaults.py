"""The config values that `auto` stands for, and those that a circuit file suggests instead. Does not load JAX."""

from dataclasses import replace

from shem.circuit.entry import Entry
from shem.engines.solver import METHODS

SECTION = "defaults"
LEARNING_RATE = 0.05
SIZES = {"train.steps": 200, "train.batch_size": 128, "train.validation_samples": 1024, "test.samples": 4096}
# A chip takes ngspice milliseconds, and equations microseconds.
NETLIST_SIZES = {"train.steps": 120, "train.batch_size": 24, "train.validation_samples": 256, "test.samples": 1024}

_KEYS = {"solver": ("name", "steps"), "train": ("steps", "batch_size", "validation_samples"), "test": ("samples",)}


def split_defaults(root: Entry) -> tuple[Entry, dict[str, int | str]]:
    """Return the file without its defaults, and those by their config keys."""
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
