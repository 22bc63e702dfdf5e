"""The error that users see, and the checks that raise it."""

import difflib
import math
from collections.abc import Iterable


class ShemError(ValueError):
    """A problem that the user can mend. It is a ValueError, whose message names the cause and the remedy.

    Example:
        >>> import shem
        >>> try:
        ...     shem.Solver(steps=0)
        ... except shem.ShemError as error:
        ...     print(error)
        solver.steps must be at least 1 and at most 10,000,000, but it is 0.
    """


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [str(item) for item in known]
    by_lower_case = {item.lower(): item for item in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else ''}."


def check_choice(key: str, value: object, choices: Iterable[object]) -> None:
    options = list(choices)
    if value not in options:
        raise ShemError(f"{key} must be one of {', '.join(map(str, options))}, but it is {value!r}.")


def check_range(key: str, value: float, low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> None:
    """Require a finite `value` from `low` to `high`; with `above`, `low` itself is excluded."""
    if abs(value) < math.inf and (value > low if above else value >= low) and value <= high:
        return
    limits = [f"{'above' if above else 'at least'} {low:,}"] if low > -math.inf else []
    limits += [f"at most {high:,}"] if high < math.inf else []
    raise ShemError(f"{key} must be {' and '.join(limits) or 'finite'}, but it is {value}.")
