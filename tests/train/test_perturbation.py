"""The gradient from perturbed designs, the check of the gradient, and never getting worse in silence."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import shem
from shem import AnalogTrainable, DiscreteTrainable, Optimizer, Training


def static(parameters, loss, sample=None, gradient="auto"):
    system = shem.System(parameters, lambda t, x, p, u: 0.0, 0.0, 1.0)
    return shem.MonteCarlo(system, shem.Task(lambda y, p, u: loss(p, u), sample), shem.Solver("euler", 1), gradient)


def test_it_estimates_the_gradient_of_a_probability_and_of_a_choice(objective):
    parameters = {"a": AnalogTrainable([0.2, -0.4], (-1, 1)), "k": DiscreteTrainable([0, 1, 3], 1)}
    experiment = static(parameters, lambda p, u: (p["a"] > u).sum() + p["k"], lambda d: d.normal(2), "perturbation")
    function, raw = objective(experiment, batch_size=200_000)
    gradient, chances = function(raw).gradient, special.softmax(raw["k"])
    np.testing.assert_allclose(gradient["a"], stats.norm.pdf([0.2, -0.4]), rtol=0.06)
    np.testing.assert_allclose(gradient["k"], chances * ([0, 1, 3] - chances @ [0, 1, 3]), atol=0.01)


def test_a_pure_count_trains_to_its_optimum(circuit, trained, examples):
    experiment = circuit((examples / "neuron.yaml").read_text().replace("n + v - 10", "n - 20"), flaws=shem.Flaws(None))
    with pytest.warns(shem.ShemWarning, match="gradient in 'I' is zero.*uses gradient=perturbation"):
        result = trained(experiment, 60, batch_size=8)
    assert (result.gradient, experiment.test(result.design).loss) == ("perturbation", 0)


@pytest.mark.long
def test_the_smooth_sigma_delta_modulator_is_chaotic_and_trains(circuit, trained):
    experiment = circuit("sigma_delta")
    with pytest.warns(shem.ShemWarning, match="uses gradient=perturbation"):
        design = trained(experiment, 50, batch_size=64, validation_samples=256).design
    assert design["g"] == pytest.approx(1, abs=0.03)
    assert experiment.test(design, 256).loss < 2.5e-4


def test_a_gradient_of_the_wrong_sign_is_found_later_on():
    """Past 0.5 the loss rises in stairs, while each stair slopes down."""

    def loss(p, u):
        return -p["a"] + 0.03 * jnp.floor(100 * jnp.maximum(p["a"] + u - 0.5, 0))

    arguments = ({"a": AnalogTrainable(0, (0, 1))}, loss, lambda draw: draw.uniform((), -0.02, 0.02))
    with pytest.warns(shem.ShemWarning, match="At step (51|76).*wrong sign"):
        result = shem.fit(static(*arguments), Training(200), Optimizer("adam", 0.02, "cosine"))
    assert result.design["a"] == pytest.approx(0.5, abs=0.03)
    with pytest.warns(shem.ShemWarning, match="gradient=backprop may lead training astray"):
        assert shem.fit(static(*arguments, "backprop"), Training(200), Optimizer("adam", 0.02)).design["a"] == 1


def test_a_sharp_but_smooth_loss_keeps_autodiff():
    experiment = static({"a": AnalogTrainable(0.49, (0, 1))}, lambda p, u: -1 / (1 + ((p["a"] - 0.5) / 0.004) ** 2))
    assert shem.fit(experiment, Training(60), Optimizer("adam", 0.003)).gradient == "backprop"


def test_a_circuit_run_returns_its_start_or_warns_that_it_is_worse(command, tmp_path):
    (tmp_path / "a.yaml").write_text(
        "readout: 1\nparameters: {g: {init: 0.5, bounds: [0, 1], mismatch: 0.01}}\n"
        "states: {v: {drift: g}}\nloss: abs(v - 0.5)"
    )
    line = "shem-train paradigm=circuit paradigm.file=a.yaml solver=euler solver.steps=1 test.pictures=false"
    line += " train.steps=1 optimizer.learning_rate=0.5 test.check_step=false"
    assert "returns the starting design" in command(f"{line} hydra.run.dir=best").err
    assert (shem.read_run("best").design["g"], shem.read_run("best").get("train/chosen_step")) == (0.5, 0)
    assert "made the design worse" in command(f"{line} train.select=last").err


def test_a_run_that_turned_to_perturbation_resumes_bit_for_bit(command, same, tmp_path):
    (tmp_path / "a.yaml").write_text(
        "readout: 1\nparameters: {g: {init: 0.2, bounds: [0, 1], mismatch: 0.1}}\n"
        "states: {v: {drift: g}}\nloss: (floor(20 * v) - 12)**2"
    )
    line = "shem-train paradigm=circuit paradigm.file=a.yaml solver=euler solver.steps=1 test.pictures=false"
    line += " optimizer.schedule=constant test.check_step=false"
    command(f"{line} train.steps=30 hydra.run.dir=whole")
    command(f"{line} train.steps=13 hydra.run.dir=part")
    command("shem-train resume=part train.steps=30")
    same("whole", "part")
    whole, part = shem.read_run("whole"), shem.read_run("part")
    assert (part.get("solver/gradient"), part.get("warnings")) == ("perturbation", whole.get("warnings"))


@pytest.mark.parametrize(
    "paradigm",
    [
        "paradigm.height=3 paradigm.width=3",
        "paradigm=obc solver.steps=5",
        "paradigm=tln paradigm.branches=3 paradigm.sections=1",
    ],
)
@pytest.mark.long
def test_every_paradigm_trains_by_perturbation(command, paradigm):
    small = (
        "train.steps=2 train.batch_size=4 test.samples=4 test.check_step=false test.review=false test.pictures=false"
    )
    command(f"shem-train {paradigm} {small} train.select=last gradient=perturbation hydra.run.dir=run")
    run = shem.read_run("run")
    assert run.get("solver/gradient") == "perturbation"
    assert any((run.design[name] != value).any() for name, value in run.get("initial").items())
