import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shem


@given(st.sampled_from([1, 0.1, 5e-9, 2.5]), st.sampled_from(["linear", "log"]), st.floats(-1, 1))
def test_a_stepped_value_is_a_short_decimal_multiple_within_its_bounds(step, scale, raw):
    trainable = shem.AnalogTrainable(3.4 * step, (0.5 * step, 50.5 * step), scale, step=step)
    raws = np.array([raw])
    value = float(trainable.decode(raws))
    assert trainable.init == float(f"{3 * step:.9g}")
    assert value == float(f"{round(value / step) * step:.9g}") and step <= value <= 50.001 * step
    assert trainable.checked(value, "it") == value
    sides = np.clip(raws + trainable.least_move_at(raws) * np.array([[-1], [1]]), -1, 1)
    assert np.ptp(trainable.decode(sides)) > 0


def test_a_value_off_its_grid_and_a_grid_of_one_value_are_refused():
    with pytest.raises(shem.ShemError, match="multiple of its step"):
        shem.AnalogTrainable(2, (1, 5), step=1).checked(2.5, "m")
    with pytest.raises(shem.ShemError, match="two or more multiples"):
        shem.AnalogTrainable(2, (1.5, 2.5), step=1)


def test_equations_train_to_the_best_multiples(circuit, trained):
    text = """
    readout: 1
    parameters:
      m: {init: 40, bounds: [1, 50], step: 1, scale: log}
      w: {init: 0, bounds: [-1, 1], step: 0.1, shape: 2}
    states: {x: {drift: "log(m / 7)**2 + sum((w - [0.3, -0.6])**2)"}}
    loss: x
    """
    for gradient in ("auto", "perturbation"):
        design = trained(circuit(text, shem.Solver("euler", steps=1), gradient=gradient), 120, batch_size=16).design
        assert (design["m"], design["w"].tolist()) == (7, [0.3, -0.6])
