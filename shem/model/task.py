"""The Task: what the hardware is asked to do, and how it is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxtyping import Array

from shem.model.draws import Draw

Loss = Callable[[Any, dict[str, Array], Any], Array]


@dataclass(frozen=True)
class Task:
    """`sample(draw)` gives one sample's input `u`, and `loss(y, p, u)` scores the output `y` with one number.

    Where the loss has no useful gradient, training follows the `surrogate` in its place, or reads the output at the
    earlier time `train_readout`. A `penalty` is added while designs are trained and chosen, but not to the test loss.

    With `trials`, a sample is one chip that is run many times, with fresh noise: `trials(u)` gives the system's input
    for each run along a first axis, and `y` has that axis too.

    Where samples reuse the items of a data set, `item(draw)` gives the number of the sample's item, so that standard
    errors allow for the reuse. It gets the same draws as `sample`. Items picked by `draw.index` are found without it.

        task = shem.Task(lambda y, p, u: (y - u) ** 2, sample=lambda draw: draw.uniform(low=0.5, high=1))
    """

    loss: Loss
    sample: Callable[[Draw], Any] | None = None
    surrogate: Loss | None = None
    train_readout: float | None = None
    penalty: Loss | None = None
    trials: Callable[[Any], Any] | None = None
    item: Callable[[Draw], Any] | None = None
