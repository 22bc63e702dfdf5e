"""Measured waveforms as inputs and targets, against SciPy on every row."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import shem
from shem.model.data import piecewise

ROWS = 200_001
TIMES = np.linspace(0, 1, ROWS)
SQUARE = 1.0 * (np.sin(2 * np.pi * 7.3 * TIMES) > 0)
NOISE = np.random.default_rng(0).normal(size=(2, ROWS))
FIT = """
targets: scope.csv
parameters: {tau: {init: 5m, bounds: [1m, 1], scale: log}}
signals: {error: v - vout}
states: {v: {drift: (vin - v) / tau}}
loss: error**2
"""


def filtered(values, tau, step=TIMES[1]):
    """The exact response of an RC filter to values that are straight between rows."""
    decay, mean = np.exp(-step / tau), -np.expm1(-step / tau) * tau / step
    return lfilter([1 - mean, mean - decay], [1, -decay], values, zi=[(mean - 1) * values[0]])[0]


def sampled(lines):
    piece = np.minimum(np.searchsorted(lines.times, TIMES, "right"), len(lines.starts)) - 1
    share = (TIMES - lines.times[piece]) / np.diff(lines.times)[piece]
    return lines.starts[piece] + share * (lines.ends - lines.starts)[piece]


def save(path, times, **columns):
    np.savetxt(
        path, np.column_stack([times, *columns.values()]), "%.9g", ",", header=",".join(["time", *columns]), comments=""
    )


@pytest.mark.parametrize(
    ("values", "most"),
    [
        pytest.param(SQUARE + 0.02 * NOISE[0], 400, id="white noise"),
        pytest.param(SQUARE + 0.004 * lfilter([1], [1, -0.9], NOISE[0]), 1000, id="correlated noise"),
        pytest.param(np.round(200 * filtered(SQUARE, 0.01) + 0.2 * NOISE[0]) / 200, 1500, id="an 8-bit scope"),
        pytest.param(np.sin(2 * np.pi * 20 * TIMES), 6000, id="a clean sine"),
        pytest.param(np.repeat(NOISE[0, :2001] > 0, 100)[:ROWS] + 0.02 * NOISE[1], 2500, id="random bits"),
    ],
)
def test_few_pieces_drive_a_filter_as_all_rows_do(values, most):
    lines, findings = piecewise.follow(TIMES, values, None, "vin")
    assert len(lines.starts) < most
    assert not findings.doubts
    assert abs(filtered(sampled(lines), 0.01) - filtered(values, 0.01)).max() < 2e-3


@settings(max_examples=15)
@given(st.integers(5, 19_000), st.integers(1, 30), st.sampled_from([-1, 0.3, 50]))
def test_no_brief_pulse_is_lost_and_the_integral_is_kept(row, width, height):
    times = np.cumsum(1 + abs(NOISE[1, :20_000]))
    values = 0.02 * NOISE[0, :20_000]
    values[row : row + width] += height
    lines = piecewise.follow(times, values, None, "vin")[0]
    area = np.diff(lines.times) @ (lines.starts + lines.ends) / 2
    assert area == pytest.approx(np.trapezoid(values, times), abs=1e-9)
    middles = np.interp(times[row : row + width], np.repeat(lines.times, 2)[1:-1], np.column_stack(lines[1:]).ravel())
    assert len(lines.starts) < 300
    np.testing.assert_allclose(middles, height, atol=0.15)


def test_a_stimulus_of_noise_is_not_dropped_in_silence():
    assert "averaged away" in piecewise.follow(TIMES, NOISE[0], None, "vin")[1].doubts[0]
    assert len(piecewise.follow(TIMES, NOISE[0], 0, "vin")[0].times) == ROWS


def test_thinned_readouts_weigh_uneven_rows_as_they_are():
    times = TIMES**3
    rows = {"a": np.exp(-5 * times) + 0.05 * NOISE[0], "b": SQUARE + 0.02 * NOISE[1]}
    found = piecewise.thin(times, rows, None)[0]
    assert len(found.times) < 1500
    assert found.times[-1] == 1
    for name, model in (("a", lambda t: np.exp(-4 * t)), ("b", np.sin)):
        squares = (model(found.times) - found.values[name]) ** 2 + found.scatter[name] ** 2
        assert found.weights @ squares == pytest.approx(np.mean((model(times) - rows[name]) ** 2), rel=1e-5)


@pytest.mark.long
def test_a_fit_to_a_noisy_capture_has_the_loss_and_the_time_constant_of_all_rows(circuit, trained, tmp_path):
    times, square = TIMES[::4], SQUARE[::4]
    vin, vout = square + 0.05 * NOISE[0, ::4], filtered(square, 0.02, times[1]) + 0.05 * NOISE[1, ::4]
    save(tmp_path / "scope.csv", times, vin=vin, vout=vout)
    experiment = circuit(FIT)
    assert experiment.system.readout.size < 1000
    for tau in (0.01, 0.02):
        expected = np.mean((filtered(vin, tau, times[1]) - vout) ** 2)
        assert experiment.test({"tau": tau}, 1).loss == pytest.approx(expected, rel=3e-3)
    assert trained(experiment, 100, check_gradient=False).design["tau"] == pytest.approx(0.02, rel=0.005)


@pytest.mark.long
def test_the_same_in_python():
    vin, vout = (
        shem.Capture(TIMES, SQUARE + 0.02 * NOISE[0]),
        shem.Capture(TIMES, measured := filtered(SQUARE, 0.02) + 0.02 * NOISE[1]),
    )
    system = shem.System({}, lambda t, x, p, u: (vin(t) - x) / 0.03, 0.0, vout.readout)
    task = shem.Task(lambda y, p, u: vout.mean(lambda target: (y - target) ** 2))
    expected = np.mean((filtered(SQUARE + 0.02 * NOISE[0], 0.03) - measured) ** 2)
    assert shem.MonteCarlo(system, task).test(samples=1).loss == pytest.approx(expected, rel=1e-3)


SMALL = """
readout: [0.5, 3]
waveforms: drive.csv
targets: goal.csv
states: {q: {drift: i}}
loss: q - goal + i
"""


def test_a_small_file_is_exact_and_targets_are_read_at_the_readouts(circuit, spice, tmp_path):
    save(tmp_path / "drive.csv", [0, 1, 1.000001, 1.000002, 2, 4], i=[0, 0, 1e6, 0, 0, 2])
    save(tmp_path / "goal.csv", [0, 4], goal=[0, 8])
    assert circuit(SMALL).test(samples=1).loss == pytest.approx((0 - 1 + 0 + 1.5 - 6 + 1) / 2, abs=1e-6)
    assert spice(SMALL)["q"] == pytest.approx(1.5, rel=2e-3)


def test_a_file_that_ends_early_is_reported(read, tmp_path):
    save(tmp_path / "drive.csv", [0, 2], i=[0, 1])
    save(tmp_path / "goal.csv", [0, 4], goal=[0, 8])
    (warning,) = read(SMALL).warnings
    assert warning.startswith("drive.csv ends at 2s, before the last readout at 3s")


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        ("gate * (v - vout)**2 + (t < 10u)", lambda t, error: ((t > 0.5001) & (t < 0.5004)) * error**2 + (t < 1e-5)),
        ("abs(v - vout)", lambda t, error: abs(error)),
    ],
)
def test_a_thinned_loss_may_have_a_narrow_window_or_another_shape(circuit, tmp_path, loss, exact):
    times = TIMES[::4]
    save(tmp_path / "scope.csv", times, vout=(vout := times + 0.05 * NOISE[0, ::4]))
    text = f"targets: scope.csv\nsignals: {{gate: 0.5001 < t < 0.5004}}\nstates: {{v: {{drift: 1}}}}\nloss: {loss}"
    experiment = circuit(text)
    for offset in (0, 0.02):
        y = {"v": (t := experiment.system.readout) + offset, "gate": (t > 0.5001) & (t < 0.5004)}
        found = jax.jit(experiment.task.loss)(y, {}, {})
        assert found == pytest.approx(exact(times, times + offset - vout).mean(), rel=0.015)
