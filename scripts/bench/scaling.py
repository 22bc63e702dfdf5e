"""How time and memory grow with the problem."""

import os
import runpy
import time
from pathlib import Path

import numpy as np

from scripts.bench.measure import isolated, median_seconds, megabytes, table, trainer_for
from scripts.bench.speed import EXAMPLES


def compile_graph(edges):
    """Seconds to build an oscillator network with this many couplings, and from there to the end of its first step."""
    import shem

    build, random, count = (
        runpy.run_path(str(EXAMPLES / "graph_studies.py"))["obc"],
        np.random.default_rng(0),
        edges // 2,
    )
    pairs = (np.arange(edges)[:, None] + np.stack([np.zeros(edges, int), random.integers(1, count, edges)], 1)) % count
    began = time.perf_counter()
    system = build({"k": np.zeros(edges), "lock": 1.0}, pairs, (count,), [-1, 0, 1])
    built = time.perf_counter()
    task = shem.Task(lambda y, p, u: (y["phases"] ** 2).mean(), lambda draw: {"phases": draw.uniform(count)})
    shem.fit(shem.MonteCarlo(system, task, shem.Solver("heun", 10)), shem.Training(1, 32))
    return built - began, time.perf_counter() - built


def graph_compilation():
    times = {edges: isolated(compile_graph, edges) for edges in (100, 10_000)}
    rows = [
        [f"{n:,}", f"{build:.2f}", f"{first:.2f}", f"{(build + first) / sum(times[100]):.2f}×"]
        for n, (build, first) in times.items()
    ]
    table(
        "A graph, from its first node to its first step.", ["edges", "build (s)", "compile and step (s)", "ratio"], rows
    )


def working_memory(gradient, steps):
    import shem
    from shem.train.trainer import Trainer

    study = shem.load_study("obc")
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("heun", steps), gradient, chunk=32)
    trainer = Trainer(experiment, shem.Training(1, 32), shem.Optimizer())
    trainer.advance()
    return f"{trainer.objective.autodiff.kernel(trainer.experiment.equations.plan).memory() / 1e6:.1f}"


def _memory_rows(counts):
    return [
        [name, *(working_memory(name, steps) for steps in counts)] for name in ("backprop", "checkpoint", "adjoint")
    ]


def adjoint_memory():
    counts = (64, 640, 6400)
    header = ["gradient", *(f"{steps} steps" for steps in counts)]
    table("Megabytes that XLA reserves for a chunk of 32 noisy OBC samples.", header, isolated(_memory_rows, counts))


def sized(case, factor):
    """Seconds for a step or a test, and the peak memory of the process."""
    if case == "test samples":
        experiment = trainer_for("cnn").experiment
        return median_seconds(lambda: experiment.test(samples=4096 * factor, converge=False), 1), megabytes()
    patterns = Path(os.environ["SHEM_BENCH_SCRATCH"]) / "patterns.npy"
    np.save(patterns, np.random.default_rng(0).random((5, 10, 6 * factor)) > 0.5)
    name, options = {
        "batch": ("cnn", {"batch": 128 * factor}),
        "image area": ("cnn", {"data": "shapes", "width": 16 * factor}),
        "oscillators": ("obc", {"patterns": str(patterns)}),
        "branches": ("tln", {"branches": 32 * factor}),
    }[case]
    return median_seconds(trainer_for(name, **options).advance, 1, 24), megabytes()


def tenfold():
    rows = []
    for case in ("batch", "test samples", "image area", "oscillators", "branches"):
        (usual, small), (larger, large) = (isolated(sized, case, factor) for factor in (1, 10))
        rows.append(
            [
                case,
                f"{1e3 * usual:.1f}",
                f"{1e3 * larger:.1f}",
                f"{larger / usual:.1f}×",
                f"{small:.0f}",
                f"{large:.0f}",
            ]
        )
    table(
        "Ten times the usual size.", ["of", "usual (ms)", "tenfold (ms)", "ratio", "usual (MB)", "tenfold (MB)"], rows
    )
