"""What v(node), v(a, b), i(source) and @device[quantity] read among ngspice's vectors."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shem.engines.spice.netlist.cards import plain_signs
from shem.engines.spice.netlist.reader import Netlist
from shem.errors import ShemError, suggest

_GROUND = ("0", "gnd")
_WITH_A_BRANCH = "vlehb"
_CURRENTS = {"r": "i", "c": "i", "i": "current", "d": "id", "g": "i", "f": "i", "s": "i", "w": "i"}
_SAFE = re.compile(r"[^\s(),;`'\"{}=\\]+")


class Probe(NamedTuple):
    """One vector less another. None is the ground."""

    plus: str | None
    minus: str | None = None

    def of(self, vectors: Mapping[str, np.ndarray]) -> np.ndarray:
        plus = vectors[self.plus] if self.plus else np.zeros(())
        return plus - vectors[self.minus] if self.minus else plus


def probe_of(text: str, netlist: Netlist) -> Probe:
    """Return what a text such as v(a,b) reads. Names within subcircuits, as in v(x1.n), are not checked here."""
    if text.startswith("@"):
        return Probe(_quantity(text.lower(), netlist))
    call = re.fullmatch(r"([vi])\((.*)\)", "".join(plain_signs(text).lower().split()))
    kind, names = (call[1], call[2].split(",")) if call else ("", [])
    if not 1 <= len(names) <= (2 if kind == "v" else 1) or not all(map(_SAFE.fullmatch, names)):
        raise ShemError(f"{text} is not v(node), v(node, node), i(source) or @device[quantity].")
    return Probe(*(_voltage(name, netlist) for name in names)) if kind == "v" else Probe(_current(names[0], netlist))


def _voltage(node: str, netlist: Netlist) -> str | None:
    if node in _GROUND:
        return None
    if "." not in node and "#" not in node and node not in netlist.words:
        lines = [card.text for cards in netlist.values.elements.values() for card in cards]
        nodes = dict.fromkeys(word for line in lines for word in line.lower().split()[1:3])
        raise ShemError(f"{netlist.path.name} has no node '{node}'. {suggest(node, nodes)}")
    return f"v({node})"


def _quantity(text: str, netlist: Netlist) -> str:
    """Return ngspice's name for a quantity of a device, which within a subcircuit begins with the device's letter."""
    if not (match := re.fullmatch(r"@([\w.]+)(\[\w+\])", text, re.ASCII)):
        raise ShemError(f"{text} is not @device[quantity], as in @m1[gm] or @m.x1.m2[vdsat].")
    path, scope = match[1].split("."), netlist.values.top
    path = path[1:] if len(path) > 2 and len(path[0]) == 1 else path
    for depth, name in enumerate(path):
        if name not in scope.elements:
            within = f" in {'.'.join(path[:depth])}" if depth else ""
            raise ShemError(f"{netlist.path.name} has no element '{name}'{within}. {suggest(name, scope.elements)}")
        if (inner := scope.called_by(scope.elements[name][0])) is not None:
            scope = inner
    if path[-1][0] == "x":  # a foundry's transistor
        devices = [name for name in scope.elements if name[0] in "mqjnz"]
        if len(devices) != 1:
            raise ShemError(f"{text} names a subcircuit. Add one of its devices. {suggest('', scope.elements)}")
        path += devices
    return f"@{'.'.join([path[-1][0], *path] if len(path) > 1 else path)}{match[2]}"


def _current(name: str, netlist: Netlist) -> str:
    elements, letter = netlist.values.elements, name.rpartition(".")[2][:1]
    if "." not in name and name not in elements:
        sources = [each for each in elements if each[0] in "vi"]
        raise ShemError(f"{netlist.path.name} has no source '{name}'. {suggest(name, sources)}")
    if name in elements:
        letter = name[0]
    elif not name.startswith(f"{letter}."):  # ngspice puts the element's letter before its instances
        name = f"{letter}.{name}"
    if letter and letter in _WITH_A_BRANCH:
        return f"i({name})"
    if letter not in _CURRENTS or not re.fullmatch(r"[\w.]+", name):
        raise ShemError(f"ngspice keeps no single current for '{name}'. Put a source of 0 V in series, and read that.")
    return f"@{name}[{_CURRENTS[letter]}]"


def sources_for(stimulus: str, netlist: Netlist) -> tuple[str, ...]:
    """Return the sources that an AC analysis drives, for the response to a parameter of this name."""
    sources = netlist.values.sources_driven_by(stimulus.lower())
    if not sources:
        known = [name for name in netlist.values.elements if name[0] in "vi"]
        raise ShemError(
            f"ngspice gives the small-signal response only to a source, or to a .param that is nothing but a source's "
            f"DC value, and '{stimulus}' is neither. {suggest(stimulus, known)}"
        )
    for card in netlist.values.sources_with_ac():
        if not any(card is top for top in netlist.values.elements.get(card.keyword, ())):
            raise card.error("a subcircuit's AC value would add to the small-signal response. Remove it, or use .meas.")
    for name in (*sources, *netlist.ac_sources):
        if not re.fullmatch(r"\w+", name, re.ASCII):
            raise ShemError(f"Shem cannot set the AC value of '{name}'. Name it with letters, digits and underscores.")
    return tuple(sources)
