"""The types of a graph's nodes and edges, and the elements made from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from shem.errors import ShemError, check_choice, suggest
from shem.model.parameters.named import Derived, Mismatch, Parameter, mismatch
from shem.model.parameters.trainables import AnalogTrainable, DiscreteTrainable, Element, Trainable

RESERVED = ("x", "dx", "initial", "initial_dx", "switch", "name")


@dataclass(frozen=True)
class Input:
    """One number of a sample's input: `u[name][index]`."""

    name: str
    index: int | tuple[int, ...] = ()


@dataclass(frozen=True)
class Attribute:
    """A value of each element: its `type` (float, int or bool), its `bounds`, and a `default` for those that give none.

    `mismatch` flaws whatever value an element is given: a relative deviation, or the arguments of `mismatch`.
    """

    type: Any = float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    default: Parameter | Input | None = None
    mismatch: float | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("An attribute's type", self.type, (float, int, bool))
        if len(self.bounds) != 2 or not self.bounds[0] <= self.bounds[1]:
            raise ShemError(f"An attribute's bounds must be (low, high), but they are {self.bounds}.")

    def admit(self, value: Parameter | Input, what: str) -> Parameter | Input:
        """`value` with this attribute's mismatch, if every nominal value that it can take is legal."""
        nominal = value
        while isinstance(nominal, Mismatch) and not nominal.copies:
            nominal = nominal.value
        if isinstance(nominal, Input):
            if self.mismatch is not None:
                raise ShemError(f"{what} has mismatch, so it cannot be an Input. Put the mismatch on a gain.")
            return value
        if not isinstance(nominal, Derived):
            self._check(nominal, what)
        if self.mismatch is None:
            return value
        return (
            mismatch(value, **self.mismatch) if isinstance(self.mismatch, Mapping) else mismatch(value, self.mismatch)
        )

    def _check(self, nominal: Any, what: str) -> None:
        trainable, position = (nominal.trainable, nominal.position) if isinstance(nominal, Element) else (nominal, 0)
        if isinstance(nominal, Trainable) and nominal.shape:
            raise ShemError(f"{what} takes one number, not an array. Give each element its own, as in weights[3].")
        if isinstance(trainable, AnalogTrainable):
            reach, whole = (trainable.low.flat[position], trainable.high.flat[position]), False
        elif isinstance(trainable, DiscreteTrainable):
            reach, whole = tuple(trainable.levels[[0, -1]]), not (trainable.levels % 1).any()
        elif (
            isinstance(nominal, Real | np.bool_ | np.ndarray)
            and np.asarray(nominal).ndim == 0
            and math.isfinite(nominal)
        ):
            reach, whole = (float(nominal), float(nominal)), float(nominal).is_integer()
        else:
            raise ShemError(f"{what} must be one finite number, a trainable or an Input, but it is {nominal!r}.")
        low, high = (0, 1) if self.type is bool else self.bounds
        if self.type is not float and not whole:
            raise ShemError(f"{what} has the type {self.type.__name__}, so it takes only whole numbers.")
        if reach[0] < low or reach[1] > high:
            raise ShemError(
                f"{what} must stay within [{low:g}, {high:g}], but it reaches [{reach[0]:g}, {reach[1]:g}]."
            )


class ElementType:
    def __init__(self, name: str, attributes: Mapping[str, Attribute] | None, parent: Any) -> None:
        if not name.isidentifier():
            raise ShemError(f"A type's name must be an identifier, but it is {name!r}.")
        if parent is not None and type(parent) is not type(self):
            raise ShemError(f"The parent of {name} must be a {type(self).__name__}.")
        self.name = name
        self.lineage: tuple[ElementType, ...] = (self, *(parent.lineage if parent else ()))
        self.attributes: dict[str, Attribute] = {**(parent.attributes if parent else {}), **(attributes or {})}
        for key, attribute in self.attributes.items():
            if key in RESERVED or not isinstance(attribute, Attribute):
                raise ShemError(f"{name}.{key} must be an Attribute(…), and not one of {', '.join(RESERVED)}.")

    def __repr__(self) -> str:
        return self.name

    def admit(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """A checked value for every attribute."""
        for key in given.keys() - self.attributes.keys():
            raise ShemError(f"{self} has no attribute '{key}'. {suggest(key, self.attributes)}")
        values = {}
        for key, attribute in self.attributes.items():
            value = given.get(key, attribute.default)
            if value is None:
                raise ShemError(f"{self}.{key} needs a value, since it has no default.")
            values[key] = attribute.admit(value, f"{self}.{key}")
        return values


class NodeType(ElementType):
    """A node `reduce`s its contributions by "sum" or "product". The result is the derivative of its value of this
    `order`, 1 or 2; or for order 0, a node without state, the value itself. A type inherits what it leaves out.
    """

    def __init__(
        self,
        name: str,
        attributes: Mapping[str, Attribute] | None = None,
        *,
        order: int | None = None,
        reduce: str | None = None,
        parent: "NodeType | None" = None,
    ) -> None:
        super().__init__(name, attributes, parent)
        self.order: int = order if order is not None else parent.order if parent else 1
        self.reduce: str = reduce or (parent.reduce if parent else "sum")
        check_choice(f"The order of {name}", self.order, (0, 1, 2))
        check_choice(f"The reduction of {name}", self.reduce, ("sum", "product"))


class EdgeType(ElementType):
    """A kind of connection. It has its parent's attributes and rules, unless it gives its own."""

    def __init__(
        self, name: str, attributes: Mapping[str, Attribute] | None = None, *, parent: "EdgeType | None" = None
    ) -> None:
        super().__init__(name, attributes, parent)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    type: NodeType
    name: str
    values: dict[str, Any]  # the attributes, and the initial values

    def __repr__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False, repr=False)
class Edge:
    type: EdgeType
    source: Node
    target: Node
    values: dict[str, Any]  # the attributes, and the switch

    def __repr__(self) -> str:
        return f"the {self.type} edge from {self.source} to {self.target}"
