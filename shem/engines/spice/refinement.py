"""Tighter tolerances and finer steps for the same circuit, by which a result's convergence is checked."""

import re
from collections.abc import Sequence

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import number, unwrapped

# SPICE's default for each tolerance, and the least at which its Newton iterations still end reliably.
_TOLERANCES = {"reltol": (1e-3, 1e-7), "vntol": (1e-6, 1e-9), "abstol": (1e-12, 1e-14)}
_LEAST_STEPS = 50  # SPICE takes no step longer than this part of a transient


def tightened(name: str, value: float, level: int) -> float:
    """Return an option's value at a level of refinement. Only tolerances change, and none is ever loosened."""
    return min(value, max(value / 10**level, _TOLERANCES[name][1])) if name in _TOLERANCES else value


def tolerances(cards: Sequence[Card], level: int) -> dict[str, float]:
    """Return the tolerances at a level of refinement, but for those that the netlist gives as expressions."""
    text = " ".join(card.text.lower() for card in cards if card.keyword == ".options")
    found = {}
    for name, (default, _) in _TOLERANCES.items():
        given = [number(unwrapped(word)) for word in re.findall(rf"\s{name}\s*=\s*(\S+)", text)] or [default]
        if all(given):
            found[name] = tightened(name, min(filter(None, given)), level)
    return found


def finer(kind: str, arguments: Sequence[str], level: int) -> list[str]:
    """Return an analysis's arguments with its steps halved `level` times.

    A transient keeps its first argument, which is also the default rise time of a pulse, and gets a shorter largest
    step. A nested DC sweep stays as it is.
    """
    words, factor = list(arguments), 2**level
    values = [number(word) for word in words]
    if kind == "tran":
        given = [value for word, value in zip(words, values, strict=True) if word != "uic"]
        step, stop, start, largest = [*given, 0.0, 0.0, 0.0, 0.0][:4]
        if step and stop and start is not None and largest is not None:
            largest = largest or min(step, (stop - start) / _LEAST_STEPS)
            return [*words[:2], repr(start), repr(largest / factor), *(word for word in words if word == "uic")]
    elif kind == "dc" and len(words) == 4 and values[3]:
        words[3] = repr(values[3] / factor)
    elif kind == "ac" and len(words) == 4 and values[1]:
        words[1] = str((int(values[1]) - 1) * factor + 1 if words[0] == "lin" else int(values[1]) * factor)
    return words
