"""solver=diffrax against closed forms, and Shem's own solvers against it."""

import subprocess
import sys
from dataclasses import replace

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shem
from shem.engines.base import Rows
from shem.engines.ode.diffrax.methods import DIFFRAX_METHODS

# A source with a moving edge drives a nonlinear load through an inductor. A switch of the time doubles that load.
RINGING = """
readout: [3n, 10n]
parameters:
  R: {init: 100, bounds: [10, 10k], scale: log}
  C: {init: 1p, bounds: [0.1p, 10p], scale: log}
  edge: {init: 1n, bounds: [0.2n, 2n]}
  drive: {init: 1, bounds: [1m, 3], scale: log}
states:
  i: {drift: "(pulse(0, drive, edge, 0, 0.2n, 2n, 4n) - R * i - q / C) / 100n"}
  q: {drift: i - (1 + (t > 4 * edge)) * 1m * sinh(q / C)}
loss: (q / C / drive + 1)**2
"""


def test_our_solvers_agree_with_diffraxs_in_value_and_gradient(circuit, objective):
    theirs, raw = objective(circuit(RINGING, shem.Solver("diffrax", rtol=1e-7, method="Dopri8")))
    ours = {name: objective(circuit(RINGING, shem.Solver(name, rtol=1e-7)))[0] for name in ("tsit5", "stiff")}

    @settings(max_examples=40)
    @given(st.fixed_dictionaries({name: st.integers(-900, 900) for name in raw}))
    def agree(drawn):
        # An offset keeps the edges off the readouts, where the loss has a kink.
        design = {name: np.full(raw[name].shape, (number + 0.37) / 1000) for name, number in drawn.items()}
        expected, reference, _ = theirs(design)
        largest = max(abs(each).max() for each in reference.values())
        for solver, function in ours.items():
            value, found, _ = function(design)
            assert value == pytest.approx(expected, rel=1e-5), solver
            for name in raw:
                assert found[name] == pytest.approx(reference[name], abs=1e-4 * largest + 1e-6), (solver, name)

    agree()


def test_noise_that_depends_on_the_state_is_read_as_ito_on_one_path_at_each_refinement():
    """Geometric Brownian motion, whose exact solution follows from the Wiener process that is kept beside it."""
    span, rate, spread = 1e-9, 2.0, 0.5
    noise = shem.noiseexp(lambda t, x, p, u: jnp.array([[spread * x[0]], [1.0]]) / span**0.5, processes=1)
    system = shem.System({}, lambda t, x, p, u: jnp.array([-rate * x[0] / span, 0]), [1.0, 0.0], span, noise=noise)
    measures = {
        "w": lambda y, p, u: y[1],
        "error": lambda y, p, u: abs(y[0] / jnp.exp(spread * y[1] - rate - spread**2 / 2) - 1),
    }
    experiment = shem.MonteCarlo(system, shem.Task(measures=measures), shem.Solver("diffrax", 32, method="SlowRK"))
    coarse, fine = (
        experiment.engine.run({}, experiment.occasion("test")._replace(refinement=level), Rows(np.arange(512))).measures
        for level in (0, 1)
    )
    assert coarse["w"].std() == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(fine["w"], coarse["w"], atol=1e-9)
    assert fine["error"].mean() < coarse["error"].mean() / 2 < 2e-3  # as Stratonovich's it would be 13% out


@pytest.mark.long
def test_a_gradient_is_taken_at_the_level_that_training_has_been_refined_to(circuit, objective):
    """The loss is in proportion to the square of `a`, on any one path."""
    text = """
        readout: 1
        parameters: {a: {init: 2, bounds: [1, 3]}}
        states: {v: {drift: -8 * v, noise: a}}
        loss: v**2
    """
    experiment = circuit(text, shem.Solver("diffrax", 8, method="Heun"), gradient="forward")
    function, raw = objective(experiment)
    experiment.engine.training_refinement = 2
    (value, slope, _), occasion = function(raw), experiment.occasion("train")
    coarse, fine = (
        experiment.engine.run({"a": np.array(2.0)}, occasion._replace(refinement=level), Rows(np.arange(4))).loss
        for level in (0, 2)
    )
    assert value == pytest.approx(fine.mean(), rel=1e-4) != coarse.mean()
    assert slope["a"] == pytest.approx(value, rel=1e-4)


def test_the_command_trains_tests_and_draws_with_diffrax(command, tmp_path):
    (tmp_path / "sampler.yaml").write_text(
        """
        readout: 3n
        parameters:
          tick: {init: 1n, bounds: [0.1n, 2n]}
        states:
          v: {drift: (1 - v) / 1n}
          held: {}
        events:
          sample: {from: tick, set: {held: v}}
        loss: (held - 0.5)**2
        """
    )
    command(
        "shem-train paradigm=circuit paradigm.file=sampler.yaml solver=diffrax solver.method=Heun solver.steps=300 "
        "train.steps=60 test.samples=4 hydra.run.dir=run"
    )
    run = shem.read_run(tmp_path / "run")
    assert (run.config["solver"]["method"], run.get("solver/name")) == ("Heun", "diffrax")
    assert run.design["tick"] == pytest.approx(np.log(2) * 1e-9, rel=0.01)


@pytest.mark.long
def test_a_small_signal_on_a_bias_keeps_its_digits_and_too_many_steps_fail_a_sample():
    def drift(t, x, p, u):
        return p["omega"] * jnp.array([x[1], 1 + 1e-6 - x[0]])

    system = shem.System({"omega": shem.AnalogTrainable(2.0, (1, 1e4))}, drift, [1.0, 0.0], 1.0)
    solver = shem.Solver("diffrax", max_steps=500, method="Kvaerno5")
    experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y[0]), solver)
    assert experiment.test(samples=1).loss - 1 == pytest.approx(1e-6 * (1 - np.cos(2)), rel=1e-4)
    fast = experiment.engine.run({"omega": np.array(1e4)}, experiment.occasion("test"), Rows(np.arange(1)))
    assert np.isnan(fast.loss).all()
    assert "ran out of steps" in experiment.engine.remedy(fast.status)


@pytest.mark.parametrize(
    ("text", "method", "message"),
    [
        ("states: {v: {balance: 1 - v}}\nloss: v", "Kvaerno5", "cannot keep a balance.*auto, stiff"),
        ("states: {v: {drift: 1}}\nloss: highest(v)", "Tsit5", "whole waveform: highest"),
        ("states: {v: {drift: 1 - (v > 0.5)}}\nloss: v", "Tsit5", "switch that a state decides"),
        ("states: {v: {drift: 1}}\nevents: {e: {when: v > 0.5, set: {v: 0}}}\nloss: v", "Tsit5", "an event whose"),
        ("states: {v: {drift: 1, noise: v}}\nloss: v", "ShARK", "noise that depends on the state"),
        ("states: {v: {drift: 1, noise: 1}}\nloss: v", "LeapfrogMidpoint", "cannot simulate noise"),
        ("states: {v: {drift: 1}}\nloss: v", "ALIGN", "only the underdamped Langevin equation"),
        ("states: {v: {drift: 1}}\nloss: v", "Dopri9", "must be one of Bosh3, Dopri5"),
    ],
)
def test_what_diffrax_cannot_do_is_refused_by_name(circuit, text, method, message):
    with pytest.raises(shem.ShemError, match=message):
        circuit(f"readout: 1\n{text}", shem.Solver("diffrax", method=method))


def test_the_method_is_chosen_only_for_diffrax_and_describes_any_solver():
    solver = shem.Solver("diffrax", method="Kvaerno5")
    assert (solver.tightened().method.name, solver.method.implicit) == ("Kvaerno5", True)
    assert solver != shem.Solver("diffrax")
    assert replace(solver, name="rk4") == shem.Solver("rk4")
    assert (shem.Solver().method.name, shem.Solver("rk4").method.stages) == ("tsit5", 4)
    with pytest.raises(shem.ShemError, match="needs solver=diffrax"):
        shem.Solver("rk4", method="Dopri8")


def test_the_table_has_each_of_diffraxs_solvers_as_it_is():
    for name, kind in vars(diffrax).items():
        if not isinstance(kind, type) or not issubclass(kind, diffrax.AbstractSolver) or name.startswith("Abstract"):
            continue
        if name not in DIFFRAX_METHODS:
            with pytest.raises(shem.ShemError, match=f"Diffrax's {name} "):
                shem.Solver("diffrax", method=name)
            continue
        method = DIFFRAX_METHODS[name]
        assert method.implicit == issubclass(kind, diffrax.AbstractImplicitSolver), name
        assert (method.calculus == "ito") == issubclass(kind, diffrax.AbstractItoSolver), name
        assert not method.adaptive or issubclass(kind, diffrax.AbstractAdaptiveSolver), name
        if issubclass(kind, diffrax.AbstractSRK):
            assert (method.noise == "additive") == kind.tableau.is_additive_noise(), name


def test_diffrax_is_loaded_only_when_it_is_used():
    script = "import sys, shem.engines.table; sys.exit('diffrax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
