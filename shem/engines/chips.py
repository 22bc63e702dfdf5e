"""One simulation's parameters and input, from its design, its row and its random numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from shem.engines.base import Occasion, Rows, rows_at_corners, untrimmed
from shem.errors import ShemError
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.model.draws import Draw, give_normals, named_draws
from shem.model.parameters.fabrication import Situation
from shem.model.parameters.named import Design, Parameters
from shem.model.task import Task

# They set the random numbers and the `draw.index` of a trim's measurement apart from those of the chip's use.
_TRIMMING_KEY, _TRIMMING_INDEX = np.uint32(0x7F4A7C15), 1_000_000_007


class Conditions(NamedTuple):
    """An occasion as the arguments of a compiled program: all that can change without compiling again."""

    key: np.ndarray
    first: np.int32  # is added to each sample's position to give its `draw.index`
    mismatch: Mapping[str, PyTree] | None  # deviations by source, or None
    age: np.float64 | None
    normals: Mapping[str, np.ndarray] | None = None
    noise: PyTree = None  # the strength of each term
    coloured: np.float64 | None = None  # and that of the coloured noises
    controls: PyTree = None  # of the adaptive loop, if that runs

    @classmethod
    def of(cls, parameters: Parameters, occasion: Occasion, mismatched: bool) -> "Conditions":
        """Return the conditions of an occasion, without its noise."""
        flaws = occasion.flaws
        mismatch = parameters.strengths(flaws.mismatch or 0, flaws.sources) if mismatched else None
        age = np.float64(flaws.age) if parameters.ages else None
        return cls(occasion.key, np.int32(occasion.first % 2**31), mismatch, age, occasion.normals)


@dataclass(frozen=True)
class ChipBuilder:
    """Builds the chip of one `row`, whose fields are single numbers."""

    parameters: Parameters
    task: Task
    conditions: Conditions
    row: Rows
    split: str

    @cached_property
    def draw(self) -> Draw:
        """The source of what is built into the chip."""
        draw = Draw(self.conditions.key, self.row.sample, self.split, first=self.conditions.first)
        return give_normals(
            draw, {name: jnp.asarray(each)[self.row.sample] for name, each in (self.conditions.normals or {}).items()}
        )

    @property
    def draw_in_use(self) -> Draw:
        """The source of its input and noise."""
        trimming, key, first = self.row.trimming, self.conditions.key, self.conditions.first
        if trimming is None:
            return self.draw
        own_key = jnp.where(trimming, key ^ _TRIMMING_KEY, key)
        own_first = jnp.where(trimming, first + _TRIMMING_INDEX, first)
        return Draw(own_key, self.row.sample, self.split, first=own_first)

    def _corner_values(self) -> dict[str, tuple[Array, Array]]:
        """Return, for each parameter that any corner sets, whether this row's corner does, and to what."""
        corners, found = list(self.task.corners.values()), {}
        for key in dict.fromkeys(key for values in corners for key in values):
            try:
                table = np.stack(np.broadcast_arrays(*(np.asarray(values.get(key, 0.0), float) for values in corners)))
            except ValueError:
                raise ShemError(f"The corners give '{key}' values of different shapes.") from None
            named, corner = np.array([key in values for values in corners]), self.row.corner
            found[key] = (jnp.asarray(named)[corner], jnp.asarray(table)[corner])
        return found

    def values(self, design: PyTree, nudges: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """Return its parameters. `nudges` are added to some of them as they are built."""
        age: Array | float = 0.0 if self.conditions.age is None else self.conditions.age
        if self.row.trimming is not None:  # a chip is trimmed once, when it is new
            age = jnp.where(self.row.trimming, 0.0, age)
        situation = Situation(age, self._corner_values(), self.row.codes or {}, nudges or {})
        return self.parameters.fabricate(
            design, self.conditions.mismatch, self.draw.fork("mismatch"), with_safe_derivatives, situation
        )

    def input(self) -> PyTree:
        """Return its input."""
        sample = self.task.sample
        return None if sample is None else jax.tree.map(jnp.asarray, sample(self.draw_in_use.fork("input")))

    def derivatives(self, design: PyTree, name: str) -> dict[str, Array]:
        """Return the derivative of each parameter with respect to the one of this name."""
        tangents = jax.jvp(lambda nudge: self.values(design, {name: nudge}), (jnp.zeros(()),), (jnp.ones(()),))[1]
        return {key: tangent for key, tangent in tangents.items() if tangent.dtype != jax.dtypes.float0}


def list_draws(parameters: Parameters, task: Task, design: Design, occasion: Occasion) -> dict[str, tuple[int, ...]]:
    """Return the name and shape of each draw that `occasion.normals` can replace.

    Those are the draws of a chip's parameters, and without trims those of its input too.
    """
    row = jax.tree.map(itemgetter(0), rows_at_corners(np.arange(1), task, untrimmed(parameters.trims, 1)))
    conditions = Conditions.of(parameters, occasion, occasion.flaws.mismatch is not None)
    chip = ChipBuilder(parameters, task, conditions, row, occasion.split)
    root = chip.draw
    jax.eval_shape(lambda: (chip.values(design), chip.input()))
    return named_draws(root)
