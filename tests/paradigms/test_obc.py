import numpy as np
import pytest
from scipy.integrate import solve_ivp

import shem
from shem.paradigms.obc.model import dac_levels, sin_cos_pi

HEUN = shem.Solver("heun", 50)


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.txt").write_text("0110\n1001\n0111\n\n1100\n1010\n0001\n")
    return str(tmp_path / "small.txt")


@pytest.mark.parametrize(("connectivity", "count"), [(4, 17), (8, 29), ("all", 66)])
@pytest.mark.long
def test_dynamics_against_scipy(small, connectivity, count):
    study = shem.load_study("obc", patterns=small, connectivity=connectivity, bits=3, init="random")
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("rk4", 400), flaws=shem.Flaws(noise=None))
    y, p, u, _ = experiment.simulate()
    edges, k = study.labels["edges"], np.zeros((12, 12))
    rows, columns = np.divmod(edges, 4)
    assert len(np.unique(edges, axis=0)) == count
    assert (
        connectivity == "all" or (np.hypot(np.diff(rows), np.diff(columns)) < (1.1 if connectivity == 4 else 1.5)).all()
    )
    k[tuple(edges.T)] = p["k"][0]

    def slope(t, x):
        return -((k + k.T) * np.sin(np.pi * (x[:, None] - x))).sum(1) - p["lock"].ravel() * np.sin(2 * np.pi * x)

    expected = solve_ivp(slope, (0, 1), u["phases"].ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(y.ravel(), expected, atol=1e-6)


def test_the_fast_sine_and_cosine(use):
    use("float32")
    x = np.linspace(-7, 7, 20_001, dtype=np.float32)
    np.testing.assert_allclose(
        sin_cos_pi(x), [np.sin(np.pi * x.astype(float)), np.cos(np.pi * x.astype(float))], atol=1e-6
    )


@pytest.mark.parametrize("per_coupling", [True, False])
def test_both_forms_of_noise(small, per_coupling):
    study = shem.load_study("obc", patterns=small, noise_per_coupling=per_coupling)
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("euler", 2))
    y, _, u, _ = experiment.simulate({"k": np.zeros(17), "lock": 0}, 8000)
    degree = [[2, 3, 3, 2], [3, 4, 4, 3], [2, 3, 3, 2]] if per_coupling else 1
    np.testing.assert_allclose((y - u["phases"]).std(0), 0.025 * np.array(degree), rtol=0.035)


@pytest.mark.long
def test_the_continuous_adjoint_approaches_backpropagation(small, objective):
    study, errors = shem.load_study("obc", patterns=small), []
    for steps in (64, 512):
        gradients = []
        for method in ("backprop", "adjoint"):
            function, raw = objective(shem.MonteCarlo(study.system, study.task, shem.Solver("heun", steps), method))
            gradients.append(np.hstack([part.ravel() for part in function(raw).gradient.values()]))
        errors.append(np.linalg.norm(gradients[1] - gradients[0]) / np.linalg.norm(gradients[0]))
    assert errors[1] < min(errors[0] / 4, 2e-3)


def test_levels():
    assert (dac_levels(1).tolist(), dac_levels(2).tolist()) == ([-1, 1], [-1, -0.5, 0, 0.5])


@pytest.mark.parametrize(("bits", "start"), [(3, "random"), (8, "hebbian")])
@pytest.mark.long
def test_a_run_stores_exact_levels_baselines_and_pictures(command, small, bits, start):
    command(
        f"shem-train paradigm=obc paradigm.patterns={small} paradigm.bits={bits} paradigm.init={start} train.steps=4 "
        "paradigm.train_lock=false paradigm.corruption=flip train.batch_size=32 train.validation_samples=32 "
        "train.search.rounds=1 train.search.samples=32 test.samples=32 test.check_step=false hydra.run.dir=run"
    )
    run = shem.read_run("run")
    codes = (run.design["k"] + 1) * 2 ** (bits - 1)
    assert set(codes) <= set(range(2**bits))
    assert (run.design["lock"], run.design["edges"].shape) == (1, (17, 2))
    assert run.get("baselines/no_couplings/loss") == pytest.approx(0.1, abs=0.05)
    assert (set(run.tree["baselines"]), set(run.tree["pictures"])) == (
        {"hebbian", "no_couplings"},
        {"patterns", "recall"},
    )


@pytest.mark.long
def test_untrained_designs_match_the_reference(data_dir, use):
    use("float32")

    def score(design=None, **options):
        study = shem.load_study("obc", patterns=str(data_dir / "paper_digits_10x6.txt"), **options)
        return shem.MonteCarlo(study.system, study.task, HEUN, flaws=shem.Flaws(None)).test(design, 16_384).loss

    assert [score(bits=bits) for bits in (1, 2, 3)] == pytest.approx([0.143, 0.022, 0.025], rel=0.03, abs=0.003)
    assert score({"k": np.zeros(104), "lock": 10}) == pytest.approx(0.0093, abs=0.0015)
    assert score({"k": np.zeros(104), "lock": 0}, corruption="flip") == pytest.approx(0.094, abs=0.001)
