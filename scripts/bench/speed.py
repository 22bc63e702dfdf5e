"""A training step of each study against stock Diffrax, and against this processor's limit."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from scripts.bench.measure import RECIPES, isolated, median_seconds, table, trainer_for

EXAMPLES = Path(__file__).parents[2] / "examples"

# The floating-point operations and the random draws that a step cannot avoid. A gradient counts as two more passes.
WORK = {
    # A stage of a cell: 9 multiply-adds, a clip, the drive and the leak, and Heun's update.
    "cnn": (3 * 128 * 256 * 30 * (18 + 2 + 2 + 4), 128 * 256 * 19),
    # A stage: a sine of 14 operations and 4 more for each coupling and each oscillator.
    "obc": (3 * 512 * 100 * (104 + 60) * 18, 512 * (50 * 60 + 104 * 4 + 60)),
    # A term of a trial: one branch added, and the real part of a complex quotient summed. Then the continued fractions.
    "tln": (3 * 8 * 2 * 64 * (1056 * 13 + 32 * 32 * 4 + 32 * 8 * 8), 8 * (2 * 32 * 25 + 32 * 32)),
}


def ours(name):
    """Seconds for a step; then some chips, their noiseless outputs, and the converged ones in the time domain."""
    import shem

    trainer = trainer_for(name)
    experiment, design = trainer.experiment, trainer.space.initial
    seconds = median_seconds(trainer.advance, most=24 if name == "tln" else 200)
    quiet = experiment.replace(flaws=shem.Flaws(experiment.flaws.mismatch, None))
    if name == "tln":
        study = shem.load_study("tln", challenges=4)
        quiet = quiet.replace(task=study.task)
    y, p, u, _ = quiet.simulate(design, 2 if name == "tln" else 64)
    exact = quiet.replace(solver=shem.Solver("rk4", 2000)).simulate(design, len(y)).y
    if name == "tln":
        return seconds, design, None, (p, u, y[:, :4], exact[:, :4])
    if name == "obc":
        data = (np.unique(u["pattern"].reshape(len(y), -1), axis=0), shem.load_study("obc").labels["edges"])
        return seconds, {"k": trainer.space.raw["k"], "lock": 1.0}, data, (p, u, y, exact)
    return seconds, design, np.stack([u, exact], 1), (p, u, y, exact)


def theirs(name, design, data, p, u):
    from scripts.bench import stock

    return stock.step_seconds(name, design, data), stock.outputs(name, p, u, data)


def from_graph(name):
    import shem

    models, study = runpy.run_path(str(EXAMPLES / "graph_studies.py")), shem.load_study(name)
    design, task = trainer_for(name, study).space.initial, study.task
    if name == "cnn":
        system = models["cnn"](design, 16, 16)
        task = shem.Task(
            lambda y, p, u: study.task.loss(y["cells"], p, u["image"]), lambda d: {"image": study.task.sample(d)}
        )
    else:
        system = models["obc"](design, study.labels["edges"], (10, 6), [-1, -0.5, 0, 0.5])
        task = shem.Task(lambda y, p, u: study.task.loss(y["phases"], p, u), study.task.sample)
    return median_seconds(trainer_for(name, SimpleNamespace(system=system, task=task)).advance)


def rates():
    """Operations a second in a large matrix product, and normal draws a second, on all cores."""
    import jax.numpy as jnp

    from shem import Draw
    from shem.simulate.lanes import lanewise
    from shem.train.kernel import Kernel

    draws = Kernel(lambda key, index, _: (lanewise(lambda n: Draw(key, n).normal(4096)[0], index), ()), 32)
    drawing = median_seconds(lambda: draws(np.zeros(2, np.uint32), np.arange(4096)), 1)
    matrix = jnp.ones((2048, 2048))
    return 2 * 2048**3 / median_seconds(lambda: (matrix @ matrix).block_until_ready(), 1), 4096**2 / drawing


def against_stock():
    operations, draws = isolated(rates)
    rows, graphs = [], []
    for name in RECIPES:
        seconds, design, data, (p, u, y, exact) = isolated(ours, name)
        slow, stock_y = isolated(theirs, name, design, data, p, u)
        errors = [f"{np.sqrt(np.mean((each - exact) ** 2)):.1e}" for each in (y, stock_y)]
        limit = WORK[name][0] / operations + WORK[name][1] / draws
        times = [f"{1e3 * each:,.1f}" for each in (slow, seconds)]
        rows.append([name, *times, f"{slow / seconds:,.0f}×", *errors, f"{1e3 * limit:.2f}", f"{seconds / limit:.1f}×"])
        if name != "tln":
            graph = isolated(from_graph, name)
            graphs.append([name, f"{1e3 * graph:.1f}", f"{slow / graph:.1f}×"])
    header = ["study", "stock (ms)", "Shem (ms)", "ratio", "Shem's error", "stock's error", "limit (ms)", "above it"]
    table("One training step. The TLN's stock time is 64 times that of 4 references on one chip.", header, rows)
    print(f"\nThe limit is at {operations / 1e9:.0f} GFLOP/s and {draws / 1e6:.0f} million normal draws a second.")
    table("The same hardware in the graph language.", ["study", "Shem (ms)", "against stock"], graphs)
