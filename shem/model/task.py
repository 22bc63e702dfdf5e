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

    Training follows the `surrogate` in place of a loss that has no useful gradient. With `trials`, a sample is one
    chip that is run many times, with fresh noise: every array in `u` has a first axis over the trials, the system sees
    one row of each, and `y` has that first axis too.
    """

    loss: Loss
    sample: Callable[[Draw], Any] | None = None
    surrogate: Loss | None = None
    trials: bool = False
