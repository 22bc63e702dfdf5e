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

from shem import notices
from shem.circuit.bench.models import began_seeded
from shem.engines import runtime
from shem.engines.spice.system import NetlistSystem, with_draws
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.model.parameters.named import same_design
from shem.model.parameters.space import Space
from shem.montecarlo.experiment import MonteCarlo
from shem.paradigms.circuit.netlist_pictures import pictures_of
from shem.paradigms.options import ParadigmOptions
from shem.paradigms.registry import SCRIPTED
from shem.paradigms.study import Study
from shem.runs import identity, resume
from shem.runs.config import Config, SolverConfig
from shem.runs.job.loop import run_training
from shem.runs.job.session import Session
from shem.runs.observer import Observer
from shem.runs.store.results import FILE_NAME, Run, Tree, read_run
from shem.runs.typed_settings import build
from shem.train.settings import USUAL_RATE, Optimizer, Training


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
    folder: str | Path,
    settings: Mapping[str, object],
    design: Mapping[str, Any] | None,
    observer: Observer,
) -> Run:
    """Start, continue or just read the run in `folder`. `settings` are config keys or whole sections."""
    _check_arguments(experiment, folder, settings)
    folder = Path(folder).expanduser()
    stored = _stored_run(folder)
    config = _config(experiment, stored, settings)
    initial = Space(experiment.system.parameters.trainables, design, seed=experiment.seed).initial
    if stored is not None:
        resume.check_settings(stored, dataclasses.replace(config, label=stored.config["label"]))
        _check_start(stored, initial, given=design is not None)
    kept = StoredInputs(stored.tree["sources"] if stored else None)
    if isinstance(experiment.system, NetlistSystem) and began_seeded(kept):
        experiment = experiment.replace(system=with_draws(experiment.system, seeded=True))
    sources, study = StoredInputs(), Study(experiment.system, experiment.task, pictures=pictures_of(experiment.system))
    session = Session(config, sources, config.text(), observer, (study, experiment))
    with notices.heard_by(session), contextlib.closing(session.experiment.engine):
        signature = identity.signature_of(session.experiment)
        if stored is not None:
            sources.copies = _checked_signature(session, stored, signature)
    if stored is None:
        sources.copies = signature | kept.copies
        sources.large_data("model", folder, signature | {f"start of {name}": initial[name] for name in design or ()})
    elif finished := resume.finished_note(stored, config):
        session.note(finished)
        for message in stored.get("warnings", "").splitlines():
            session.warn(message)
        return stored
    else:
        sources.fingerprints, design = stored.tree["fingerprints"], stored.tree["initial"]
    run_training(session, folder, design or {}, stored)
    runtime.on_any_host(False)  # waits until the first host has written
    return read_run(folder)


def _check_arguments(experiment: object, folder: object, settings: Mapping[str, object]) -> None:
    for name, value, kind in (
        ("experiment", experiment, MonteCarlo),
        ("training", settings["train"], Training),
        ("optimizer", settings["optimizer"], Optimizer),
    ):
        if not isinstance(value, kind) and (value is not None or kind is MonteCarlo):
            raise ShemError(f"{name} must be a shem.{kind.__name__}(…), but it is of the type {type(value).__name__}.")
    if not isinstance(folder, str | Path) or not str(folder):
        raise ShemError(f"folder must be the path of the run's folder, but it is {folder!r}.")


def _checked_signature(session: Session, stored: Run, signature: identity.Signature) -> identity.Signature:
    """Refuse a model that is not the `stored` run's, and return the signature that the run keeps from now on."""
    expected = stored.tree["sources"]
    if changed := resume.changed_programs(stored, session.experiment.engine.versions):
        session.warn(f"The run began under {changed}, so a change in the system or the task would go unnoticed.")
        session.warn_of_other_draws(stored)
        expected = expected | {"results": signature["results"]}
    if part := identity.difference(expected, signature, session.config.precision):
        raise resume.refusal(stored, f"began before a change in {part}")
    return expected


def _stored_run(folder: Path) -> Run | None:
    """Return the run to continue. One that ended before its first step holds nothing that could be lost."""
    if not (folder / FILE_NAME).exists():
        return None
    run = read_run(folder)
    if run.paradigm != SCRIPTED:
        raise ShemError(f"{folder} holds a run of a command, which shem.run cannot continue. Choose another folder.")
    return run if run.status == "finished" or run.get("checkpoint/step") else None


def _config(experiment: MonteCarlo, stored: Run | None, settings: Mapping[str, object]) -> Config:
    """Build the config. Settings that are None keep the stored run's values, or else their defaults."""
    flaws, task = experiment.flaws, experiment.task
    strengths = {
        kind: {"enabled": scale is not None, "scale": 1.0 if scale is None else scale}
        for kind, scale in (("mismatch", flaws.mismatch), ("noise", flaws.noise))
    }
    declared = {"sources_of_mismatch": flaws.sources, "specs": dict(task.specs), "corners": list(task.corners)}
    values: Tree = dict(stored.config if stored else {})
    values |= {
        "paradigm": {"name": SCRIPTED, **declared},
        "seed": experiment.seed,
        "precision": runtime.precision(),
        "resume": "auto",
        "chunk": experiment.chunk,
        "solver": SolverConfig.of(experiment.solver),
        "gradient": {"name": experiment.gradient},
        "nonideality": strengths | {"age": flaws.age},
    }
    for key, value in settings.items():
        section, _, name = key.partition(".")
        if value is not None:
            values[section] = values.get(section, {}) | {name: value} if name else value
    config = build(_ScriptedConfig, json.loads(json.dumps(values, default=_plain)))
    if stored and config.optimizer.learning_rate == USUAL_RATE:  # whether the default rate backtracks is as it began
        as_begun = dataclasses.replace(config.optimizer, backtrack=stored.config["optimizer"].get("backtrack", False))
        return dataclasses.replace(config, optimizer=as_begun)
    return config


def _plain(value: object) -> object:
    """Return a settings object or a number of NumPy's as a config holds them."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return np.asarray(value).tolist() if hasattr(value, "dtype") else str(value)


def _check_start(stored: Run, initial: Mapping[str, np.ndarray], given: bool) -> None:
    before = stored.tree["initial"]
    if before.keys() != initial.keys():
        raise ShemError(f"The run in {stored.folder} has other trainables: {', '.join(before)}. Choose another folder.")
    if given and not same_design(initial, before):
        raise resume.refusal(stored, "began from another design")
