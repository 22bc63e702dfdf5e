"""A design in JSON: one object of names and values."""

import numpy as np

from shem.errors import ShemError
from shem.files.numbers import parse_number
from shem.files.structured import parse_json


def parse_design(data: bytes, name: str) -> dict[str, np.ndarray]:
    design = parse_json(data, name)
    if not isinstance(design, dict):
        raise ShemError(f'{name} must hold one object of names and values, such as {{"z": -0.5, "C": [1e-9, 2e-9]}}.')
    return {key.strip(): _array(value, f"{name}: {key}") for key, value in design.items()}


def _array(value: object, where: str) -> np.ndarray:
    if not isinstance(value, list):
        return np.array(parse_number(value, where))
    items = [_array(item, f"{where}[{index}]") for index, item in enumerate(value)]
    for index, item in enumerate(items):
        if item.shape != items[0].shape:
            raise ShemError(
                f"{where} is ragged: item {index} has shape {item.shape}, but item 0 has shape {items[0].shape}. "
                "Give every row the same length."
            )
    return np.array(items, dtype=np.float64)
