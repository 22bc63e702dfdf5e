"""The space of designs: where training starts, what is frozen, and the map between raw numbers and designs."""

import re
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem.errors import ShemError
from shem.model.draws import Draw, stream_key
from shem.model.parameters.named import Design
from shem.model.parameters.trainables import DiscreteTrainable, Trainable
from shem.model.values import check_known

Raw = dict[str, np.ndarray]

_TINY_MOVE = 1e-6


def shaped_design(trainables: Mapping[str, Trainable], design: Mapping[str, ArrayLike] | None) -> Design:
    """`design` as arrays, if its names and shapes are right."""
    check_known("The design", design or (), trainables, "trainable here")
    return {name: trainables[name].shaped(value, f"'{name}' in the design") for name, value in (design or {}).items()}


class Space:
    """`design` replaces the starting values that it names. `freeze` holds names, or elements such as "C[0]".

    Unless it `rounds`, training sees rounded trainables between their levels.
    """

    def __init__(
        self,
        trainables: Mapping[str, Trainable],
        design: Mapping[str, ArrayLike] | None = None,
        freeze: Sequence[str] = (),
        seed: int = 0,
        rounds: bool = True,
    ) -> None:
        self.trainables, self._seed, self._rounds = dict(trainables), seed, rounds
        given = shaped_design(trainables, design)
        self.raw = self._random(0)
        self.initial: Design = {}
        for name, trainable in trainables.items():
            value = trainable.checked(given[name], f"'{name}' in the design") if name in given else trainable.init
            if value is not None:
                self.raw[name] = trainable.encode(value)
            self.initial[name] = trainable.decode(self.raw[name]) if value is None else value
        self.frozen = {name: np.zeros(trainable.shape, bool) for name, trainable in trainables.items()}
        for entry in freeze:
            self._freeze(entry)
        self.free = {name: ~trainable.spread(self.frozen[name]) for name, trainable in trainables.items()}

    def _freeze(self, entry: str) -> None:
        match = None if entry in self.frozen else re.fullmatch(r"(.+?)((?:\[ *-?\d+ *(?:, *-?\d+ *)*\])+)", entry)
        name = match[1] if match else entry
        check_known("train.freeze", [name], self.frozen, "trainable")
        try:
            self.frozen[name][tuple(map(int, re.findall(r"-?\d+", match[2] if match else "")))] = True
        except (IndexError, OverflowError):
            shape = self.frozen[name].shape
            raise ShemError(f"train.freeze names {entry}, but '{name}' has the shape {shape}.") from None

    def _random(self, number: int) -> Raw:
        generator = np.random.default_rng(stream_key(self._seed, "start", number))
        return {name: trainable.random(generator) for name, trainable in self.trainables.items()}

    def start(self, number: int) -> Raw:
        """Start 0 is the starting design. The others are random, apart from what is frozen."""
        drawn = self._random(number) if number else self.raw
        return {name: np.where(self.free[name], drawn[name], self.raw[name]) for name in self.raw}

    def moved(self, raw: Raw, direction: Raw, length: float) -> Raw:
        """As far as the bounds allow."""
        return {name: self.trainables[name].project(raw[name] + length * direction[name]) for name in raw}

    def blocked(self, raw: Raw) -> Raw:
        """1 for each raw number that can rise no further, -1 for one that can fall no further, and otherwise 0."""
        moved = self.moved(raw, raw, _TINY_MOVE)
        return {name: np.sign(value + _TINY_MOVE * value - moved[name]) for name, value in raw.items()}

    def decode(self, raw: Raw) -> Design:
        """The hard design. An element that has not moved keeps its starting value to the last digit."""
        design = {}
        for name, trainable in self.trainables.items():
            value = trainable.decode(raw[name])
            design[name] = np.where(value == trainable.decode(self.raw[name]), self.initial[name], value)
        return design

    def decode_each(self, raws: Raw) -> Design:
        """A hard design for each row of `raws`."""
        return {
            name: np.where(self.frozen[name], self.initial[name], trainable.decode(raws[name]))
            for name, trainable in self.trainables.items()
        }

    def relax(self, raw: Mapping[str, Array], draw: Draw, temperature: Array, straight_through: bool) -> dict:
        """The differentiable design that one training sample sees."""
        design = {}
        for name, trainable in self.trainables.items():
            if not self._rounds and isinstance(trainable, DiscreteTrainable) and not trainable.has_logits:
                value = jnp.interp(raw[name], np.linspace(-1, 1, len(trainable.levels)), trainable.levels)
            else:
                value = trainable.relax(raw[name], draw.fork(name), temperature, straight_through)
            if self.frozen[name].any():
                value = jnp.where(self.frozen[name], self.initial[name], value)
            design[name] = self.initial[name] if self.frozen[name].all() else value
        return jax.tree.map(jnp.asarray, design)
