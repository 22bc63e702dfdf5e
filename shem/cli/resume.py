"""Decide whether a job continues a stored run, and under which config. Does not load JAX."""

import dataclasses
from pathlib import Path
from typing import Any

from shem.cli.jobs import Job
from shem.cli.overrides import key_of
from shem.errors import ShemError
from shem.runs.config import Config, flattened
from shem.runs.store.results import FILE_NAME, Run, read_run
from shem.runs.typed_settings import build

# These say how a job runs, not what it computes.
_FREE = ("devices", "cache", "distributed", "resume")
_MAY_CHANGE = (*_FREE, "default_steps", "train.steps", "train.checkpoint_every")
_DECIDED_BY = {"experiment": ("label",), "nonideality": ("nonideality.mismatch.enabled", "nonideality.noise.enabled")}


def folder_of(job: Job, config: Config) -> Path:
    if config.resume in (None, "auto"):
        return job.folder
    path = Path(str(config.resume)).expanduser()
    return path.parent if path.name == FILE_NAME else path


def stored_run(folder: Path, config: Config) -> Run | None:
    """The run to continue. For `resume=auto` there may be none, or only the record of a job that never began."""
    if config.resume is None or (config.resume == "auto" and not (folder / FILE_NAME).exists()):
        return None
    run = read_run(folder)
    if "checkpoint" in run.tree:
        return run
    if config.resume == "auto" and run.status == "failed" and "design" not in run.tree:
        return None
    raise ShemError(f"{folder} holds no checkpoint to resume. Start a new run, in another folder.")


def continued(run: Run, job: Job, config: Config) -> Config:
    """The stored config. What the job asks for beyond that must be free to change, or else is refused."""
    stored = build(Config, run.config)
    old, new = (dict(flattened(dataclasses.asdict(each))) for each in (stored, config))
    asked = set(new)
    if config.resume != "auto":
        keys = [key_of(override) for override in job.overrides]
        asked &= {each for key in keys for each in _DECIDED_BY.get(key, (key, f"{key}.name"))}
    # A file that has moved may be named again; its fingerprint is checked.
    lost = {f"paradigm.{key}": path for key, path in stored.paths().items()} | {"design": Path(stored.design or ".")}
    moved = {key for key in asked & lost.keys() if not lost[key].exists()}
    for key in sorted(asked - moved):
        if new[key] != old.get(key) and not any(key == free or key.startswith(f"{free}.") for free in _MAY_CHANGE):
            raise ShemError(
                f"The run in {run.folder} has {key}={old.get(key)}, so it cannot continue with {key}={new[key]}. Leave "
                "that out, or start a new run in another folder, with design=RUN to begin from this one's design."
            )
    training: dict[str, Any] = {
        key: new[f"train.{key}"] for key in ("steps", "checkpoint_every") if f"train.{key}" in asked
    }
    if training.get("steps", stored.train.steps) < stored.train.steps:
        raise ShemError(f"train.steps can only be raised, and the run in {run.folder} has {stored.train.steps}.")
    paths = {key.removeprefix("paradigm."): new[key] for key in moved - {"design"}}
    return dataclasses.replace(
        stored,
        paradigm=stored.paradigm | paths,
        train=dataclasses.replace(stored.train, **training),
        **{key: getattr(config, key) for key in _FREE},
    )
