"""From a design and random numbers to the values on one chip."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from shem.errors import ShemError
from shem.model.aliases import Parameter
from shem.model.draws import Draw
from shem.model.parameters.devices import Trim
from shem.model.parameters.nodes import Derived, Mismatch, Node, Nonideality, nominal_chain
from shem.model.parameters.trainables import Element, Trainable

# For each mismatch its device and common deviations, and for each defect a factor.
Strengths = Mapping[str, PyTree]


@dataclass(frozen=True)
class Situation:
    """What a chip's values depend on, beside its design and its random numbers. The keys name parameters.

    Each of `replaced` says whether a corner replaces that nominal value, and by what. `nudges` are added to values as
    they are built.
    """

    age: Array | float = 0.0
    replaced: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    codes: Mapping[str, PyTree] = field(default_factory=dict)  # of the trims
    nudges: Mapping[str, PyTree] = field(default_factory=dict)


@dataclass
class Builder:
    """The builder of one chip's values, which computes each node once. `Parameters.fabricate` explains the fields."""

    declared: Mapping[str, Parameter]
    names: Mapping[int, str]  # by the `id` of a node
    design: Mapping[str, ArrayLike]
    strengths: Strengths | None
    draw: Draw
    call: Callable[..., Array]
    situation: Situation

    def __post_init__(self) -> None:
        self._done: dict[Hashable, Array] = {}
        self._replaced = {self._nominal_identity(key): each for key, each in self.situation.replaced.items()}
        self._nudges = {_identity(self.declared[key], key): each for key, each in self.situation.nudges.items()}

    def _nominal_identity(self, key: str) -> Hashable:
        *wrappers, nominal = nominal_chain(self.declared[key])
        return _identity(nominal, id(wrappers[-1]) if wrappers else key)

    def value(self, node: Parameter, holder: Hashable = None) -> Array:
        identity = _identity(node, holder)
        if identity not in self._done:
            value = self._compute(node)
            if identity in self._replaced:
                chosen, other = self._replaced[identity]
                if not _fits(other.shape, value.shape):
                    raise ShemError(f"A corner gives the shape {other.shape} to a value of the shape {value.shape}.")
                value = jnp.where(chosen, jnp.broadcast_to(other, value.shape), value)
            self._done[identity] = value + self._nudges[identity] if identity in self._nudges else value
        return self._done[identity]

    def _compute(self, node: Parameter) -> Array:
        if isinstance(node, Trainable):
            return jnp.asarray(self.design[self.names[id(node)]], float)
        if isinstance(node, Element):
            return self.value(node.trainable).ravel()[node.position]
        if isinstance(node, Derived):
            return jnp.asarray(self.call(node.function, *map(self.value, node.arguments)))
        if isinstance(node, Trim):
            return jnp.asarray(self.situation.codes.get(self.names[id(node)], node.untrimmed), float)
        if not isinstance(node, Nonideality):
            return jnp.asarray(node, float)
        name, nominal = self.names[id(node)], self.value(node.value, id(node))
        strength = None if self.strengths is None else self.strengths[name]
        if isinstance(node, Mismatch):
            return self._mismatched(node, name, nominal, strength)
        return node.apply(nominal, strength, self.draw.fork(f"defect {name}"), self.situation.age)

    def _mismatched(self, node: Mismatch, name: str, nominal: Array, strength: tuple[Array, Array] | None) -> Array:
        shape = (*nominal.shape, *node.copies)

        def for_each_copy(array: ArrayLike) -> Array:
            return jnp.broadcast_to(array, nominal.shape).reshape(nominal.shape + (1,) * len(node.copies))

        value = jnp.broadcast_to(for_each_copy(nominal), shape)
        if strength is None:
            return value
        std, common = strength
        if node.area is not None:
            std = std / jnp.sqrt(self.value(node.area))
        error = for_each_copy(std) * self.draw.fork(f"device {name}").normal(shape)
        if node.common.any():
            error += for_each_copy(common) * self.draw.fork(f"group {node.group}").normal()
        if node.kind == "absolute":
            return value + error
        return value * (jnp.exp(error) if node.kind == "lognormal" else 1 + error)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) <= len(whole) and all(a in (1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False))


def _identity(node: Parameter, holder: Hashable) -> Hashable:
    """A node is itself wherever it stands. A plain number is told from an equal one by what holds it."""
    return id(node) if isinstance(node, Node | np.ndarray) else (id(node), holder)
