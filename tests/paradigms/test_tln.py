import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import shem
from shem.paradigms.tln import puf
from shem.paradigms.tln.laplace import Challenges
from shem.paradigms.tln.model import readout_noise

QUIET = shem.Flaws(noise=None)
GAINS = ("gc_t", "gc_s", "gl_t", "gl_s")


def designs(sections, count):
    """The fastest and the slowest corner, then random corners and random inner points in turn."""
    random, sizes = np.random.default_rng(0), {"C": sections + 1, "L": sections} | dict.fromkeys(GAINS, sections)
    for number in range(count):
        raw = {name: random.uniform(-1, 1, size) for name, size in sizes.items()}
        if number < 2:
            raw = {name: np.full(size, (-1.0) ** (number + (name not in GAINS))) for name, size in sizes.items()}
        raw = {name: np.sign(value) if number % 2 else value for name, value in raw.items()}
        yield {name: 2.0**value if name in GAINS else 1e-9 * 10.0**value for name, value in raw.items()}


def star_matrix(p, star, challenge):
    """The equations as a matrix over (V0, then I and V of each section of each branch)."""
    sections, branches = p["L"].shape[0], len(challenge)
    matrix = np.zeros((1 + 2 * sections * branches,) * 2)
    for b in np.flatnonzero(challenge):
        for i in range(sections):
            current = 1 + 2 * (b * sections + i)
            behind, c_behind = (current - 1, p["C"][i, star, b]) if i else (0, p["C"][0, star, 0])
            matrix[behind, current] = -p["gc_s"][i, star, b] / c_behind
            matrix[current, [behind, current + 1]] = (
                np.array([p["gl_t"][i, star, b], -p["gl_s"][i, star, b]]) / p["L"][i, star, b]
            )
            matrix[current + 1, current] = p["gc_t"][i, star, b] / p["C"][i + 1, star, b]
    return matrix


def by_modes(p, star, challenge):
    """The exact centre voltage, from the eigenvectors and the pulse's transform."""
    rates, modes = np.linalg.eig(star_matrix(p, star, challenge))
    weights, s = modes[0] * np.linalg.inv(modes)[:, 0], np.where(abs(rates) < 1e3, 1e3j, rates)
    pulse = np.expm1(-s * 0.5e-9) * np.expm1(-s * 1.5e-9) / (0.5e-9 * s**2)
    return (weights * pulse * np.exp(s * 1e-8)).sum().real / p["C"][0, star, 0]


@pytest.mark.parametrize(
    ("precision", "tolerance"), [pytest.param("float32", 1e-3, marks=pytest.mark.long), ("float64", 3e-5)]
)
def test_laplace_is_exact_across_the_bounds_at_full_size(use, precision, tolerance):
    use(precision)
    study = shem.load_study("tln", challenges=2)
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("laplace"), flaws=QUIET)
    for design in designs(4, 12):
        y, p, u, finite = experiment.simulate(design)
        chip = {name: values[0].astype(float) for name, values in p.items()}
        challenges = np.asarray(puf.challenges_of(Challenges(u.references[0], u.flipped[0])))
        assert finite[0]
        np.testing.assert_allclose(
            y[0, [1, 40], 1], [by_modes(chip, 1, challenges[n]) for n in (1, 40)], atol=tolerance * abs(y).max()
        )


@pytest.mark.long
def test_laplace_and_the_time_domain_agree_in_voltage_and_gradient(objective):
    study = shem.load_study("tln", branches=3, sections=2, challenges=2, scale="log")
    task = dataclasses.replace(study.task, surrogate=lambda y, p, u: (y[:, 0] * (1 + y[:, 1])).sum())
    methods = [(shem.Solver("laplace", rtol=1e-8), "backprop"), (shem.Solver("laplace", rtol=1e-8), "forward")]
    experiments = [
        shem.MonteCarlo(study.system, task, solver, gradient, QUIET, chunk=3)
        for solver, gradient in (*methods, (shem.Solver("rk4", 20_000), "checkpoint"))
    ]
    functions = [objective(experiment, batch_size=1)[0] for experiment in experiments]
    for design in designs(2, 6):
        raw = {name: trainable.encode(design[name]) for name, trainable in study.system.parameters.trainables.items()}
        voltages = [experiment.simulate(design).y for experiment in experiments[::2]]
        gradients = [np.hstack(list(function(raw).gradient.values())) for function in functions]
        for *others, stepped in (voltages, gradients):
            np.testing.assert_allclose(others, [stepped] * len(others), atol=1e-4 * abs(stepped).max())


@pytest.mark.long
def test_an_unstable_or_unconverged_chip_is_never_returned():
    study = shem.load_study("tln", branches=3, sections=2, challenges=2, rstd=0.4)
    outcome = shem.MonteCarlo(study.system, study.task, shem.Solver("laplace"), flaws=QUIET).simulate(samples=16)
    chips = [{name: values[chip] for name, values in outcome.p.items()} for chip in range(16)]
    growth = [max(np.linalg.eigvals(star_matrix(p, star, np.ones(3))).real.max() for star in (0, 1)) for p in chips]
    unstable = np.array(growth) > 1e3
    passive = np.array([all((value > 0).all() for value in p.values()) for p in chips])
    assert unstable.any() and passive.any()
    assert np.isnan(outcome.y[unstable]).all()
    assert np.isfinite(outcome.y[passive]).all()
    study = shem.load_study("tln", branches=3, sections=2, challenges=2)
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("laplace"), flaws=QUIET)
    assert experiment.test({"C": np.full(3, 1e-14)}, 4).failed == 4


def test_a_lossless_star_conserves_energy_after_the_pulse():
    system, challenge = shem.load_study("tln", branches=3, sections=2).system, np.array([1.0, 0, 1])
    system._output = None
    design = {"C": [2e-9, 1e-9, 3e-9], "L": [1e-9, 2e-9]}
    experiment = shem.MonteCarlo(
        system, shem.Task(None, lambda _: challenge), shem.Solver("rk4", 1000), flaws=shem.Flaws(None, None)
    )
    x, p, _, _ = experiment.simulate(design, times=np.linspace(2e-9, 1e-8, 9))
    energy = 2e-9 * (x["V0"][0] ** 2).sum(1) + (p["C"][:, 1:] * x["V"][0] ** 2 + p["L"] * x["I"][0] ** 2).sum((1, 2, 3))
    assert energy[0] > 1e-9
    np.testing.assert_allclose(energy, energy[0], rtol=1e-7)


def test_thermal_noise_follows_the_lyapunov_equation():
    study, challenge = shem.load_study("tln", branches=6, sections=1), np.array([1.0, 1, 0, 1, 1, 1])
    design = {"C": [5e-10, 1e-9], "L": [2e-9], "gc_s": [1.5], "gc_t": [0.7], "gl_t": [1.2], "gl_s": [0.9]}
    task = shem.Task(None, lambda _: challenge)
    y, p, _, _ = shem.MonteCarlo(study.system, task, shem.Solver("rk4", 200), flaws=shem.Flaws(None)).simulate(
        design, 6000
    )
    chip = {name: values[0] for name, values in p.items()}
    matrix = star_matrix(chip, 0, challenge) * 1e-8
    power = 1e-22 * np.diag([5 * (1.5 / 5e-10) ** 2, *[(1.2**2 + 0.9**2) / 2e-9**2, (0.7 / 1e-9) ** 2] * 6])

    def slope(t, flat):
        return (matrix @ flat.reshape(13, 13) + flat.reshape(13, 13) @ matrix.T + power).ravel()

    variance = solve_ivp(slope, (0, 1), np.zeros(169), rtol=1e-7, atol=1e-12).y[0, -1]
    assert y.var(0) == pytest.approx([variance] * 2, rel=0.06)
    assert 1e-7 * readout_noise(chip, challenge) == pytest.approx(np.sqrt(2 * variance), rel=0.15)


@pytest.mark.parametrize(("chains", "published"), [(1, 0.190), (2, 0.100), (3, 0.062), (4, 0.043)])
def test_i2o_of_xor_arbiter_pufs(chains, published):
    """Stefani et al.'s values for 64 bits."""
    random = np.random.default_rng(chains)
    challenges = np.asarray(
        puf.challenges_of(Challenges(random.integers(2, size=(1500, 64)), np.arange(64))), np.float32
    )
    parities = np.cumprod(1 - 2 * challenges[:, ::-1], axis=1)
    answers = np.prod(np.sign(parities @ random.normal(size=(chains, 64, 80)).astype(np.float32)), axis=0) > 0
    assert np.mean([puf.i2o(chip.astype(float), 64) for chip in answers.T]) == pytest.approx(published, abs=0.012)


@pytest.mark.parametrize("references", [1, 7, 32, 1024])
def test_a_random_function_scores_the_floor(references):
    heads = np.arange(references + 1)
    assert puf.i2o_floor(references) == pytest.approx(
        stats.binom.pmf(heads, references, 0.5) @ abs(heads / references - 0.5)
    )
    answers = np.random.default_rng(0).integers(2, size=(300, 33 * references)).astype(float)
    assert np.mean([puf.i2o(chip, 32) for chip in answers]) == pytest.approx(puf.i2o_floor(references), rel=0.03)


@pytest.mark.long
def test_a_run_has_its_metrics_its_check_and_its_frozen_centre(command):
    command(
        "shem-train paradigm=tln paradigm.branches=6 paradigm.sections=2 paradigm.many_challenges=64 train.steps=3",
        "train.freeze=[C[0],L[0]]", "test.samples=32", "hydra.run.dir=run",
    )  # fmt: skip
    run = shem.read_run("run")
    assert (run.design["C"] == 1e-9).tolist() + (run.design["L"] == 1e-9).tolist() == [True, False, False, True, False]
    metrics = run.get("test/final/metrics")
    for name in ("uniformity", "uniqueness"):
        assert abs(metrics[name]["value"] - 0.5) < 4 * metrics[name]["stderr"]
    assert 0 < metrics["bit_error_rate"]["value"] < 0.3
    assert run.get("checks/time_domain_difference") < 1e-3 * run.get("checks/time_domain_signal")
    assert run.get("baselines/ideal_puf/loss") == pytest.approx(0.070, abs=5e-4)
    assert "puf" in run.tree["pictures"]


def test_the_starting_design_matches_the_reference(use):
    use("float32")
    study = shem.load_study("tln")
    score = shem.MonteCarlo(study.system, study.task, shem.Solver("laplace"), flaws=QUIET).test(samples=768)
    assert score.loss == pytest.approx(0.123, abs=0.006)
