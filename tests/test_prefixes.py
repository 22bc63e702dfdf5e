import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shem.files.numbers import parse_number
from shem.prefixes import si, si_error, si_ticks


@pytest.mark.parametrize(
    ("value", "text"),
    [(9.468e-14, "94.68f"), (-2.2e6, "-2.2meg"), (999.96, "1k"), (9.99996e-7, "1u"), (0.9452, "0.9452"), (-0.0, "0"),
     (4e-3, "4m"), (5e-16, "0.5f"), (4.14e-21, "4.14e-21"), (1e12, "1e+12"), (np.float32(1e-9), "1n"), (np.inf, "inf")],
)  # fmt: skip
def test_values_read_as_a_designer_writes_them(value, text):
    assert si(value) == text


def test_neighbours_share_their_style():
    assert (si(0.0123, beside=5e-3), si(0.003, beside=0.05)) == ("12.3m", "0.003")
    assert (si_error(1.2e-16, 9.468e-14), si_error(0.0012, 0.945), si_error(3e-9, 2.0)) == ("0.12f", "0.0012", "3n")
    assert si_ticks([-5e-10, 1e-26, 5e-10, 1e-9]) == ["-0.5n", "0", "0.5n", "1n"]
    assert si_ticks([1.40001, 1.40002]) == ["1.40001", "1.40002"]


@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.floats(-1, 1))
def test_a_circuit_file_reads_back_what_is_shown(value, beside):
    assert parse_number(si(value, beside=beside), "") == float(f"{value:.4g}")
    assert parse_number(si(value, 17), "") == value
