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
    """What the hardware is asked to do, and how it is scored.

    The functions describe one sample, in `jax.numpy`. `y` is the system's output, `p` the chip's parameters, and `u`
    the input.

    Args:
        loss: A function of (y, p, u) that gives one number; lower is better. With specs it may be None, and is then 1
            for a chip that fails.
        sample: A function of a `Draw` that gives `u`: an array, or a dictionary of arrays.
        surrogate: A function like the loss, which training follows where the loss has no useful gradient.
        train_readout: An earlier time in seconds, at which training reads the output.
        penalty: A function like the loss. It is added while designs are trained and chosen, but not in the test.
        trials: A function of `u` that gives the system's input for many runs of one chip, along a first axis. Each
            run has fresh noise, and `y` has that axis too.
        item: Where samples reuse the items of a data set, a function of the same `Draw` that gives the item's number,
            so that standard errors allow for the reuse. Items picked by `draw.index` are found without it.
        measures: Further numbers for each sample, by name: each a `Measure`, or a function of (y, p, u). Each joins
            `p` for later measures and the loss. One whose name begins with "_" is not reported.
        specs: A `Spec` for some of the measures, by their names.
        corners: By each corner's name, the values that replace fixed parameters. Every chip is simulated at each.
        test_rows: A stored run's test has a whole multiple of this many samples.

    Example:
        An amplifier of gain 0.9 has a relative error of 0.1 for any input.

        >>> import shem
        >>> system = shem.System({"gain": 0.9}, lambda t, x, p, u: p["gain"] * u, 0.0, readout=1.0)
        >>> task = shem.Task(lambda y, p, u: abs(y / u - 1), sample=lambda draw: draw.uniform(low=0.5, high=1))
        >>> print(round(shem.MonteCarlo(system, task, shem.Solver("euler", steps=1)).test({}, 16).loss, 3))
        0.1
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
