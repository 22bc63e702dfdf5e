"""shem.run: what shem-train does, as a function for scripts and notebooks. It needs no Hydra."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import FrameType

from numpy.typing import ArrayLike

from shem.cli import signals
from shem.cli.display import Terminal
from shem.cli.messages import say
from shem.montecarlo.experiment import MonteCarlo
from shem.notices import ShemWarning
from shem.runs.observer import Observer
from shem.runs.scripted import run_experiment
from shem.runs.store.results import Run
from shem.train.settings import Optimizer, Training


class _Quiet(Observer):
    """An observer that gives warnings as Python's own, at the line of the `caller`."""

    def __init__(self, caller: FrameType) -> None:
        self._caller = (caller.f_code.co_filename, caller.f_lineno)

    def warn(self, message: str) -> None:
        # With no registry, a second run shows a warning that the first has shown already.
        warnings.warn_explicit(message, ShemWarning, *self._caller)

    def stopped(self, folder: Path, step: int) -> None:
        say("stopped", f"Saved a checkpoint at step {step}. Call shem.run on {folder} again to continue.")


class _Shown(_Quiet, Terminal):
    def __init__(self, caller: FrameType) -> None:
        _Quiet.__init__(self, caller)
        Terminal.__init__(self, live=True)


def run(
    experiment: MonteCarlo,
    folder: str | Path,
    training: Training | None = None,
    optimizer: Optimizer | None = None,
    samples: int | None = None,
    *,
    design: Mapping[str, ArrayLike] | None = None,
    spec: float | None = None,
    label: str | None = None,
    quiet: bool = False,
) -> Run:
    """Train a design, test it, and store the run in a folder, as shem-train does.

    Ctrl-C saves a checkpoint. Called again on the folder, it continues, with the stored settings for those left out.
    The steps may be raised, and the label changed. Any other change of the settings or of the model is refused.

    Args:
        experiment: The system, the task, the solver and the non-idealities.
        folder: Where results.h5 and the pictures go.
        training: How to train. The default is `Training()`.
        optimizer: The default is `Optimizer()`.
        samples: The number of test samples. The default is 4096.
        design: Where training starts: values by the trainable's name, each in its own shape and unit.
        spec: A sample passes where its loss is at most this, in the loss's unit.
        label: The run's name in reports.
        quiet: Print nothing. Warnings are still given, as `ShemWarning`, and stored.

    Returns:
        The stored `Run`, as `read_run` gives it.

    Example:
        Find the current that charges 1 F to 1 V in 1 s.

        >>> import shem
        >>> system = shem.System({"I": shem.AnalogTrainable(0.5, (0, 2))}, lambda t, x, p, u: p["I"], 0.0, readout=1.0)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: (y - 1) ** 2), shem.Solver("rk4", steps=8))
        >>> run = shem.run(experiment, "charge", shem.Training(steps=100, batch_size=4), samples=4, quiet=True)
        >>> print(run.status, run.design["I"].round(1))
        finished 1.0
    """
    settings = {"train": training, "optimizer": optimizer, "test.samples": samples, "test.spec": spec, "label": label}
    observer = (_Quiet if quiet else _Shown)(sys._getframe(1))
    with signals.borrowed():
        return run_experiment(experiment, folder, settings, design, observer)
