"""The Task: what the hardware is asked to do, and how it is scored."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from shem.errors import ShemError, check_range, suggest
from shem.measures.measure import Measure, Spec
from shem.model.aliases import Loss, Sample, Trials
from shem.model.values import check_name

LOSS = "loss"  # the name under which a spec limits the loss


@dataclass(frozen=True, eq=False)
class Task:
    """`sample(draw)` gives one sample's input `u`, and `loss(y, p, u)` scores the output `y` with one number.

    Where the loss has no useful gradient, training follows the `surrogate` in its place, or reads the output at the
    earlier time `train_readout`. A `penalty` is added while designs are trained and chosen, but not to the test loss.
    With `trials`, a sample is one chip that is run many times, with fresh noise: `trials(u)` gives the system's input
    for each run along a first axis, and `y` has that axis too.

    Where samples reuse the items of a data set, `item(draw)` gives the number of the sample's item, so that standard
    errors allow for the reuse. It gets the same draws as `sample`. Items picked by `draw.index` are found without it.
    A stored run's test has a whole multiple of `test_rows` samples.

    - `measures` are further numbers for each sample: each a `Measure`, or a function of (y, p, u). Each joins `p` for
      later measures and the loss. One whose name begins with "_" is not reported.
    - `specs` limit measures, by their names. With specs the loss may be None: it is then 1 for a chip that fails.
    - Every chip is simulated at each of the `corners`, which replace the fixed values of parameters.

        task = shem.Task(lambda y, p, u: (y - u) ** 2, sample=lambda draw: draw.uniform(low=0.5, high=1))
    """

    loss: Loss | None = None
    sample: Sample | None = None
    surrogate: Loss | None = None
    train_readout: float | None = None
    penalty: Loss | None = None
    trials: Trials | None = None
    item: Sample | None = None
    measures: Mapping[str, Measure | Loss] = field(default_factory=dict)
    specs: Mapping[str, Spec] = field(default_factory=dict)
    corners: Mapping[str, Mapping[str, ArrayLike]] = field(default_factory=dict)
    test_rows: int | None = None

    def __post_init__(self) -> None:
        if self.test_rows is not None:
            check_range("test_rows", self.test_rows, 1)
        for name in (*self.measures, *self.corners):
            check_name("The name of a measure or a corner", name)
        for name, measure in self.measures.items():
            self._check_measure(name, measure)
        for name, spec in self.specs.items():
            if not isinstance(spec, Spec):
                raise ShemError(f"The spec of '{name}' must be a shem.Spec(min, max), but it is {spec!r}.")
            if name not in self.measures and (name != LOSS or self.loss is None):
                raise ShemError(f"A spec limits '{name}', which is no measure. {suggest(name, self.measures)}")

    def _check_measure(self, name: str, measure: object) -> None:
        if name == LOSS:
            raise ShemError(f"A measure cannot be called '{LOSS}'. Rename it.")
        if not isinstance(measure, Measure) and not callable(measure):
            raise ShemError(f"The measure '{name}' must be a shem.Measure, or a function of (y, p, u).")
        if isinstance(measure, Measure) and (self.trials is not None or self.train_readout is not None):
            raise ShemError(
                f"The measure '{name}' follows one whole run, so it cannot be used with trials or train_readout. "
                "Compute it from the output, as a function of (y, p, u)."
            )

    @property
    def reported(self) -> list[str]:
        """The measures that are stored and shown."""
        return [name for name in self.measures if not name.startswith("_") or name in self.specs]
