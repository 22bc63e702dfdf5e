"""The parts that every behavioural netlist shares. Only numbers and our own words reach a netlist unfiltered."""

import re
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from shem.errors import ShemError

# Words to which ngspice gives a meaning of its own in a .param line or a behavioural source.
_RESERVED = re.compile(
    r"a?(sin|cos|tan)h?|arctan|sqrt?|exp|ln|log|log10|abs|pow|pwr|max|min|n?int|sgn|ceil|floor|limit|a?gauss|a?unif"
    r"|ternary_fcn|vec|var|and|or|not|div|mod|defined|if|time|d?temp|temper|hertz|freq|pi|e|gnd|v|i|m|u|u2|uramp|pwl"
    r"|ddt|table|poly|value|vol|cur|tc[12]?|reciproc(tc|m)|params?|par|scale|(eq|ne|gt|lt|ge|le)0|.*_final"
)


def number(value: ArrayLike) -> str:
    """Return a finite number as text that loses no digit."""
    scalar = np.asarray(value, float).item()
    if not np.isfinite(scalar):
        raise ShemError(f"A netlist cannot hold the value {scalar}. Export a run whose design is finite.")
    return repr(scalar)


def identifiers(names: Iterable[str], *, bare: bool = True) -> dict[str, str]:
    """Return a different ASCII name for each, also once SPICE has folded the case. `bare` ones avoid its own words."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    # Names that can stay as they are choose first.
    for name in sorted(names, key=lambda name: (not name.isascii(), name != name.lower())):
        stem = re.sub(r"[^A-Za-z0-9_]", lambda match: f"u{ord(match[0]):04x}", name)
        stem = word = stem if stem[:1].isalpha() else f"n{stem}"
        count = 1
        while word.lower() in taken or (bare and _RESERVED.fullmatch(word.lower())):
            count += 1
            word = f"{stem}_{count}"
        taken.add(word.lower())
        found[name] = word
    return found


def parameters(values: Mapping[str, ArrayLike]) -> list[str]:
    """Return a .param line for each element: A[0, 1] becomes A_0_1."""
    return [
        f".param {'_'.join(map(str, (name, *index)))}={number(element)}"
        for name, value in values.items()
        for index, element in np.ndenumerate(np.asarray(value))
    ]


def integrator(node: str, current: str, capacitance: str = "1", initial: str = "0") -> list[str]:
    """Return the lines of a node whose voltage follows capacitance · dv/dt = current."""
    return [f"C{node} {node} 0 {{{capacitance}}}", f"B{node} 0 {node} I={current}", f".ic v({node})={{{initial}}}"]


def periodic_breakpoint(first: str, period: str) -> str:
    """Return the shape of a source of 0 V that has a breakpoint at the time `first`, and again in every `period`.

    Its other breakpoints are spread evenly, since ngspice loses those of a PULSE that has short pieces.
    """
    quarter = f"{{{period} / 4}}"
    return f"PULSE(0 0 {{{first}}} {quarter} {quarter} {quarter} {{{period}}})"


def deck(
    title: str,
    body: Iterable[str],
    readout: float,
    measures: Mapping[str, str],
    steps: int,
    options: str = "",
    steady: bool = False,
) -> str:
    """Return the whole netlist, with a transient analysis of at least `steps` steps.

    `measures` maps a name to a node; NAME_final is that node's voltage at the readout. With `steady`, the analysis
    starts from the operating point.
    """
    step = number(readout / steps)
    lines = [
        f"* Shem: {title}, without mismatch or noise",
        *body,
        f".options noinit reltol=1e-6 {options}".rstrip(),
        # The analysis runs a little past the readout, which rounding could otherwise leave outside it.
        f".tran {step} {number(readout * 1.001)} 0 {step}{'' if steady else ' uic'}",
        *(f".meas tran {name}_final find v({node}) at={number(readout)}" for name, node in measures.items()),
        ".end",
    ]
    return "".join(f"{_folded(line)}\n" for line in lines)


def _folded(line: str) -> str:
    indent = "* " if line.startswith("*") else "+ "
    return "\n".join(textwrap.wrap(line, 120, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False))
