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
    """Return a parameter that is computed from others, once for each chip.

    Args:
        function: A function in `jax.numpy`, of one chip's values of the arguments. It may give any shape.
        *arguments: Numbers, arrays, trainables or other parameters. An object that is used twice is one device.

    Example:
        >>> import numpy as np, shem
        >>> R = shem.mismatch(1e3, 0.1)
        >>> parameters = {"R": R, "tau": shem.derived(lambda r, c: r * c, R, 1e-3)}
        >>> system = shem.System(parameters, lambda t, x, p, u: 1 / p["tau"], 0.0, readout=1.0)
        >>> chips = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", 1)).simulate({}, 4)
        >>> np.allclose(chips.p["tau"], chips.p["R"] * 1e-3)
        True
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
    """Return a parameter as it is built: each of its elements, on each chip, gets its own normal error e.

    Args:
        value: The nominal value: a number, an array, a trainable or another parameter.
        std: The standard deviation of each device's own part of e: a number, or an array that broadcasts to the value.
        kind: "relative" gives value·(1 + e), and "lognormal" value·exp(e). "absolute" gives value + e, with the
            deviations in the value's unit.
        common: The standard deviation of a further part of e, which is drawn once for a chip.
        group: Parameters of the same group share that common part.
        area: A positive number or parameter. By Pelgrom's law, a device's own deviation is then `std` / √`area`.
        copies: Axes to append to the value's shape, of instances that share the nominal value, as a grid's cells do.
        name: Its name as a source of mismatch. The default is its key in the system's parameters.

    Example:
        >>> import shem
        >>> resistors = shem.mismatch(1e3, std=0.1, area=4, copies=(5000,))
        >>> system = shem.System({"R": resistors}, lambda t, x, p, u: 1 / p["R"].sum(), 0.0, readout=1.0)
        >>> R = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", 1)).simulate({}, 8).p["R"]
        >>> print(R.shape, f"{R.std() / R.mean():.2f}")
        (8, 5000) 0.05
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
