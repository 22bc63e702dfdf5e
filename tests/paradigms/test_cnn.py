import json

import numpy as np
import pytest
from PIL import Image
from scipy.integrate import solve_ivp

import shem
from shem.paradigms.cnn.model import CLASSIC, ideal_edges

PAPER = {
    "A": [[-0.37, 0.68, -0.37], [0.68, 0.60, 0.68], [-0.37, 0.68, -0.37]],
    "B": [[-1.21, -0.68, -1.21], [-0.68, 7.76, -0.68], [-1.21, -0.68, -1.21]],
    "z": -1.77,
}


def by_scipy(A, B, z, image):
    """The paper's equation, cell by cell. A and B are [3, 3, height, width]."""
    cells = list(np.ndindex(image.shape))
    feedback, drive = np.zeros((image.size, image.size)), np.ravel(z + 0 * image).copy()
    for row, (i, j) in enumerate(cells):
        for column, (k, m) in enumerate(cells):
            if abs(i - k) <= 1 and abs(j - m) <= 1:
                feedback[row, column] = A[1 + i - k, 1 + j - m, i, j]
                drive[row] += B[1 + i - k, 1 + j - m, i, j] * image[k, m]
    solution = solve_ivp(lambda t, x: feedback @ x.clip(-1, 1) + drive - x, (0, 1.5), 0 * drive, rtol=1e-9, atol=1e-11)
    return solution.y[:, -1].clip(-1, 1).reshape(image.shape)


@pytest.mark.long
def test_against_scipy_with_asymmetric_templates_and_mismatch(objective):
    random, study = np.random.default_rng(0), shem.load_study("cnn", height=4, width=6, symmetric=False)
    design = {"A": random.normal(size=(3, 3)) / 2, "B": random.normal(size=(3, 3)) / 3, "z": 0.2}
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("rk4", 300), flaws=shem.Flaws(noise=None))
    y, p, u, _ = experiment.simulate(design, 3)
    assert 0.2 < (abs(y) < 1).mean() < 0.9
    assert (p["A"] / design["A"][..., None, None]).std(axis=(3, 4)).mean() == pytest.approx(0.1, rel=0.1)
    for n in range(3):
        np.testing.assert_allclose(y[n], by_scipy(p["A"][n], p["B"][n], p["z"][n], u[n]), atol=2e-5)
    function, raw = objective(experiment, design)
    direction = {name: 1e-7 * random.normal(size=value.shape) for name, value in raw.items()}
    ahead, behind = (function({name: raw[name] + sign * direction[name] for name in raw}).value for sign in (1, -1))
    gradient = function(raw).gradient
    assert sum(gradient[name] @ direction[name] for name in raw) == pytest.approx((ahead - behind) / 2, rel=1e-4, abs=0)


def test_the_target_is_the_classic_templates_output_on_grey_levels_too():
    image = np.random.default_rng(0).uniform(-0.1, 0.1, (4, 5))
    A, B = (np.broadcast_to(CLASSIC[name][..., None, None], (3, 3, 4, 5)) for name in "AB")
    np.testing.assert_allclose(ideal_edges(image), by_scipy(A, B, -0.5, image), atol=1e-6)


def test_splits_share_no_image_and_the_test_cycles_with_inverses(tmp_path):
    np.save(tmp_path / "images.npy", np.linspace(0.01, 1, 20)[:, None, None] * np.array([[1, -1]]))
    task, key = shem.load_study("cnn", data=str(tmp_path / "images.npy")).task, np.zeros(2, np.uint32)
    seen = {
        split: [float(task.sample(shem.Draw(key, np.int32(n), split))[0, 0]) for n in range(40)]
        for split in ("train", "validation", "test")
    }
    assert seen["test"][:6] == seen["test"][6:12]
    assert seen["test"][0] == -seen["test"][1]
    sizes = [set(np.abs(values)) for values in seen.values()]
    assert sum(map(len, sizes)) == len(set.union(*sizes))


@pytest.mark.long
def test_a_folder_of_images_with_noise_and_the_adjoint(command, tmp_path):
    (folder := tmp_path / "données (1)").mkdir()
    for number in range(4):
        Image.fromarray(np.random.default_rng(number).random((5, 7)) > 0.5).save(folder / f"{number}.PNG")
    command(
        "shem-train nonideality=mismatch_noise gradient=adjoint train.steps=2 train.batch_size=4 test.samples=8",
        "paradigm.data=données (1)", "test.check_step=false", "hydra.run.dir=run",
    )  # fmt: skip
    run = shem.read_run("run")
    assert run.get("example/image").shape == (5, 7)
    assert Image.open("run/edges.png").width > 300


@pytest.mark.long
def test_the_papers_recipe_and_template_on_caltech(command, data_dir, tmp_path):
    (tmp_path / "paper.json").write_text(json.dumps(PAPER))
    command("shem-train experiment=cnn_paper test.pictures=false hydra.run.dir=trained")
    command("shem-train experiment=cnn_paper test.pictures=false design=paper.json train.steps=0 hydra.run.dir=given")
    trained, given = shem.read_run("trained"), shem.read_run("given")
    assert trained.get("test/initial/loss") == pytest.approx(0.433, abs=0.005)
    assert trained.get("test/final/loss") <= 0.031
    assert given.get("test/final/loss") == pytest.approx(0.0287, abs=0.0012)
    assert {name: value.tolist() for name, value in given.design.items()} == PAPER
