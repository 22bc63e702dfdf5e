"""Timing, isolation and tables for the benchmark."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

# The paper's recipes: solver, steps, mismatch, noise, batch, learning rate.
RECIPES = {
    "cnn": ("heun", 15, 1.0, None, 128, 0.01),
    "obc": ("heun", 50, None, 1.0, 512, 0.1),
    "tln": ("laplace", None, 1.0, None, 8, 0.005),
}


def cnn_data() -> str:
    """The benchmark never downloads. A step takes as long on generated shapes of the same size."""
    folder = Path(os.environ.get("SHEM_DATA_DIR", os.devnull))
    return "caltech" if (folder / "caltech101_silhouettes_16_split1.mat").exists() else "shapes"


def fresh_process() -> ProcessPoolExecutor:
    """It has its own JAX settings, compiled code and peak memory."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with fresh_process() as pool:
        return pool.submit(function, *arguments).result()


def megabytes(usage: resource.struct_rusage | None = None) -> float:
    """Peak resident memory."""
    return (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def median_seconds(function: Callable[[], Any], seconds: float = 2.0, most: int = 200) -> float:
    """After one call that compiles, the median of at least three, or of as many as take ten seconds."""
    function()
    times: list[float] = []
    while (len(times) < 3 and sum(times) < 10) or (sum(times) < seconds and len(times) < most):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def trainer_for(name: str, study: Any = None, *, batch: int | None = None, **options: Any) -> Any:
    """The trainer of a paper's recipe, on the built-in study or on another of the same kind."""
    import shem
    from shem.train.trainer import Trainer

    solver, steps, mismatch, noise, size, rate = RECIPES[name]
    study = study or shem.load_study(name, **({"data": cnn_data()} if name == "cnn" else {}) | options)
    experiment = shem.MonteCarlo(
        study.system, study.task, shem.Solver(solver, steps), flaws=shem.Flaws(mismatch, noise)
    )
    training = shem.Training(10_000, batch or size, gumbel=shem.Gumbel(10, 1))
    return Trainer(experiment, training, shem.Optimizer("adam", rate))


def circuit_trainer(text: str, design: Any = None, batch: int = 128, **experiment: Any) -> Any:
    """The trainer of a circuit file's text, at a learning rate of 0."""
    import shem
    from shem.train.trainer import Trainer

    shem.configure("float64")
    path = Path(os.environ["SHEM_BENCH_SCRATCH"]) / f"{os.getpid()}.yaml"
    path.write_text(text)
    study = shem.load_study("circuit", file=str(path))
    training = shem.Training(10_000, batch, check_gradient=False)
    return Trainer(shem.MonteCarlo(study.system, study.task, **experiment), training, shem.Optimizer("adam", 0), design)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print it as Markdown."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
