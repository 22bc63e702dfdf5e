"""The same chips at every corner: trim them, simulate them, and hold them to the specs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from shem.engines.base import Results, Rows, rows_at_corners
from shem.errors import ShemError, suggest
from shem.measures.measure import Spec
from shem.model.parameters.devices import Trim
from shem.model.parameters.named import Parameters
from shem.model.task import LOSS, Task
from shem.model.values import as_numbers
from shem.montecarlo.trims import Simulate, choose_codes

MAX_CORNERS = 1024


@dataclass(frozen=True)
class CornerResults:
    """The results of the same chips at every corner, which a score has as its `sheet`.

    Attributes:
        losses: [corners, samples], with one corner where the task names none. NaN where a simulation failed.
        status: [corners, samples]; 0 where a simulation succeeded.
        measures: [corners, samples] by name, in the measure's own unit. NaN where it is missing.
        surrogates: The loss and each measure with a spec, as training sees them: where one is missing, perhaps a value
            that says how far it is from occurring.
        corners: Their names.
        specs: By the name of their measure.
        codes: [samples] for each trim: the level that each chip took.
        cautions: [corners, samples] for some measures: flags for what they noticed, such as instability.
    """

    losses: np.ndarray
    status: np.ndarray
    measures: dict[str, np.ndarray]
    surrogates: dict[str, np.ndarray]
    corners: tuple[str, ...]
    specs: Mapping[str, Spec]
    codes: dict[str, np.ndarray]
    cautions: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, results: Results, task: Task, rows: Rows) -> "CornerResults":
        """Arrange the results of `rows_at_corners`."""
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
            {name: flags.reshape(count, -1) for name, flags in results.cautions.items()},
        )

    @property
    def guides(self) -> dict[str, np.ndarray]:
        """The `surrogates`, under their released name."""
        return self.surrogates

    def repeated(self, samples: int) -> "CornerResults":
        """Return its one sample, that many times."""
        return self._of_samples(np.zeros(samples, int))

    def _of_samples(self, index: np.ndarray) -> "CornerResults":
        """Return the samples at these positions."""

        def each(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: array[..., index] for name, array in arrays.items()}

        losses, status = self.losses[:, index], self.status[:, index]
        measures, surrogates, codes, cautions = map(each, (self.measures, self.surrogates, self.codes, self.cautions))
        return CornerResults(losses, status, measures, surrogates, self.corners, self.specs, codes, cautions)

    def values(self, name: str) -> np.ndarray:
        """Return the [corners, samples] of the measure of this `name`, or of "loss"."""
        if name != LOSS and name not in self.measures:
            raise ShemError(f"'{name}' is no measure. {suggest(name, self.measures)}")
        return self.losses if name == LOSS else self.measures[name]

    def place(self, corner: str) -> int:
        """Return the position of a `corner` on the first axis."""
        if corner not in self.corners:
            raise ShemError(f"'{corner}' is no corner. {suggest(corner, self.corners)}")
        return self.corners.index(corner)

    def passed(self, spec: str | None = None, corner: str | None = None) -> np.ndarray:
        """Return whether each chip meets that `spec` at that `corner`; by default all specs, and at all corners."""
        if spec is not None and spec not in self.specs:
            raise ShemError(f"'{spec}' has no spec. {suggest(spec, self.specs)}")
        met = self.status == 0
        for name in self.specs if spec is None else [spec]:
            met = met & self.specs[name].is_met(self.values(name))
        return met.all(0) if corner is None else met[self.place(corner)]


def check_corners_and_trims(parameters: Parameters, task: Task) -> None:
    """Refuse a corner that sets what it cannot, and a trim by an unknown measure."""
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


def simulate_at_corners(run: Simulate, index: np.ndarray, task: Task, trims: Mapping[str, Trim]) -> CornerResults:
    """Trim the chips with these numbers, and simulate each at every corner."""
    rows = rows_at_corners(index, task, choose_codes(run, index, task, trims))
    return CornerResults.of(run(rows), task, rows)
