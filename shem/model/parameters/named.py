"""The named parameters of a system: which of them train, and which are sources of mismatch."""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from shem.errors import ShemError, suggest
from shem.model.draws import Draw
from shem.model.parameters.devices import Aging, Stuck, Trim
from shem.model.parameters.fabrication import Builder, Situation
from shem.model.parameters.nodes import (
    Derived,
    Flaw,
    Mismatch,
    Node,
    Parameter,
    derived,
    mismatch,
    nominal_chain,
    parts,
)
from shem.model.parameters.trainables import Element, Trainable
from shem.model.values import as_numbers

__all__ = ["Design", "Parameter", "Parameters", "derived", "mismatch", "same_design"]

Design = dict[str, np.ndarray]


def same_design(first: Mapping[str, np.ndarray], second: Mapping[str, np.ndarray]) -> bool:
    return all(np.array_equal(value, second[name]) for name, value in first.items())


class Parameters:
    """The named parameters of a system. An object that is used twice is one trainable, or one device."""

    def __init__(self, declared: Mapping[str, Parameter]) -> None:
        self._declared = dict(declared)
        self.trainables: dict[str, Trainable] = {}
        self.mismatches: dict[str, Mismatch] = {}
        self.defects: dict[str, Stuck | Aging] = {}
        self.trims: dict[str, Trim] = {}
        self._names: dict[int, str] = {}
        self._nodes: list[Parameter] = []
        # A node takes the key that holds it most directly.
        for key, node in self._declared.items():
            self._register(key, node)
        for key, node in self._declared.items():
            for inner in nominal_chain(node):
                self._register(key, inner)
        visited: set[int] = set()
        for key, node in self._declared.items():
            self._visit(key, node, visited)

    def _visit(self, key: str, node: Parameter, visited: set[int]) -> None:
        if id(node) in visited:
            return
        visited.add(id(node))
        self._nodes.append(node)
        self._register(key, node)
        if not isinstance(node, Node):
            as_numbers(node, f"The parameter '{key}'")
        for part in parts(node):
            self._visit(key, part, visited)

    def _register(self, key: str, node: Parameter) -> None:
        if id(node) in self._names or not isinstance(node, Trainable | Trim | Flaw):
            return
        table: dict[str, Any]
        if isinstance(node, Stuck | Aging):
            table, name = self.defects, f"{key} ({type(node).__name__.lower()})"
        elif isinstance(node, Trim):
            table, name = self.trims, key
        else:
            table, name = self.trainables if isinstance(node, Trainable) else self.mismatches, node.name or key
        if not isinstance(name, str) or name in ("", ".") or "/" in name:
            raise ShemError(f"A parameter's name must be text without a slash, but it is {name!r}.")
        while name in table and not isinstance(node, Trainable):
            name += "'"
        if name in table:
            raise ShemError(f"Two trainables are called '{name}'. Give each its own key in parameters, or a name=.")
        table[name] = node
        self._names[id(node)] = name

    def sources(self, names: Iterable[str] | None = None) -> dict[str, str]:
        """The independent sources within these mismatches. Each has its name in a ranking, and one for `strengths`.

        A group's common part is one source, however many parameters share it.
        """
        nodes = {name: node for name, node in self.mismatches.items() if names is None or name in names}
        own = {name: f"{name} (own)" for name, node in nodes.items() if node.std.any() or not node.common.any()}
        common = [f"{node.group} (common)" for node in nodes.values() if node.common.any()]
        defects = [
            name
            for name, node in self.defects.items()
            if (names is None or name in names) and (node.share if isinstance(node, Stuck) else node.std)
        ]
        return own | {name: name for name in (*common, *defects)}

    def strengths(self, scale: float, only: tuple[str, ...] | None = None) -> dict[str, Any]:
        """The device and common deviations of each mismatch, and a factor for each defect.

        They reach compiled code as arguments, not constants.

        `only` keeps whole mismatches by their names, or single `sources`.
        """

        def factor(*aliases: str) -> float:
            return scale if only is None or any(alias in only for alias in aliases) else 0.0

        return {
            name: (node.std * factor(name, f"{name} (own)"), node.common * factor(name, f"{node.group} (common)"))
            for name, node in self.mismatches.items()
        } | {name: np.float64(factor(name)) for name in self.defects}

    @property
    def ages(self) -> bool:
        return any(isinstance(node, Aging) for node in self.defects.values())

    def __contains__(self, key: str) -> bool:
        return key in self._declared

    def check_replaceable(self, key: str, what: str) -> None:
        """Refuse a parameter whose nominal value `what`, such as a corner, cannot replace."""
        if key not in self._declared:
            raise ShemError(f"{what} names '{key}', which is no parameter. {suggest(key, self._declared)}")
        nominal = [self._declared[key], *nominal_chain(self._declared[key])][-1]
        if isinstance(nominal, Trainable | Element | Trim):
            raise ShemError(
                f"{what} names '{key}', which is trained or trimmed. Multiply it by a constant, and name that."
            )
        self.check_traceable(key, what, nominal)

    def check_traceable(self, key: str, what: str, node: Parameter = None) -> None:
        """Equal Python numbers may be one object, so it cannot be told which of them a derived parameter means."""
        node = self._declared[key] if node is None else node
        used = (part for each in self._nodes for part in parts(each)[isinstance(each, Flaw) :])
        if not isinstance(node, Node | np.ndarray) and any(part is node for part in used):
            raise ShemError(
                f"{what} names '{key}', a plain number from which others may be derived. Declare it as "
                f"np.array({node}), and derive them from that same object."
            )

    def never_varying(self) -> list[str]:
        """The mismatches that multiply a fixed value of 0."""
        found = []
        for name, node in self.mismatches.items():
            if node.kind == "absolute" or not (node.std.any() or node.common.any()):
                continue
            nominal = Parameters({name: node.value})
            if not (nominal.trainables or nominal.mismatches or nominal.defects or nominal.trims):
                value = node.value
                if isinstance(value, Derived):
                    value = nominal.fabricate({}, None, Draw((0, 0), 0))[name]
                found += [] if np.any(value) else [name]
        return found

    def fabricate(
        self,
        design: Mapping[str, Any],
        strengths: Mapping[str, Any] | None,
        draw: Draw,
        call: Callable = operator.call,
        situation: Situation | None = None,
    ) -> dict[str, Array]:
        """The values on one chip; the nominal ones if `strengths` is None. `call` applies a derived one's function."""
        builder = Builder(self._declared, self._names, design, strengths, draw, call, situation or Situation())
        return {key: builder.declared(key) for key in self._declared}
