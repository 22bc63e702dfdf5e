"""One simulation's parameters and input, from its design, its row and its random numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from shem.engines.base import Occasion, Rows
from shem.errors import ShemError
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.model.draws import Draw
from shem.model.parameters.fabrication import Situation
from shem.model.parameters.named import Parameters
from shem.model.task import Task

# They set the random numbers and the `draw.index` of a trim's measurement apart from those of the chip's use.
_TRIMMING_KEY, _TRIMMING_INDEX = np.uint32(0x7F4A7C15), 1_000_000_007


class Conditions(NamedTuple):
    """What can change between calls without compiling again."""

    key: Any
    first: Any  # is added to each sample's position to give its `draw.index`
    mismatch: Any  # deviations by source, or None
    age: Any
    noise: Any = None  # the strength of each term
    coloured: Any = None  # and that of the `noises`, or None
    controls: Any = None  # of the stepping engine, or None

    @classmethod
    def of(cls, parameters: Parameters, occasion: Occasion, mismatched: bool) -> "Conditions":
        """Without noise."""
        flaws = occasion.flaws
        mismatch = parameters.strengths(flaws.mismatch or 0, flaws.sources) if mismatched else None
        return cls(
            occasion.key, np.int32(occasion.first % 2**31), mismatch, np.float64(flaws.age) if parameters.ages else None
        )


@dataclass(frozen=True)
class ChipBuilder:
    """One `row`, whose fields are single numbers."""

    parameters: Parameters
    task: Task
    conditions: Conditions
    row: Rows
    split: str

    @property
    def draw(self) -> Draw:
        """For what is built into the chip."""
        return Draw(self.conditions.key, self.row.sample, self.split, first=self.conditions.first)

    @property
    def draw_in_use(self) -> Draw:
        """For its input and noise."""
        trimming, (key, first) = self.row.trimming, self.conditions[:2]
        if trimming is not None:
            key = jnp.where(trimming, key ^ _TRIMMING_KEY, key)
            first = jnp.where(trimming, first + _TRIMMING_INDEX, first)
        return Draw(key, self.row.sample, self.split, first=first)

    def _replaced(self) -> dict[str, tuple[Array, Array]]:
        corners, found = list(self.task.corners.values()), {}
        for key in dict.fromkeys(key for values in corners for key in values):
            try:
                table = np.stack(np.broadcast_arrays(*(np.asarray(values.get(key, 0.0), float) for values in corners)))
            except ValueError:
                raise ShemError(f"The corners give '{key}' values of different shapes.") from None
            named, place = np.array([key in values for values in corners]), self.row.corner
            found[key] = (jnp.asarray(named)[place], jnp.asarray(table)[place])
        return found

    def values(self, design: Any, nudges: Mapping[str, Any] | None = None) -> dict[str, Array]:
        """Its parameters."""
        age = 0.0 if self.conditions.age is None else self.conditions.age
        if self.row.trimming is not None:  # a chip is trimmed once, when it is new
            age = jnp.where(self.row.trimming, 0.0, age)
        situation = Situation(age, self._replaced(), self.row.codes or {}, nudges or {})
        return self.parameters.fabricate(
            design, self.conditions.mismatch, self.draw.fork("mismatch"), with_safe_derivatives, situation
        )

    def input(self) -> PyTree:
        sample = self.task.sample
        return None if sample is None else jax.tree.map(jnp.asarray, sample(self.draw_in_use.fork("input")))

    def change(self, design: Any, name: str) -> dict[str, Array]:
        """The slope of each parameter in the one of this name, from which it may be derived."""
        slopes = jax.jvp(lambda nudge: self.values(design, {name: nudge}), (jnp.zeros(()),), (jnp.ones(()),))[1]
        return {key: slope for key, slope in slopes.items() if slope.dtype != jax.dtypes.float0}
