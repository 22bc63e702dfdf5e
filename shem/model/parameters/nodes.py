"""The nodes of which parameters are made: functions of other parameters, and the mismatch that sets chips apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem.errors import ShemError, check_choice
from shem.model.aliases import Parameter
from shem.model.parameters.devices import Aging, Stuck, Trim
from shem.model.parameters.trainables import AnalogTrainable, Element, Trainable
from shem.model.values import as_numbers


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


Nonideality = Mismatch | Stuck | Aging
Node = Trainable | Element | Derived | Trim | Nonideality


def derived(function: Callable[..., Array], *arguments: Parameter) -> Derived:
    """The parameter `function(*arguments)`, computed once for each chip.

    tau = shem.derived(lambda r, c: r * c, resistance, capacitance)
    """
    return Derived(function, arguments)


def mismatch(
    value: Parameter,
    std: ArrayLike,
    kind: str = "relative",
    *,
    common: ArrayLike = 0.0,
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
    if area is not None and not isinstance(area, Derived | Element | Trim | Nonideality):
        least: Parameter = area.low if isinstance(area, AnalogTrainable) else getattr(area, "levels", area)
        if (as_numbers(least, "The area") <= 0).any():
            raise ShemError(f"The area of a mismatched device must stay above 0, but it can be {np.min(least):g}.")
    return Mismatch(value, std, kind, common, group, area, tuple(copies), name)


def parts(node: Parameter) -> tuple[Parameter, ...]:
    if isinstance(node, Mismatch):
        return (node.value,) if node.area is None else (node.value, node.area)
    if isinstance(node, Stuck | Aging):
        return (node.value,)
    if isinstance(node, Element):
        return (node.trainable,)
    return node.arguments if isinstance(node, Derived) else ()


def nominal_chain(node: Parameter) -> list[Parameter]:
    """Return `node` and what each non-ideality in it wraps, down to the nominal value, which comes last."""
    return [node, *nominal_chain(node.value)] if isinstance(node, Nonideality) else [node]
