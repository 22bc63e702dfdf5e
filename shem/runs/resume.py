"""Whether a stored run may continue, and under which config, for the commands and shem.run. Does not load JAX."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path

from shem.errors import ShemError
from shem.paradigms.registry import SCRIPTED
from shem.runs.config import Config
from shem.runs.store.results import FILE_NAME, Run, read_run
from shem.runs.typed_settings import build, flattened

_FREE = ("devices", "cache", "distributed", "resume")  # these say how a job runs, not what it computes
_MAY_CHANGE = (*_FREE, "default_steps", "train.steps", "train.checkpoint_every")


def stored_run(folder: Path, config: Config) -> Run | None:
    """Return the run that a command continues. For `resume=auto` there may be none, or one that never began."""
    if config.resume is None or (config.resume == "auto" and not (folder / FILE_NAME).exists()):
        return None
    run = read_run(folder)
    if "checkpoint" in run.tree:
        return run
    if config.resume == "auto" and run.status == "failed" and "design" not in run.tree:
        return None
    raise ShemError(f"{folder} holds no checkpoint to resume. Start a new run, in another folder.")


def refusal(run: Run, reason: str) -> ShemError:
    """Return the error for a run that cannot continue, with the way to start a new one from its design."""
    design = "shem.read_run(FOLDER).design" if run.paradigm == SCRIPTED else "RUN"
    return ShemError(
        f"The run in {run.folder} {reason}. Undo that change, or start a new run in another folder, with "
        f"design={design} to begin from this one's design."
    )


def check_settings(run: Run, config: Config, keys: Collection[str] | None = None) -> None:
    """Refuse a `config` that would change what `run` computes. It compares the dotted `keys`, or else all."""
    old, new = _flat(build(type(config), run.config)), _flat(config)
    for key in sorted(old.keys() | new.keys() if keys is None else keys):
        if key == "train.steps" and config.train.steps < run.config["train"]["steps"]:
            raise ShemError(f"train.steps can only be raised, and the run in {run.folder} has {old[key]}.")
        if old.get(key) != new.get(key) and key not in _MAY_CHANGE and key.partition(".")[0] not in _MAY_CHANGE:
            raise refusal(run, f"has {key}={old.get(key)}, so it cannot continue with {key}={new.get(key)}")


def continued_config(run: Run, config: Config, typed: Collection[str]) -> Config:
    """Return the stored config, with the changes that a command's `config` asks for. Refuse those that it must not.

    `resume=RUN` asks only for the keys that were `typed`, and `resume=auto` for all.
    """
    stored, new = build(Config, run.config), _flat(config)
    asked = new.keys() & typed
    if config.resume == "auto":  # a run that began without backtracking goes on without it, whatever the default
        asked |= new.keys() - {"optimizer.backtrack"}
    # A file that has moved may be named again; its fingerprint is checked.
    files = {f"paradigm.{key}": path for key, path in stored.paths().items()} | {"design": Path(stored.design or ".")}
    moved = {key for key in asked & files.keys() if not files[key].exists()}
    check_settings(run, config, asked - moved)
    training = {key: getattr(config.train, key) for key in ("steps", "checkpoint_every") if f"train.{key}" in asked}
    paths = {key.removeprefix("paradigm."): new[key] for key in moved - {"design"}}
    return dataclasses.replace(
        stored,
        paradigm=stored.paradigm | paths,
        train=dataclasses.replace(stored.train, **training),
        **{key: getattr(config, key) for key in _FREE},
    )


def finished_note(run: Run, config: Config) -> str | None:
    """Return what to tell the user if `config` leaves `run` nothing to do."""
    if run.status == "finished" and config.train.steps == run.config["train"]["steps"]:
        return f"The run in {run.folder} has finished already. Raise train.steps to train it further."
    return None


def changed_programs(run: Run, versions: Mapping[str, str]) -> str:
    """Return those outside programs whose `versions` are not the ones that `run` has stored, in words."""
    return ", ".join(
        f"{name} {before}, and this is {name} {version}"
        for name, version in versions.items()
        if (before := run.versions.get(f"{name}_version", version)) != version
    )


def _flat(config: Config) -> dict[str, object]:
    return dict(flattened(dataclasses.asdict(config)))
