"""The same chips at every corner: trim them, simulate them, and hold them to the specs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from shem.engines.base import Results, Rows, rows_at_corners, untrimmed
from shem.errors import ShemError, suggest
from shem.measures.measure import Spec
from shem.model.parameters.devices import Trim
from shem.model.parameters.named import Parameters
from shem.model.task import LOSS, Task
from shem.model.values import as_numbers

Run = Callable[[Rows], Results]

MAX_CORNERS = 1024
_ROWS_AT_ONCE = 2**20


@dataclass(frozen=True)
class CornerResults:
    """Each array is [corners, samples], with one corner where the task names none. `Results` explains them."""

    losses: np.ndarray
    status: np.ndarray
    measures: dict[str, np.ndarray]
    surrogates: dict[str, np.ndarray]
    corners: tuple[str, ...]
    specs: Mapping[str, Spec]
    codes: dict[str, np.ndarray]  # [samples]

    @classmethod
    def of(cls, results: Results, task: Task, rows: Rows) -> "CornerResults":
        """From the results for `rows_at_corners`."""
        count = max(1, len(task.corners))

        def by_corner(values: np.ndarray) -> np.ndarray:
            return np.where(np.isfinite(values), values.astype(np.float64), np.nan).reshape(count, -1)

        return cls(
            by_corner(results.loss),
            results.status.reshape(count, -1),
            {name: by_corner(results.measures[name]) for name in task.reported},
            {name: by_corner(values) for name, values in results.surrogates.items()},
            tuple(task.corners),
            task.specs,
            {name: codes.reshape(count, -1)[0] for name, codes in (rows.codes or {}).items()},
        )

    @property
    def guides(self) -> dict[str, np.ndarray]:
        """The `surrogates`, under their released name."""
        return self.surrogates

    def repeated(self, samples: int) -> "CornerResults":
        """Its one sample, that many times."""

        def each(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: array.repeat(samples, -1) for name, array in arrays.items()}

        losses, status = self.losses.repeat(samples, -1), self.status.repeat(samples, -1)
        return CornerResults(
            losses, status, each(self.measures), each(self.surrogates), self.corners, self.specs, each(self.codes)
        )

    def values(self, name: str) -> np.ndarray:
        """Of a measure, or of the loss."""
        if name != LOSS and name not in self.measures:
            raise ShemError(f"'{name}' is no measure. {suggest(name, self.measures)}")
        return self.losses if name == LOSS else self.measures[name]

    def place(self, corner: str) -> int:
        if corner not in self.corners:
            raise ShemError(f"'{corner}' is no corner. {suggest(corner, self.corners)}")
        return self.corners.index(corner)

    def passed(self, spec: str | None = None, corner: str | None = None) -> np.ndarray:
        """Whether each chip meets that spec at that corner; by default all specs, and at all corners."""
        if spec is not None and spec not in self.specs:
            raise ShemError(f"'{spec}' has no spec. {suggest(spec, self.specs)}")
        met = self.status == 0
        for name in self.specs if spec is None else [spec]:
            met = met & self.specs[name].is_met(self.values(name))
        return met.all(0) if corner is None else met[self.place(corner)]


def check_corners_and_trims(parameters: Parameters, task: Task) -> None:
    if len(task.corners) > MAX_CORNERS:
        raise ShemError(f"There are {len(task.corners):,} corners, past the limit of {MAX_CORNERS:,}.")
    for corner, values in task.corners.items():
        for key, value in values.items():
            parameters.check_replaceable(key, f"The corner '{corner}'")
            as_numbers(value, f"'{key}' at the corner '{corner}'")
    for name, trim in parameters.trims.items():
        if trim.by not in task.measures:
            raise ShemError(
                f"'{name}' is trimmed by '{trim.by}', which is no measure. {suggest(trim.by, task.measures)}"
            )


def trimmed(run: Run, index: np.ndarray, task: Task, trims: Mapping[str, Trim]) -> dict[str, np.ndarray]:
    """The level that each chip takes for each trim. One that can be measured at no level stays untrimmed."""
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


def simulate_at_corners(run: Run, index: np.ndarray, task: Task, trims: Mapping[str, Trim]) -> CornerResults:
    rows = rows_at_corners(index, task, trimmed(run, index, task, trims))
    return CornerResults.of(run(rows), task, rows)
