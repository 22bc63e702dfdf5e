"""Under the defaults, the step adapts, the gradient is judged rightly, and a run that gains nothing says why."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pytest
import yaml

import shem
from shem import AnalogTrainable, DiscreteTrainable, Optimizer, Training, mismatch
from shem.runs.job.outcome import no_better_design
from shem.runs.store.results import encode
from shem.train import checkpoint
from shem.train.trainer import Trainer

AS_FOR_A_CIRCUIT = Optimizer("adam", 0.05, "cosine", relative=True, backtrack=True)
QUICK = "solver=euler solver.steps=1 test.pictures=false test.check_step=false test.samples=256"

# Fifty features that move together, and a start that is nearly right. An exact fit exists.
READOUT = """
readout: 1
parameters:
  a: {shape: [50], value: {uniform: [-0.5, 0.5]}}
  w: {shape: [50], init: 0, bounds: [-3, 3]}
inputs: {u: {uniform: [-0.5, 0.5]}}
states: {x: {shape: [50], initial: 0.2 + a * u}}
loss: (w @ x - 0.1 * u)**2
"""
# A second-order modulator that is judged by its bits alone. NumPy's mean loss is -3.87 at 3, and least near 1.5: -7.46.
MODULATOR = """
readout: 128
parameters: {a2: {init: 3, bounds: [0.8, 4], mismatch: 0.05}, bins: "range(1, 5)"}
inputs: {u: {uniform: [-0.5, 0.5]}}
signals: {e: (q - u) * (1 - cos(2 * pi * t / 128)), angle: 2 * pi * bins * t / 128}
states: {x1: {drift: u - q}, x2: {drift: x1 - a2 * q}, q: {initial: 1}, re: {shape: [4]}, im: {shape: [4]}}
events:
  clock: {every: 1, set: {q: "where(x2 > 0, 1, -1)", re: re + e * cos(angle), im: im + e * sin(angle)}}
loss: 10 * log10(sum(re**2 + im**2))
"""
# A buffer that rings.
BUFFER = """
readout: 60n
parameters:
  area: {init: 50, bounds: [0.5, 300], scale: log}
  I: {value: 9.3u, mismatch: 0.03}
  C: {value: 0.55p, mismatch: 0.02}
states:
  i: {drift: (I * tanh((0.1 - out) / 67m) - i) * I / (67m * (20f + 12f * area))}
  out: {drift: i / C}
measures: {settle: "settling(out, 0.1, 3m)"}
specs: {settle: {max: 35n}}
"""
# A resonator that keeps its amplitude. At the usual tolerance, the solver loses more of it than the spec allows.
RESONATOR = """
readout: 300u
parameters: {w: {value: 2 * pi * 1meg, mismatch: 5e-6}, first: {init: 1, bounds: [0.9, 1.1], mismatch: 2e-5}}
states: {x: {initial: first, drift: w * y}, y: {drift: -w * x}}
measures: {amplitude: sqrt(x * x + y * y)}
specs: {amplitude: {min: 0.9999, max: 1.0001}}
"""


def static(parameters, loss=None, sample=None, **task):
    system = shem.System(parameters, lambda t, x, p, u: 0.0, 0.0, 1.0)
    return shem.MonteCarlo(
        system, shem.Task(loss and (lambda y, p, u: loss(p, u)), sample, **task), shem.Solver("euler", 1)
    )


def test_a_good_start_is_improved_and_resumes_and_a_given_rate_is_followed(command, same, interrupt_after, tmp_path):
    (tmp_path / "a.yaml").write_text(READOUT)
    line = f"shem-train paradigm=circuit paradigm.file=a.yaml {QUICK} train.steps=100"
    assert "arning" not in command(f"{line} hydra.run.dir=whole").err
    whole = shem.read_run("whole")
    assert whole.get("test/final/loss") < 1e-8
    assert whole.get("train/loss").max() < 2 * 0.00083

    warning = command(f"{line} optimizer.learning_rate=0.05 hydra.run.dir=given").err
    assert shem.read_run("given").get("train/loss")[1] > 0.1
    assert "optimizer.backtrack=true" in warning
    interrupt_after(3)
    command(f"{line} optimizer.learning_rate=0.05 optimizer.backtrack=true hydra.run.dir=remedied", expect=143)
    command("shem-train resume=remedied")
    same("whole", "remedied")


@pytest.mark.long
def test_training_at_finer_steps_backtracks_and_resumes(circuit):
    experiment = circuit(RESONATOR)
    assert experiment.test(samples=8, converge=False).passing().share == 0

    def train(until, state=None):
        experiment.engine.training_refinement = 0  # as in a new process
        trainer = Trainer(experiment, Training(4, 8, check_gradient=False), AS_FOR_A_CIRCUIT)
        trainer.state = checkpoint.from_tree(checkpoint.to_tree(state)) if state else trainer.state
        while trainer.state.step < until:
            trainer.advance()
        return trainer.state

    (whole,), (resumed,) = train(4).starts, train(4, train(2)).starts
    assert whole.yields[0] == 1 and min(whole.yields) > 0.5
    assert whole.optimizer["accepted"]["factors"]["first"] < 0.1
    np.testing.assert_equal(whole.optimizer, resumed.optimizer)


def test_a_run_from_before_backtracking_goes_on_without_it(command, tiny, tmp_path):
    command(f"shem-train {tiny} optimizer.learning_rate=0.05 hydra.run.dir=old")
    run = shem.read_run("old")
    del run.config["optimizer"]["backtrack"]
    tree = run.tree | {"config": yaml.safe_dump(run.config)}
    (tmp_path / "old/results.h5").write_bytes(encode("finished", "circuit", tree))
    for steps in (7, 8):
        command(f"shem-train {tiny} train.steps={steps} resume=auto hydra.run.dir=old")
        assert "accepted" not in shem.read_run("old").get("checkpoint/starts/0")


def test_only_a_rate_that_is_left_out_backtracks():
    assert dataclasses.astuple(Optimizer()) == dataclasses.astuple(Optimizer(learning_rate=0.02, backtrack=True))
    assert not Optimizer(learning_rate=0.02).backtrack


def test_a_sensitive_parameter_holds_back_no_other_and_failing_samples_only_shorten_the_step():
    parameters = {"near": AnalogTrainable(2, (-1e5, 1e5)), "far": AnalogTrainable(-0.9, (-1, 1))}

    def loss(p, u):
        return p["near"] * u - jnp.log(p["near"]) + (p["far"] - 0.8) ** 2

    experiment = static(parameters, loss, lambda draw: 1 + 0.1 * draw.normal())
    design = shem.fit(experiment, Training(200), AS_FOR_A_CIRCUIT).design
    assert design == pytest.approx({"near": 1, "far": 0.8}, abs=0.02)


def test_a_run_that_stays_better_than_its_start_takes_the_same_steps():
    experiment = static({"g": mismatch(AnalogTrainable(2.5, (0, 3)), 0.1)}, lambda p, u: (p["g"] - 1) ** 2)
    with_it, without = (shem.fit(experiment, Training(60), Optimizer(backtrack=each)) for each in (True, False))
    np.testing.assert_array_equal(with_it.losses, without.losses)


def test_a_narrow_spec_within_wide_bounds():
    """The yield is highest in the middle: 3 σ to each side."""
    parameters = {"R": mismatch(AnalogTrainable(1004, (0, 1e6)), 0.002)}
    experiment = static(parameters, measures={"r": lambda y, p, u: p["R"]}, specs={"r": shem.Spec(994, 1006)})
    design = shem.fit(experiment, Training(120, select="best"), AS_FOR_A_CIRCUIT).design
    assert design["R"] == pytest.approx(1000, abs=0.7)


def test_an_oscillator_with_currents_of_many_decades_is_not_killed():
    """The first step at the full rate stops it. The gradient is sound, though its check passes near a pole at 0."""
    starts = {"I": (2.14e-6, 0.005), "Ic": (5e-6, 0.05)}
    parameters = {name: mismatch(AnalogTrainable(init, (1e-8, 1e-3)), std) for name, (init, std) in starts.items()}

    def frequency(speed):
        return lambda y, p, u: jnp.where(p["I"] > 4e-7, 1 / (2e-12 / p["I"] + 2e-13 / (speed * p["Ic"])), jnp.nan)

    measures = {"slow": frequency(0.7), "fast": frequency(1.4), "power": lambda y, p, u: p["I"] + p["Ic"]}
    specs = {"slow": shem.Spec(0.97e6, 1.03e6), "fast": shem.Spec(0.97e6, 1.03e6), "power": shem.Spec(max=12e-6)}
    experiment = static(parameters, measures=measures, specs=specs)
    design = shem.fit(experiment, Training(200, 128, select="best"), AS_FOR_A_CIRCUIT).design
    assert experiment.test(design).passing().share > 0.99
    assert AnalogTrainable([1e-6] * 3, (1e-8, 1e-3)).ends(np.array([1.1e-8, 2e-6, 1e-3])).tolist() == [-1, 0, 1]


@pytest.mark.long
def test_a_noisy_loss_without_a_gradient_trains(circuit):
    experiment = circuit(MODULATOR, shem.Solver("heun", 1))
    with pytest.warns(shem.ShemWarning, match="At step 1,.*'a2' is zero.*uses gradient=perturbation"):
        design = shem.fit(experiment, Training(45, 64), AS_FOR_A_CIRCUIT).design
    assert 1.2 < design["a2"] < 2


@pytest.mark.parametrize("blind", [AnalogTrainable(0, (-1, 1)), DiscreteTrainable([-1, 0, 1], 0, method="round")])
def test_one_trainable_without_a_gradient_is_found_among_many(blind):
    parameters = {name: AnalogTrainable(0.5, (0, 1)) for name in "abcde"} | {"k": blind}

    def loss(p, u):
        return sum(p[name] ** 2 for name in "abcde") + 0.05 * (p["k"] > u)

    with pytest.warns(shem.ShemWarning, match="At step 1,.*'k' is zero"):
        shem.fit(static(parameters, loss, lambda draw: draw.normal()), Training(1))


@pytest.mark.long
def test_the_jumps_of_a_settling_time_do_not_cost_the_gradient(circuit):
    """The gradient explains a third of the change. The rest is in jumps, each by half a period of the ringing."""
    assert shem.fit(circuit(BUFFER), Training(1, 64)).gradient == "forward"


def test_a_count_needs_a_gradient_only_near_its_limit():
    def experiment(most):
        measures = {"g": lambda y, p, u: p["g"], "count": lambda y, p, u: jnp.floor(20 * p["g"])}
        specs = {"g": shem.Spec(min=0.5), "count": shem.Spec(max=most)}
        return static({"g": mismatch(AnalogTrainable(0.5, (0, 1)), 0.05)}, measures=measures, specs=specs)

    assert shem.fit(experiment(40), Training(1)).gradient == "backprop"
    with pytest.warns(shem.ShemWarning, match="gradient of 'count' in 'g' is zero"):
        shem.fit(experiment(10), Training(1))


def test_a_range_that_dwarfs_the_value_is_named_where_training_fails():
    experiment = static({"g": AnalogTrainable(2e-6, (1e-8, 1e-3))}, lambda p, u: jnp.log(p["g"] / 2.1e-6) ** 2)
    trainer = Trainer(experiment, Training(20, 2, select="best"), Optimizer(learning_rate=0.05))
    while not trainer.finished:
        trainer.advance()
    assert re.search("optimizer.backtrack=true.*'g'.*scale: log", no_better_design(trainer, trainer.chosen().start))


def two_wells(p, u):
    return jnp.minimum(jnp.maximum(p["g"] - 1, 2 - 2 * p["g"]), (p["g"] + 1) ** 2 - 0.5)


# A start, a loss, settings that gain nothing, the cause that the run names, and the settings with its remedy.
CAUSES = {
    "a local optimum": (1, two_wells, {}, "local optimum.*train.starts=8", {"starts": 8}),
    "a plateau": (1.5, lambda p, u: jnp.minimum(p["g"], 0), {}, "gradient is zero.*train.starts=8", {"starts": 8}),
    "a bound": (2, lambda p, u: -abs(p["g"] - 1), {}, "bound of 'g'.*train.starts=8", {"starts": 8}),
    "no rate": (0.5, two_wells, {"rate": 0.0}, "hardly moves", {}),
    "a count": (1, lambda p, u: jnp.floor(30 * p["g"]), {"check_gradient": False}, "gradient=perturbation", None),
}


@pytest.mark.parametrize("name", CAUSES)
def test_a_run_that_gains_nothing_names_a_cause_whose_remedy_works(name):
    init, loss, settings, cause, remedy = CAUSES[name]
    experiment = static({"g": AnalogTrainable(init, (-2, 2))}, loss)

    def train(experiment, rate="auto", **training):
        trainer = Trainer(experiment, Training(30, 2, select="best", **training), Optimizer(learning_rate=rate))
        while not trainer.finished:
            trainer.advance()
        return trainer, trainer.chosen()

    trainer, choice = train(experiment, **settings)
    assert choice.design["g"] == pytest.approx(init)
    assert re.search(cause, no_better_design(trainer, choice.start))
    _, choice = train(experiment if remedy is not None else experiment.replace(gradient="perturbation"), **remedy or {})
    assert loss(choice.design, None) < loss({"g": init}, None) - 0.1
