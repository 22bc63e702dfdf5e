"""Which design a training run returns."""

import math
from collections.abc import Callable
from typing import NamedTuple

from shem.model.parameters.space import Raw, Space
from shem.train.settings import Training
from shem.train.state import Start
from shem.train.validation import MISSED, Validation

_FIRST_STRIDE, _STRIDES = 0.01, 6  # in the normalised parameters


class Candidate(NamedTuple):
    """One of a start's designs, and its validation loss."""

    start: Start
    raw: Raw
    loss: float

    @property
    def is_last(self) -> bool:
        return self.raw is self.start.raw


class Selection:
    def __init__(self, validate: Validation, space: Space, training: Training) -> None:
        self._validate, self._space, self._training = validate, space, training

    def candidate(self, start: Start) -> Candidate:
        """The design that a start would return now."""
        last = Candidate(start, start.raw, self._validate(self._space.decode(start.raw), start.best_loss))
        return Candidate(start, start.best_raw, start.best_loss) if start.best_loss < last.loss else last

    def better_half(self, starts: list[Start]) -> list[Start]:
        ranked = sorted(starts, key=lambda start: self.candidate(start).loss)
        return sorted(ranked[: math.ceil(len(starts) / 2)], key=lambda start: start.number)

    def winner(self, starts: list[Start]) -> Candidate:
        training, decode = self._training, self._space.decode
        if not starts[0].losses or (len(starts) == 1 and not training.validates):
            return Candidate(starts[0], starts[0].raw, math.inf)
        best = min(map(self.candidate, starts), key=lambda candidate: candidate.loss)
        # The last design has seen far more samples than the validation has, so it wins a tie.
        in_doubt = training.select == "auto" and training.objective != "yield" and not best.is_last
        if in_doubt and self._validate.is_tie(decode(best.raw), decode(best.start.raw)):
            return best._replace(raw=best.start.raw)
        return best

    def at_target(self, best: Candidate, rising_at: Callable[[Raw], Raw]) -> Raw:
        """Training ends a little to one side of the target yield. This spends what is left, or pays it back.

        `best` meets the target, and `rising_at` gives the direction in which the loss rises.
        """
        space, (start, raw, loss) = self._space, best
        if best.is_last or self._validate(space.decode(start.raw)) < MISSED:
            direction, missed_at = {name: -part for name, part in rising_at(raw).items()}, math.inf
        else:
            direction, missed_at = {name: start.raw[name] - raw[name] for name in raw}, 1.0
        reached = 0.0
        for _ in range(_STRIDES):
            tried = (reached + missed_at) / 2 if missed_at < math.inf else max(2 * reached, _FIRST_STRIDE)
            found = self._validate(space.decode(space.moved(raw, direction, tried)), loss)
            if found < loss:
                reached, loss = tried, found
            else:
                missed_at = tried
        return space.moved(raw, direction, reached)
