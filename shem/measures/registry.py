"""What every kind of measure states, and the table of kinds.

A kind's formulas are written over an array namespace `xp`: NumPy for a netlist, and jax.numpy for equations. So they
choose with `xp.where`, and never branch on a value.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

Value: TypeAlias = Any  # a number or an array, of NumPy or of JAX


class Reading(NamedTuple):
    """A measure's value, which counts only if it is `present` and finite.

    Where it is not present, a finite `surrogate` tells training how far the measure is from occurring. A `caution`
    is a sum of `Caution` flags, or None for a kind that never has any.
    """

    value: Value
    present: Value = True
    surrogate: Value = None
    caution: Value = None


class MeasureKind:
    """A kind of measure. A new one derives from `TransientKind`, `SmallSignalKind` or `NoiseKind`.

    Attributes:
        name: Its function in a circuit file, and its `kind` in `shem.Measure`.
        arguments: The names of the numbers that follow its signal and stimulus.
        defaults: The values of the last arguments, where those are left out. A circuit file gives all or none of them.
        counts: The arguments that a circuit file must give as constant whole numbers.
        has_stimulus: Whether the name of a parameter or input follows its signal.
        read: The method that makes the measure, as each of those classes describes it.
    """

    name: str
    arguments: tuple[str, ...] = ()
    defaults: tuple[float | None, ...] = ()
    counts: tuple[str, ...] = ()
    has_stimulus = False
    read: Callable[..., Reading]

    def check(self, numbers: dict[str, float]) -> None:
        """Raise a ShemError for an argument that can never be right. `numbers` has those that are already known."""

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        """Raise a ShemError for arguments that do not suit a circuit file's starting design, which runs for `span`."""


KINDS: dict[str, MeasureKind] = {}
ARGUMENT_COUNTS: dict[str, tuple[int, int]] = {}  # the fewest and most of each kind in a circuit file


def register(kind: type[MeasureKind]) -> type[MeasureKind]:
    """Make a kind of measure known to circuit files, to `shem.Measure` and to both engines. A class decorator."""
    most = (2 if kind.has_stimulus else 1) + len(kind.arguments)
    KINDS[kind.name], ARGUMENT_COUNTS[kind.name] = kind(), (most - len(kind.defaults), most)
    return kind


def ratio(xp: ModuleType, top: Value, bottom: Value) -> Value:
    """Return top / bottom, or 0 where `bottom` is not above 0. Its gradient is finite there too."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def root(xp: ModuleType, square: Value) -> Value:
    """Return the square root, with a finite gradient at 0."""
    return xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square)))
