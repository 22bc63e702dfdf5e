"""What the test of convergence has found: how far it refined, and which numbers are still in doubt."""

from typing import Literal, NamedTuple, TypeAlias

from shem.prefixes import si

Quantity: TypeAlias = Literal["yield", "mean", "deviation", "missing"]


class Doubt(NamedTuple):
    """A number that finer steps would change. Its true value is likely to lie from `low` to `high`.

    Attributes:
        quantity: "yield", or of a measure its "mean", its standard "deviation", or the share of chips "missing" it.
        name: Of the measure, or "loss". It is empty for the yield.
        corner: The name of the corner, or empty where there are none, and for the yield.
        value: What the test gave.
        low: The least that is likely, with the error of sampling.
        high: The most that is likely.
    """

    quantity: Quantity
    name: str
    corner: str
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        subject = "the loss" if self.name == "loss" else f"the measure '{self.name}'"
        what = {
            "yield": "the yield",
            "mean": subject,
            "deviation": f"the spread of {subject}",
            "missing": f"the share of chips without {subject}",
        }[self.quantity]
        at = f" at the corner '{self.corner}'" if self.corner else ""
        value, low, high = self._shown()
        return f"{what}{at} is {value}, but may be from {low} to {high}"

    def _shown(self) -> list[str]:
        """Return the three numbers, with digits enough to tell the ends apart."""
        numbers = (self.value, self.low, self.high)
        if self.quantity in ("yield", "missing"):
            return [f"{number:.2%}" for number in numbers]
        digits = next((count for count in range(3, 12) if si(self.low, count) != si(self.high, count)), 11)
        return [si(number, digits + 1) for number in numbers]


class Convergence(NamedTuple):
    """The outcome of a test's check of its own steps.

    Attributes:
        refinement: How many times the steps were halved, and the tolerances cut to a tenth, for this score.
        doubts: The numbers that have not converged.
        warning: Those in words, with the remedy. It is empty if all is well.
        finer_loss: An estimate of the mean loss at the next level that was tried.
    """

    refinement: int
    doubts: tuple[Doubt, ...]
    warning: str
    finer_loss: float
