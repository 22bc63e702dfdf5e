"""From a design and random numbers to the values on one chip."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.errors import ShemError
from shem.model.draws import Draw
from shem.model.parameters.devices import Stuck, Trim
from shem.model.parameters.nodes import Derived, Flaw, Mismatch, Node, Parameter, nominal_chain
from shem.model.parameters.trainables import Element, Trainable


@dataclass(frozen=True)
class Situation:
    """What a chip's values depend on, beside its design and its random numbers. The keys name parameters.

    Each of `replaced` says whether a corner replaces that nominal value, and by what. `nudges` are added to values as
    they are built.
    """

    age: Any = 0.0
    replaced: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    codes: Mapping[str, Any] = field(default_factory=dict)  # of the trims
    nudges: Mapping[str, Any] = field(default_factory=dict)


class Builder:
    """Builds one chip. Each node is computed once."""

    def __init__(
        self,
        declared: Mapping[str, Parameter],
        names: Mapping[int, str],
        design: Mapping[str, Any],
        strengths: Mapping[str, Any] | None,
        draw: Draw,
        call: Callable,
        situation: Situation,
    ) -> None:
        self._declared, self._names, self._design, self._strengths = declared, names, design, strengths
        self._draw, self._call, self._situation = draw, call, situation
        self._done: dict[Hashable, Array] = {}
        self._replaced = {self._nominal_place(key): each for key, each in situation.replaced.items()}
        self._nudges = {_place(declared[key], key): each for key, each in situation.nudges.items()}

    def _nominal_place(self, key: str) -> Hashable:
        chain = [self._declared[key], *nominal_chain(self._declared[key])]
        return _place(chain[-1], key if len(chain) == 1 else id(chain[-2]))

    def declared(self, key: str) -> Array:
        return self._value(self._declared[key], key)

    def _value(self, node: Parameter, holder: Hashable = None) -> Array:
        place = _place(node, holder)
        if place not in self._done:
            value = self._compute(node)
            if place in self._replaced:
                chosen, other = self._replaced[place]
                if not _fits(jnp.shape(other), value.shape):
                    raise ShemError(
                        f"A corner gives the shape {jnp.shape(other)} to a value of the shape {value.shape}."
                    )
                value = jnp.where(chosen, jnp.broadcast_to(other, value.shape), value)
            self._done[place] = value + self._nudges[place] if place in self._nudges else value
        return self._done[place]

    def _compute(self, node: Parameter) -> Array:
        if isinstance(node, Trainable):
            return jnp.asarray(self._design[self._names[id(node)]], float)
        if isinstance(node, Element):
            return self._value(node.trainable).ravel()[node.position]
        if isinstance(node, Derived):
            return jnp.asarray(self._call(node.function, *map(self._value, node.arguments)))
        if isinstance(node, Trim):
            return jnp.asarray(self._situation.codes.get(self._names[id(node)], node.untrimmed), float)
        if not isinstance(node, Flaw):
            return jnp.asarray(node, float)
        name, nominal = self._names[id(node)], self._value(node.value, id(node))
        strength = None if self._strengths is None else self._strengths[name]
        if isinstance(node, Mismatch):
            return self._mismatched(node, name, nominal, strength)
        if isinstance(node, Stuck):
            return node.apply(nominal, strength, self._draw.fork(f"defect {name}"))
        return node.apply(nominal, strength, self._draw.fork(f"defect {name}"), self._situation.age)

    def _mismatched(self, node: Mismatch, name: str, nominal: Array, strength: Any) -> Array:
        shape = (*nominal.shape, *node.copies)

        def for_each_copy(array: Any) -> Array:
            return jnp.broadcast_to(array, nominal.shape).reshape(nominal.shape + (1,) * len(node.copies))

        value = jnp.broadcast_to(for_each_copy(nominal), shape)
        if strength is None:
            return value
        std, common = strength
        if node.area is not None:
            std = std / jnp.sqrt(self._value(node.area))
        error = for_each_copy(std) * self._draw.fork(f"device {name}").normal(shape)
        if node.common.any():
            error += for_each_copy(common) * self._draw.fork(f"group {node.group}").normal()
        if node.kind == "absolute":
            return value + error
        return value * (jnp.exp(error) if node.kind == "lognormal" else 1 + error)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(shape) <= len(whole) and all(a in (1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False))


def _place(node: Parameter, holder: Hashable) -> Hashable:
    """A node is itself wherever it stands. A plain number is told from an equal one by what holds it."""
    return id(node) if isinstance(node, Node | np.ndarray) else (id(node), holder)
