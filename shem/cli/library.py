"""shem.run: what shem-train does, as a function for scripts and notebooks. It needs no Hydra."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from shem.cli import signals
from shem.cli.display import Terminal
from shem.cli.messages import say
from shem.errors import ShemError
from shem.montecarlo.experiment import MonteCarlo
from shem.notices import ShemWarning
from shem.runs.observer import Observer
from shem.runs.scripted import run_experiment
from shem.runs.store.results import Run
from shem.train.settings import Optimizer, Training


class _Quiet(Observer):
    """Gives warnings as Python's own, at the line of the `caller`."""

    def __init__(self, caller: FrameType) -> None:
        self._place = (caller.f_code.co_filename, caller.f_lineno)

    def warn(self, message: str) -> None:
        # With no registry, a second run shows a warning that the first has shown already.
        warnings.warn_explicit(message, ShemWarning, *self._place)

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
    design: Mapping[str, Any] | None = None,
    spec: float | None = None,
    label: str | None = None,
    quiet: bool = False,
) -> Run:
    """Train, test on `samples` samples, and store the run in `folder`, as shem-train does. Returns the stored run.

    `design` is where training starts, a sample passes where its loss is at most `spec`, and `label` names the run in
    reports. `quiet` prints nothing; warnings are still given, and stored.

    Ctrl-C saves a checkpoint. Called again on the folder, it continues, with the stored settings for those left out.
    The steps may be raised. Any other change of the settings or of the model is refused.

        run = shem.run(experiment, "outputs/rc", training=shem.Training(steps=200), samples=10_000)
        print(run.design, run.get("test/final/loss"))
    """
    kinds = {
        "experiment": (experiment, MonteCarlo),
        "training": (training, Training),
        "optimizer": (optimizer, Optimizer),
    }
    for name, (value, kind) in kinds.items():
        if not isinstance(value, kind) and (value is not None or kind is MonteCarlo):
            raise ShemError(f"{name} must be a shem.{kind.__name__}(…), but it is of the type {type(value).__name__}.")
    if not isinstance(folder, str | Path) or not str(folder):
        raise ShemError(f"folder must be the path of the run's folder, but it is {folder!r}.")
    settings = {"train": training, "optimizer": optimizer, "test.samples": samples, "test.spec": spec, "label": label}
    observer = (_Quiet if quiet else _Shown)(sys._getframe(1))
    with signals.borrowed():
        return run_experiment(experiment, Path(folder).expanduser(), settings, design, observer)
