import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shem import ShemError
from shem.circuit.expressions.jax_values import evaluate
from shem.circuit.expressions.parser import parse
from shem.circuit.expressions.tree import FUNCTIONS


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2", -9),
        ("2**-1 + 2^3^2", 512.5),
        ("(-x)**3", -27),
        ("10 - x - 2 + 1", 6),
        ("12 / x / 2", 2),
        ("1k * 2µ * 1MEG + -.5", 1999.5),
        ("4.7 nF", 4.7e-9),
        ("0,5", 0.5),
        ("2×x − 1", 5),
        ("min(x, 2, 5) + max(x, 4) + clip(x, 0, 1) + abs(-x)", 10),
        ("sigmoid(0) + log(exp(x)) + sqrt(16) + cos(pi)", 6.5),
        ("+".join(["x"] * 5000), 15000),
    ],
)
def test_values(text, value):
    assert float(evaluate(parse(text, "here"), {"x": 3.0})) == pytest.approx(value, rel=1e-12)


def test_sources_follow_spice():
    def wave(text, times):
        return [float(evaluate(parse(text, "here"), {"t": np.float64(time)})) for time in times]

    times = [0, 1, 1.5, 2, 5, 6, 7, 11.5]
    assert wave("pulse(1, 3, 1, 1, 2, 3)", times) == [1, 1, 2, 3, 3, 2, 1, 1]
    assert wave("pulse(1, 3, 1, 1, 2, 3, 10)", times)[-1] == 2
    assert wave("pwl(1, 5, 2, 7, 5, 7, 5, 0, 7, 2)", times) == [5, 5, 6, 7, 0, 1, 2, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "no function"),
        ("x.real", "an operator"),
        ("{x}", "a number or a name"),
        ("2 x", "an operator|must be a number"),
        ("(x", r"'\)'"),
        ("tnah(x)", "Did you mean 'tanh'"),
        ("clip(x, 1)", "takes 3"),
        ("pwl(0, 1, 2)", "pairs"),
        ("1M * x", "ambiguous"),
        ("0,5 * x", "decimals"),
        ("9**9**9**9", "no finite"),
        ("(-8)**0.5", "no finite real"),
        ("1/0", "no finite"),
        ("(" * 5000 + "x" + ")" * 5000, "nest"),
        ("x*" * 5000 + "x", "nest"),
        ("x+" * 60_000 + "x", "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(ShemError, match=f"here.*({message})"):
        parse(text, "here")


@given(
    st.recursive(
        st.sampled_from(["x", "2.0", "0.5", "3.0"]),
        lambda inner: st.tuples(inner, st.sampled_from("+-*/"), inner).map(" ".join) | inner.map("-({})".format),
    )
)
def test_arithmetic_agrees_with_python(text):
    with contextlib.suppress(ZeroDivisionError):
        expected = eval(text, {"x": math.e})
        if abs(expected) < 1e9:
            assert evaluate(parse(text, "here"), {"x": math.e}) == pytest.approx(expected, abs=1e-6)


@settings(max_examples=700)
@given(
    st.lists(
        st.sampled_from([*"+-*/^(),.[]:@= \n0179eEkMµx_²٣", "**", "1e308", "meg", *FUNCTIONS]) | st.text(max_size=2)
    )
)
def test_any_text_parses_or_is_refused(words):
    with contextlib.suppress(ShemError):
        assert parse("".join(words), "here") is not None
