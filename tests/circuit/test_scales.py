"""An exported netlist starts each balance at its solution, in a unit of its own size."""

import re

import numpy as np
import pytest
from scipy.optimize import brentq

from shem.circuit.export.behavioural import netlist

DIODE = "10f * exp(v / 25.85m)"
DROP = brentq(lambda v: (3.3 - v) / 1e3 - 1e-14 * np.exp(v / 25.85e-3), 0, 1)
CUBIC = brentq(lambda u: 3 - u - u**3, 0, 2)
CASES = {
    "a diode from below": (f"v: {{balance: (3.3 - v) / 1k - {DIODE}}}", {"v": DROP}),
    "a diode from above": (f"v: {{balance: (3.3 - v) / 1k - {DIODE}, initial: 3.3}}", {"v": DROP}),
    "a diode and its current": (
        f"i: {{balance: {DIODE} - i}}, v: {{balance: 3.3 - 1k * i - v}}",
        {"v": DROP, "i": (3.3 - DROP) / 1e3},
    ),
    "nineteen decades": (
        "q: {balance: 1f * u - q}, u: {balance: 1p * (3 - u - u**3)}, big: {balance: 1e4 * u - big}, "
        "v: {drift: big + 1e15 * q - v}",
        {"q": 1e-15 * CUBIC, "u": CUBIC, "big": 1e4 * CUBIC, "v": 10001 * CUBIC},
    ),
    "a shared charge": ("u: {drift: v - u, initial: 1}, v: {drift: u - v}", {"u": 0.5, "v": 0.5}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_operating_point_and_its_units(read, name):
    states, expected = CASES[name]
    text = netlist(read(f"readout: 1\nstart: steady\nloss: v\nstates: {{{states}}}"), {})
    for state, value in expected.items():
        unit = float(re.search(rf"^Eout_{state} .* (\S+)$", text, re.M)[1])
        start = float(re.search(rf"^\.nodeset v\(x_{state}\)=(\S+)", text, re.M)[1])
        assert 1 <= start < 10
        assert start * unit == pytest.approx(value, rel=1e-5, abs=0)
