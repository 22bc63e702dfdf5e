"""Trimming: each chip is measured at every level of each trim, at the first corner, and keeps the best."""

from collections.abc import Callable, Mapping

import numpy as np

from shem.engines.base import Results, Rows, untrimmed
from shem.model.parameters.devices import Trim
from shem.model.task import Task

Simulate = Callable[[Rows], Results]

_ROWS_AT_ONCE = 2**20


def choose_codes(run: Simulate, index: np.ndarray, task: Task, trims: Mapping[str, Trim]) -> dict[str, np.ndarray]:
    """Return each chip's level of each trim. A chip that can be measured at no level stays untrimmed."""
    codes = untrimmed(trims, len(index))
    for name, trim in trims.items():
        levels, block = trim.levels, _ROWS_AT_ONCE // len(trim.levels)
        for first in range(0, len(index), block):
            part = slice(first, first + block)
            samples = index[part].astype(np.int32).repeat(len(levels))
            tried = {key: each[part].repeat(len(levels)) for key, each in codes.items()}
            tried[name] = np.resize(levels, len(samples))
            corner = np.zeros_like(samples) if task.corners else None
            found = run(Rows(samples, corner, tried, np.ones(len(samples), bool))).measures[trim.by]
            found = np.where(np.isfinite(found), found, np.inf).reshape(-1, len(levels))
            codes[name][part] = np.where(np.isfinite(found).any(1), levels[found.argmin(1)], trim.untrimmed)
    return codes
