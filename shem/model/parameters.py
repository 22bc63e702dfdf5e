"""Parameters: constants, trainables, functions of them, and the mismatch that makes each chip different."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.errors import ShemError, check_choice
from shem.model.draws import Draw
from shem.model.trainables import AnalogTrainable, Element, Trainable, as_numbers

Parameter = Any  # a number, an array, a Trainable or an Element of one, a Derived or a Mismatch
Design = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Derived:
    function: Callable[..., Array]
    arguments: tuple[Parameter, ...]


@dataclass(frozen=True, eq=False)
class Mismatch:
    value: Parameter
    std: np.ndarray
    kind: str
    common: np.ndarray
    group: str
    area: Parameter | None
    copies: tuple[int, ...]
    name: str | None


def derived(function: Callable[..., Array], *arguments: Parameter) -> Derived:
    """The parameter `function(*arguments)`, computed once for each chip.

    tau = shem.derived(lambda r, c: r * c, resistance, capacitance)
    """
    return Derived(function, arguments)


def mismatch(
    value: Parameter,
    std: Any,
    kind: str = "relative",
    *,
    common: Any = 0.0,
    group: str = "chip",
    area: Parameter | None = None,
    copies: tuple[int, ...] = (),
    name: str | None = None,
) -> Mismatch:
    """`value` as it is built: each element of it, on each chip, gets its own normal error `e`.

    The `kind` is "relative" (value·(1 + e)), "absolute" (value + e) or "lognormal" (value·exp(e)). The error has a
    part for each device, of deviation `std`, or `std`/√`area` by Pelgrom's law, and a part of deviation `common` that
    is drawn once for a chip and shared by all parameters of the same `group`. `copies` appends axes of instances that
    share the nominal value, such as the cells of a grid.
    """
    check_choice("The kind of mismatch", kind, ("relative", "absolute", "lognormal"))
    std, common = as_numbers(std, "The std of mismatch"), as_numbers(common, "The common part of mismatch")
    if (std < 0).any() or (common < 0).any():
        raise ShemError(f"Mismatch cannot be negative, but its std is {std} and its common part is {common}.")
    if area is not None and not isinstance(area, Derived | Element | Mismatch):
        least: Any = area.low if isinstance(area, AnalogTrainable) else getattr(area, "levels", area)
        if (as_numbers(least, "The area") <= 0).any():
            raise ShemError(f"The area of a mismatched device must stay above 0, but it can be {np.min(least):g}.")
    return Mismatch(value, std, kind, common, group, area, tuple(copies), name)


def _parts(node: Parameter) -> tuple[Parameter, ...]:
    if isinstance(node, Mismatch):
        return (node.value,) if node.area is None else (node.value, node.area)
    if isinstance(node, Element):
        return (node.trainable,)
    return node.arguments if isinstance(node, Derived) else ()


def _nominal_chain(node: Parameter) -> Iterator[Parameter]:
    while isinstance(node, Mismatch):
        node = node.value
        yield node


class Parameters:
    """The named parameters of a system. An object that is used twice is one trainable, or one device."""

    def __init__(self, declared: Mapping[str, Parameter]) -> None:
        self._declared = dict(declared)
        self.trainables: dict[str, Trainable] = {}
        self.mismatches: dict[str, Mismatch] = {}
        self._names: dict[int, str] = {}
        # A node takes the key that holds it most directly.
        for key, node in self._declared.items():
            self._register(key, node)
        for key, node in self._declared.items():
            for inner in _nominal_chain(node):
                self._register(key, inner)
        visited: set[int] = set()
        for key, node in self._declared.items():
            self._visit(key, node, visited)

    def _visit(self, key: str, node: Parameter, visited: set[int]) -> None:
        if id(node) in visited:
            return
        visited.add(id(node))
        self._register(key, node)
        if not isinstance(node, Trainable | Element | Mismatch | Derived):
            as_numbers(node, f"The parameter '{key}'")
        for part in _parts(node):
            self._visit(key, part, visited)

    def _register(self, key: str, node: Parameter) -> None:
        if id(node) in self._names or not isinstance(node, Trainable | Mismatch):
            return
        table: dict[str, Any] = self.trainables if isinstance(node, Trainable) else self.mismatches
        name = node.name or key
        if not isinstance(name, str) or name in ("", ".") or "/" in name:
            raise ShemError(f"A parameter's name must be text without a slash, but it is {name!r}.")
        while name in table and isinstance(node, Mismatch):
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
        return own | {group: group for group in common}

    def strengths(self, scale: float, only: tuple[str, ...] | None = None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The device and common deviations of each mismatch. They reach compiled code as arguments, not constants.

        `only` keeps whole mismatches by their names, or single `sources`.
        """

        def factor(*aliases: str) -> float:
            return scale if only is None or any(alias in only for alias in aliases) else 0.0

        return {
            name: (node.std * factor(name, f"{name} (own)"), node.common * factor(name, f"{node.group} (common)"))
            for name, node in self.mismatches.items()
        }

    def never_varying(self) -> list[str]:
        """The mismatches that multiply a fixed value of 0."""
        found = []
        for name, node in self.mismatches.items():
            if node.kind == "absolute" or not (node.std.any() or node.common.any()):
                continue
            nominal = Parameters({name: node.value})
            if not nominal.trainables and not nominal.mismatches:
                value = node.value
                if isinstance(value, Derived):
                    value = nominal.fabricate({}, None, Draw((0, 0), 0))[name]
                found += [] if np.any(value) else [name]
        return found

    def fabricate(
        self, design: Mapping[str, Any], strengths: Mapping[str, Any] | None, draw: Draw, call: Callable = operator.call
    ) -> dict[str, Array]:
        """The values on one chip; the nominal ones if `strengths` is None. `call` applies a derived one's function."""
        done: dict[int, Array] = {}

        def value_of(node: Parameter) -> Array:
            if id(node) not in done:
                done[id(node)] = compute(node)
            return done[id(node)]

        def compute(node: Parameter) -> Array:
            if isinstance(node, Trainable):
                return jnp.asarray(design[self._names[id(node)]], float)
            if isinstance(node, Element):
                return value_of(node.trainable).ravel()[node.position]
            if isinstance(node, Derived):
                return jnp.asarray(call(node.function, *map(value_of, node.arguments)))
            return perturb(node) if isinstance(node, Mismatch) else jnp.asarray(node, float)

        def perturb(node: Mismatch) -> Array:
            nominal = value_of(node.value)
            shape = (*nominal.shape, *node.copies)

            def for_each_copy(array: Any) -> Array:
                return jnp.broadcast_to(array, nominal.shape).reshape(nominal.shape + (1,) * len(node.copies))

            value = jnp.broadcast_to(for_each_copy(nominal), shape)
            if strengths is None:
                return value
            name = self._names[id(node)]
            std, common = strengths[name]
            if node.area is not None:
                std = std / jnp.sqrt(value_of(node.area))
            error = for_each_copy(std) * draw.fork(f"device {name}").normal(shape)
            if node.common.any():
                error += for_each_copy(common) * draw.fork(f"group {node.group}").normal()
            if node.kind == "absolute":
                return value + error
            return value * (jnp.exp(error) if node.kind == "lognormal" else 1 + error)

        return {key: value_of(node) for key, node in self._declared.items()}
