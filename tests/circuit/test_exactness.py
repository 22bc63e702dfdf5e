"""Levels, and comparisons at a clock's tick, are as exact as they look."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shem
from shem.files.numbers import even_range, geometric_range


@given(st.integers(-300, 300), st.integers(1, 50), st.integers(2, 70), st.integers(-15, 6))
def test_each_level_of_a_range_is_the_number_as_typed(first, step, count, power):
    typed = [float(f"{first + n * step}e{power}") for n in range(count)]
    assert even_range(typed[0], typed[-1], count).tolist() == typed


def test_levels_that_are_no_short_decimals_are_rounded_once():
    assert even_range(-1.0, 1.0, 7).tolist() == [float(Fraction(n, 3)) for n in range(-3, 4)]
    assert geometric_range(1e-12, 128e-12, 8).tolist() == [float(f"{2**n}e-12") for n in range(8)]
    assert geometric_range(1.0, 10.0, 3)[1] == pytest.approx(10**0.5, rel=1e-15)


def test_a_bound_is_exact():
    for scale, bounds in (("linear", (-3, 0.7)), ("log", (3, 7e3))):
        assert shem.AnalogTrainable(bounds, bounds, scale).decode(np.array([-1.0, 1.0])).tolist() == list(bounds)


# For each comparison, the number of ticks 0, 1, … 10 at which it holds.
AT_TICKS = {
    "t <= 3 * T": 4,
    "t < 3 * T": 3,
    "t >= 7 * T": 4,
    "t > 7 * T": 3,
    "t == 6 * T": 1,
    "t != 5 * T": 10,
    "t > 0": 10,
    "3 * T <= t <= 6 * T": 4,
    "floor(10 - t / T) == 7": 1,
    "mod(t, 3 * T) == 0": 4,
    "mod(t, 4 * T) <= T": 6,
    "sign(t - 9 * T) == 0": 1,
    "t - stamp >= T": 10,
    "t - stamp > T": 0,
    "pulse(0, 1, 3 * T, 0, 0, 4 * T) > 0.5": 4,
    "held == -3": 10,
    "k == -3": 11,
}


@pytest.mark.parametrize(("period", "precision"), [(0.1, "float64"), (3e-9, "float64"), (0.1, "float32")])
def test_comparisons_at_a_tick(circuit, use, period, precision):
    use(precision)
    experiment = circuit(
        f"readout: {10 * period:g}\n"
        f"parameters: {{T: {period}, k: {{levels: {{from: -7, to: 8, count: 16}}, init: -3}}}}\n"
        f"states: {{n: {{shape: [{len(AT_TICKS)}]}}, stamp: {{}}, held: {{initial: 4.7}}}}\n"
        f"events: {{clock: {{every: T, set: {{n: 'n + [{', '.join(AT_TICKS)}]', stamp: t, held: k}}}}}}\n"
        "loss: sum(n) + held",
        shem.Solver("heun", 1),
    )
    y = experiment.simulate().y
    assert dict(zip(AT_TICKS, y["n"].ravel().tolist(), strict=True)) == AT_TICKS
    assert y["held"].item() == -3


def test_a_capacitance_in_farads_is_never_read_as_femto_in_silence(circuit):
    text = "readout: 1n\nparameters: {C: %s}\nstates: {v: {drift: (1 - v) / (1k * C)}}\nloss: v"
    for written in ("1e-12F", "2 * 1e-12F", "{init: 1p, bounds: [1e-13f, 1n]}", "0.000000000001F"):
        with pytest.raises(shem.ShemError, match=r"parameters\.C.*ambiguous.*for farads"):
            circuit(text % written)
    for written in ("1F", "2 * 0.47F", "{init: 1f, bounds: [0.1f, 10F]}"):
        with pytest.warns(shem.ShemWarning, match=r"parameters\.C.*F is femto"):
            circuit(text % written)
    for written in ("1f", "10fF", "2.5p", "1e-12", "1pF", "4.7 nF"):
        circuit(text % written)
