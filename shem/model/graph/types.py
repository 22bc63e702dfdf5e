"""The types of a graph's nodes and edges, and the elements made from them."""

import builtins
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from jaxtyping import Array

from shem.errors import ShemError, check_choice, suggest
from shem.model.aliases import Parameter
from shem.model.parameters.nodes import Derived, Mismatch, mismatch
from shem.model.parameters.trainables import AnalogTrainable, DiscreteTrainable, Element, Trainable
from shem.model.values import check_known

RESERVED = ("x", "dx", "initial", "initial_dx", "switch", "name")


@dataclass(frozen=True)
class Input:
    """One number of a sample's input, `u[name][index]`, as the value of an attribute in a graph.

    Args:
        name: Its key in the dictionary that the task's `sample` gives.
        index: Its position, if that entry is an array.

    Example:
        >>> import shem
        >>> Pixel = shem.NodeType("Pixel", {"level": shem.Attribute()}, order=0)
        >>> graph = shem.Graph(shem.Paradigm("sensor"))
        >>> [graph.node(Pixel, level=shem.Input("image", (0, column))) for column in range(2)]
        [Pixel#0, Pixel#1]
    """

    name: str
    index: int | tuple[int, ...] = ()


@dataclass(frozen=True)
class Attribute:
    """The declaration of one number that each node or edge of a type has.

    Args:
        type: float, int or bool.
        bounds: The least and the greatest nominal value. A trainable's bounds or levels must lie within them.
        default: The value of an element that is given none.
        mismatch: The mismatch of whatever value an element is given: a relative standard deviation, or a dictionary
            of the arguments of `shem.mismatch`.

    Example:
        >>> import shem
        >>> Cell = shem.NodeType("Cell", {"leak": shem.Attribute(float, (0, 10), default=2.0, mismatch=0.05)})
        >>> shem.Graph(shem.Paradigm("leaky")).node(Cell, leak=11)
        Traceback (most recent call last):
        shem.errors.ShemError: Cell.leak must stay within [0, 10], but it reaches [11, 11].
    """

    type: builtins.type = float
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
        if isinstance(self.mismatch, Mapping):
            return mismatch(value, **self.mismatch)
        return value if self.mismatch is None else mismatch(value, self.mismatch)

    def _check(self, nominal: Parameter, what: str) -> None:
        trainable, position = (nominal.trainable, nominal.position) if isinstance(nominal, Element) else (nominal, 0)
        if isinstance(nominal, Trainable) and nominal.shape:
            raise ShemError(f"{what} takes one number, not an array. Give each element its own, as in weights[3].")
        is_number = isinstance(nominal, Real | np.bool_ | np.ndarray) and np.asarray(nominal).ndim == 0
        if isinstance(trainable, AnalogTrainable):
            least, most, whole = trainable.low.flat[position], trainable.high.flat[position], False
        elif isinstance(trainable, DiscreteTrainable):
            least, most, whole = trainable.levels[0], trainable.levels[-1], not (trainable.levels % 1).any()
        elif is_number and math.isfinite(nominal):
            least, most, whole = float(nominal), float(nominal), float(nominal).is_integer()
        else:
            raise ShemError(f"{what} must be one finite number, a trainable or an Input, but it is {nominal!r}.")
        low, high = (0, 1) if self.type is bool else self.bounds
        if self.type is not float and not whole:
            raise ShemError(f"{what} has the type {self.type.__name__}, so it takes only whole numbers.")
        if least < low or most > high:
            raise ShemError(f"{what} must stay within [{low:g}, {high:g}], but it reaches [{least:g}, {most:g}].")


class ElementType:
    def __init__(
        self, name: str, attributes: Mapping[str, Attribute] | None = None, *, parent: Self | None = None
    ) -> None:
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

    def admit(self, given: Mapping[str, Parameter | Input]) -> dict[str, Parameter | Input]:
        """A checked value for every attribute."""
        check_known(f"An element of {self}", given, self.attributes, "attribute of that type")
        values = {}
        for key, attribute in self.attributes.items():
            value = given.get(key, attribute.default)
            if value is None:
                raise ShemError(f"{self}.{key} needs a value, since it has no default.")
            values[key] = attribute.admit(value, f"{self}.{key}")
        return values


class NodeType(ElementType):
    """A kind of node in a graph.

    Args:
        name: An identifier.
        attributes: The `Attribute`s of each such node, by name.
        order: The contributions to a node make the derivative of its value of this order: 1, the default, or 2. With
            0 the node has no state, and they make the value itself.
        reduce: How the contributions combine: "sum", the default, or "product".
        parent: A type whose attributes, order, reduction and rules it has, unless it gives its own.

    Example:
        >>> import shem
        >>> Tank = shem.NodeType("Tank", {"w": shem.Attribute()}, order=2)
        >>> Lossy = shem.NodeType("Lossy", {"Q": shem.Attribute(default=20.0)}, parent=Tank)
        >>> Lossy.order, list(Lossy.attributes)
        (2, ['w', 'Q'])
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
        super().__init__(name, attributes, parent=parent)
        self.order: int = order if order is not None else parent.order if parent else 1
        self.reduce: str = reduce or (parent.reduce if parent else "sum")
        check_choice(f"The order of {name}", self.order, (0, 1, 2))
        check_choice(f"The reduction of {name}", self.reduce, ("sum", "product"))


class EdgeType(ElementType):
    """A kind of connection in a graph.

    Args:
        name: An identifier.
        attributes: The `Attribute`s of each such edge, by name.
        parent: A type whose attributes and rules it has, unless it gives its own.

    Example:
        A part with mismatch, which can stand wherever the ideal one can:

        >>> import shem
        >>> Gm = shem.EdgeType("Gm", {"g": shem.Attribute(float, (0, 5))})
        >>> RealGm = shem.EdgeType("RealGm", {"g": shem.Attribute(float, (0, 5), mismatch=0.02)}, parent=Gm)
        >>> RealGm.lineage
        (RealGm, Gm)
    """


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    type: NodeType
    name: str
    values: dict[str, Parameter | Input]  # the attributes, and the initial values

    def __repr__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False, repr=False)
class Edge:
    type: EdgeType
    source: Node
    target: Node
    values: dict[str, Parameter | Input]  # the attributes, and the switch

    def __repr__(self) -> str:
        return f"the {self.type} edge from {self.source} to {self.target}"


class View:
    """What a rule sees of a group of elements. A value is computed only if the rule reads it."""

    def __init__(self, kind: ElementType, values: Mapping[str, Callable[[], Array]]) -> None:
        self.__kind, self.__values = kind, values

    def __getattr__(self, name: str) -> Array:
        if name in self.__values:
            return self.__values[name]()
        if name == "x" and isinstance(self.__kind, NodeType):
            raise ShemError(f"{self.__kind} has no state, so a contribution to it cannot read the value that it makes.")
        raise ShemError(f"A rule reads '{name}', which {self.__kind} does not have. {suggest(name, self.__values)}")
