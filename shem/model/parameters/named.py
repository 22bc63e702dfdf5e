"""The named parameters of a system: which of them train, and which are sources of mismatch."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from shem.errors import ShemError
from shem.model.aliases import ChipValues, Parameter
from shem.model.draws import Draw
from shem.model.parameters.devices import Aging, Stuck, Trim
from shem.model.parameters.fabrication import Builder, Situation, Strengths
from shem.model.parameters.nodes import Derived, Mismatch, Node, Nonideality, nominal_chain, parts
from shem.model.parameters.trainables import Element, Trainable
from shem.model.values import as_numbers, check_known, check_name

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
        self._nodes: dict[int, Parameter] = {}
        # A node is named by the key that holds it most directly: itself, under its non-idealities, or further within.
        for key, node in self._declared.items():
            self._register(key, node)
        for key, node in self._declared.items():
            for inner in nominal_chain(node):
                self._register(key, inner)
        for key, node in self._declared.items():
            self._visit(key, node)

    def _visit(self, key: str, node: Parameter) -> None:
        if id(node) in self._nodes:
            return
        self._nodes[id(node)] = node
        self._register(key, node)
        if not isinstance(node, Node):
            as_numbers(node, f"The parameter '{key}'")
        for part in parts(node):
            self._visit(key, part)

    def _register(self, key: str, node: Parameter) -> None:
        if id(node) in self._names or not isinstance(node, Trainable | Trim | Nonideality):
            return
        table: dict[str, Parameter]
        if isinstance(node, Stuck | Aging):
            table, name = self.defects, f"{key} ({type(node).__name__.lower()})"
        elif isinstance(node, Trim):
            table, name = self.trims, key
        else:
            table, name = self.trainables if isinstance(node, Trainable) else self.mismatches, node.name or key
        check_name("A parameter's name", name)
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

    def strengths(self, scale: float, only: tuple[str, ...] | None = None) -> Strengths:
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
        check_known(what, [key], self._declared, "parameter")
        nominal = nominal_chain(self._declared[key])[-1]
        if isinstance(nominal, Trainable | Element | Trim):
            raise ShemError(
                f"{what} names '{key}', which is trained or trimmed. Multiply it by a constant, and name that."
            )
        self.check_traceable(key, what, nominal)

    def check_traceable(self, key: str, what: str, node: Parameter = None) -> None:
        """Equal Python numbers may be one object, so it cannot be told which of them a derived parameter means."""
        node = self._declared[key] if node is None else node
        if not isinstance(node, Node | np.ndarray) and any(each is node for each in self._operands()):
            raise ShemError(
                f"{what} names '{key}', a plain number from which others may be derived. Declare it as "
                f"np.array({node}), and derive them from that same object."
            )

    def _operands(self) -> Iterator[Parameter]:
        """Yield what other parameters are computed from, apart from the nominal values that non-idealities wrap."""
        for node in self._nodes.values():
            yield from parts(node)[1:] if isinstance(node, Nonideality) else parts(node)

    def never_varying(self) -> list[str]:
        """The mismatches that multiply a fixed value of 0."""
        found = []
        for name, node in self.mismatches.items():
            if node.kind == "absolute" or not (node.std.any() or node.common.any()):
                continue
            fixed = Parameters({name: node.value})
            if fixed._names:  # it trains, varies or is trimmed
                continue
            value = fixed.fabricate({}, None, Draw((0, 0), 0))[name] if isinstance(node.value, Derived) else node.value
            if not np.any(value):
                found.append(name)
        return found

    def fabricate(
        self,
        design: Mapping[str, ArrayLike],
        strengths: Strengths | None,
        draw: Draw,
        call: Callable[..., Array] = operator.call,
        situation: Situation | None = None,
    ) -> ChipValues:
        """The values on one chip; the nominal ones if `strengths` is None. `call` applies a derived one's function."""
        builder = Builder(self._declared, self._names, design, strengths, draw, call, situation or Situation())
        return {key: builder.value(node, key) for key, node in self._declared.items()}
