"""A stored run of an experiment that a Python program has built."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from shem import notices
from shem.engines import runtime
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.model.parameters.named import same_design
from shem.model.parameters.space import Space
from shem.montecarlo.experiment import MonteCarlo
from shem.paradigms.circuit.netlist_pictures import pictures_of
from shem.paradigms.options import ParadigmOptions
from shem.paradigms.registry import SCRIPTED
from shem.paradigms.study import Study
from shem.runs import identity
from shem.runs.config import Config, flattened
from shem.runs.job.loop import run_training
from shem.runs.job.session import Session
from shem.runs.observer import Observer
from shem.runs.store.results import FILE_NAME, Run, read_run
from shem.runs.typed_settings import build

_MAY_CHANGE = ("label", "train.steps", "train.checkpoint_every")
_START_AGAIN = "Choose another folder, and to begin from this run's design give design=shem.read_run(FOLDER).design."


class _OwnModel(ParadigmOptions):
    def offers_laplace(self) -> bool:
        return True  # the experiment has checked that itself


@dataclass(frozen=True)
class _ScriptedConfig(Config):
    @cached_property
    def options(self) -> ParadigmOptions:
        return _OwnModel()


def run_experiment(
    experiment: MonteCarlo,
    folder: Path,
    settings: Mapping[str, Any],
    design: Mapping[str, Any] | None,
    observer: Observer,
) -> Run:
    """Start, continue or just read the run in `folder`. `settings` are config keys or whole sections."""
    stored = _stored_run(folder)
    config = _config(experiment, stored, settings)
    trainables = experiment.system.parameters.trainables
    initial = Space(trainables, design, seed=experiment.seed).initial
    if stored is not None:
        _check_settings(stored, config)
        _check_start(stored, initial, given=design is not None)
    sources, study = StoredInputs(), Study(experiment.system, experiment.task, pictures=pictures_of(experiment.system))
    session = Session(config, sources, config.text(), observer, (study, experiment))
    with notices.heard_by(session), contextlib.closing(session.experiment.engine):
        marks = identity.marks_of(session.experiment)
    if stored is None:
        sources.copies |= marks
        sources.large_data("model", folder, marks | {f"start of {name}": initial[name] for name in design or ()})
    else:
        if changed := identity.difference(stored.tree["sources"], marks, config.precision):
            raise ShemError(f"Since the run in {folder} began, there was a change in {changed}. {_START_AGAIN}")
        sources.copies, sources.fingerprints = stored.tree["sources"], stored.tree["fingerprints"]
        design = stored.tree["initial"]
    if stored is not None and stored.status == "finished" and config.train.steps == stored.config["train"]["steps"]:
        session.note(f"The run in {folder} has finished already. Raise its steps to train it further.")
        for message in stored.get("warnings", "").splitlines():
            session.warn(message)
        return stored
    run_training(session, folder, design or {}, stored)
    runtime.on_any_host(False)  # waits until the first host has written
    return read_run(folder)


def _stored_run(folder: Path) -> Run | None:
    """The run to continue. One that ended before its first step holds nothing that could be lost."""
    if not (folder / FILE_NAME).exists():
        return None
    run = read_run(folder)
    if run.paradigm != SCRIPTED:
        raise ShemError(f"{folder} holds a run of a command, which shem.run cannot continue. Choose another folder.")
    return run if run.status == "finished" or run.get("checkpoint/step") else None


def _config(experiment: MonteCarlo, stored: Run | None, settings: Mapping[str, Any]) -> Config:
    """Settings that are None keep the stored run's values, or else their defaults."""
    flaws, task = experiment.flaws, experiment.task
    strengths = {
        flaw: {"enabled": scale is not None, "scale": 1.0 if scale is None else scale}
        for flaw, scale in (("mismatch", flaws.mismatch), ("noise", flaws.noise))
    }
    declared = {"sources_of_mismatch": flaws.sources, "specs": dict(task.specs), "corners": list(task.corners)}
    values: dict[str, Any] = dict(stored.config if stored else {})
    values |= {
        "paradigm": {"name": SCRIPTED, **declared},
        "seed": experiment.seed,
        "precision": runtime.precision(),
        "resume": "auto",
        "chunk": experiment.chunk,
        "solver": experiment.solver,
        "gradient": {"name": experiment.gradient},
        "nonideality": strengths | {"age": flaws.age},
    }
    for key, value in settings.items():
        section, _, name = key.partition(".")
        if value is not None:
            values[section] = values.get(section, {}) | {name: value} if name else value
    return build(_ScriptedConfig, json.loads(json.dumps(values, default=_plain)))


def _plain(value: Any) -> Any:
    """Settings objects and NumPy's numbers, as a config holds them."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return np.asarray(value).tolist() if hasattr(value, "dtype") else str(value)


def _check_settings(stored: Run, config: Config) -> None:
    before = build(_ScriptedConfig, stored.config)
    old, new = (dict(flattened(yaml.safe_load(each.text()))) for each in (before, config))
    for key in sorted(old.keys() | new.keys()):
        if key not in _MAY_CHANGE and old.get(key) != new.get(key):
            raise ShemError(
                f"The run in {stored.folder} has {key}={old.get(key)}, so it cannot continue with "
                f"{key}={new.get(key)}. {_START_AGAIN}"
            )
    if config.train.steps < before.train.steps:
        raise ShemError(f"The steps can only be raised, and the run in {stored.folder} has {before.train.steps}.")


def _check_start(stored: Run, initial: Mapping[str, np.ndarray], given: bool) -> None:
    before = stored.tree["initial"]
    if before.keys() != initial.keys():
        raise ShemError(f"The run in {stored.folder} has other trainables: {', '.join(before)}. Choose another folder.")
    if given and not same_design(initial, before):
        raise ShemError(f"The run in {stored.folder} began from another design. {_START_AGAIN}")
