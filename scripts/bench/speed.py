"""A training step of each study against stock Diffrax, and against this processor's limit."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from scripts.bench.measure import RECIPES, table, trainer_for
from scripts.bench.race import Race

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
    """The step; then some chips, their noiseless outputs, and the converged ones in the time domain."""
    import shem

    trainer = trainer_for(name)
    experiment, design = trainer.experiment, trainer.space.initial
    quiet = experiment.replace(flaws=shem.Flaws(experiment.flaws.mismatch, None))
    if name == "tln":
        study = shem.load_study("tln", challenges=4)
        quiet = quiet.replace(task=study.task)
    y, p, u, _ = quiet.simulate(design, 2 if name == "tln" else 64)
    exact = quiet.replace(solver=shem.Solver("rk4", 2000)).simulate(design, len(y)).y
    if name == "tln":
        return trainer.advance, (design, None, p, u, y[:, :4], exact[:, :4])
    if name == "obc":
        data = (np.unique(u["pattern"].reshape(len(y), -1), axis=0), shem.load_study("obc").labels["edges"])
        return trainer.advance, ({"k": trainer.space.raw["k"], "lock": 1.0}, data, p, u, y, exact)
    return trainer.advance, (design, np.stack([u, exact], 1), p, u, y, exact)


def theirs(name, design, data, p, u):
    from scripts.bench import stock

    share = stock.TLN_SHARE if name == "tln" else 1
    return stock.training_step(name, design, data), (share, stock.outputs(name, p, u, data))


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
    return trainer_for(name, SimpleNamespace(system=system, task=task)).advance, None


def matrix_product():
    """It sets the processor's rate of operations, on all cores."""
    import jax.numpy as jnp

    matrix = jnp.ones((2048, 2048))
    return lambda: (matrix @ matrix).block_until_ready(), 2 * 2048**3


def normal_draws():
    from shem import Draw
    from shem.engines.ode.compiled.kernel import Kernel
    from shem.jaxpr.batching import vmap_last

    draws = Kernel(lambda key, index, _: (vmap_last(lambda n: Draw(key, n).normal(4096)[0], index), ()), 32)
    return lambda: draws(np.zeros(2, np.uint32), np.arange(4096)), 4096**2


def milliseconds(seconds):
    return f"{1e3 * np.median(seconds):,.1f}"


def ratio(slow, fast):
    low, middle, high = np.quantile(slow / fast, [0.25, 0.5, 0.75])
    digits = int(middle < 100)
    return f"{middle:,.{digits}f}× ({low:,.{digits}f} to {high:,.{digits}f})"


def against_stock():
    rows, graphs, rates = [], [], []
    for name in RECIPES:
        with Race() as race:
            design, data, p, u, y, exact = race.add("ours", ours, name)
            share, stock_y = race.add("stock", theirs, name, design, data, p, u)
            if name != "tln":
                race.add("graph", from_graph, name)
            operations, draws = race.add("product", matrix_product), race.add("draws", normal_draws)
            times = race.run()
        fast, slow = times["ours"], times["stock"] / share
        rates.append([operations / times["product"], draws / times["draws"]])
        limit = WORK[name][0] / rates[-1][0] + WORK[name][1] / rates[-1][1]
        errors = [f"{np.sqrt(np.mean((each - exact) ** 2)):.1e}" for each in (y, stock_y)]
        above = f"{np.median(fast / limit):.1f}×"
        rows.append([name, *map(milliseconds, (slow, fast)), ratio(slow, fast), *errors, milliseconds(limit), above])
        if name != "tln":
            graphs.append([name, milliseconds(times["graph"]), ratio(slow, times["graph"])])
    header = ["study", "stock (ms)", "Shem (ms)", "ratio", "Shem's error", "stock's error", "limit (ms)", "above it"]
    table("One training step. The TLN's stock time is 64 times that of 4 references on one chip.", header, rows)
    print("\nEach ratio is the median of rounds that time both sides in turn, with their quartiles.")
    operations, draws = np.median(rates, axis=(0, 2))
    print(f"The limit is at {operations / 1e9:.0f} GFLOP/s and {draws / 1e6:.0f} million normal draws a second.")
    table("The same hardware in the graph language.", ["study", "Shem (ms)", "against stock"], graphs)
