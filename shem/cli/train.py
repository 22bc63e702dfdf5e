"""shem-train: train and test one design, or a sweep of them. All that can be checked is checked before JAX loads."""

import dataclasses
import math
import sys
from pathlib import Path

import numpy as np

from shem.cli.application import launch, parse_arguments
from shem.cli.jobs import Job
from shem.cli.messages import exit_on_error, printing_notes
from shem.cli.overrides import key_of
from shem.errors import ShemError
from shem.files.design import parse_design
from shem.files.stored import StoredInputs
from shem.files.text import read_bytes
from shem.runs import resume
from shem.runs.config import Config, with_sizes
from shem.runs.store.folder import occupied
from shem.runs.store.results import FILE_NAME, Run, read_run
from shem.runs.typed_settings import build
from shem.runs.user_errors import locating_errors_in

# The keys that the choice of a group's option sets, where that is not GROUP.name.
_SET_BY_GROUP = {"experiment": ("label",), "nonideality": ("nonideality.mismatch.enabled", "nonideality.noise.enabled")}


def read_design(path: Path) -> dict[str, np.ndarray]:
    """Read a design from a run folder, its results.h5, or a JSON file."""
    try:
        return (
            read_run(path).design
            if path.is_dir() or path.suffix == ".h5"
            else parse_design(read_bytes(path), str(path))
        )
    except ShemError as error:
        raise ShemError(f"design: {error}") from None


def train(job: Job) -> float | None:
    """Train and test one job's design. For a search, return the design's objective on validation draws."""
    config = build(Config, with_sizes(job.values)).anchored()
    if job.restarted and config.resume is None:
        config = dataclasses.replace(config, resume="auto")
    folder = job.folder
    if config.resume not in (None, "auto"):
        path = Path(str(config.resume)).expanduser()
        folder = path.parent if path.name == FILE_NAME else path
    stored = resume.stored_run(folder, config)
    if stored is None:
        if config.resume is None and (folder / FILE_NAME).exists():
            raise occupied(folder)
        sources, design = StoredInputs(), read_design(Path(config.design)) if config.design else {}
    else:
        typed = [each for key in map(key_of, job.overrides) for each in _SET_BY_GROUP.get(key, (key, f"{key}.name"))]
        config = resume.continued_config(stored, config, typed)
        finished = resume.finished_note(stored, config)
        if finished and (not job.ranked or stored.get("train/objective") is not None):
            print(finished, flush=True)
            return _objective(stored) if job.ranked else None
        sources, design = StoredInputs(stored.tree["sources"], stored.tree["fingerprints"]), stored.tree["initial"]
    with printing_notes():
        config.check_inputs(sources)

    from shem.cli.hosting import open_session
    from shem.runs.job.loop import run_training

    with locating_errors_in(config.paradigm.get("file")):
        session = open_session(config, job, sources, config.text())
        if stored is not None:
            session.warn_of_other_draws(stored)
        run_training(session, folder, design, stored, job.ranked)
    return _objective(read_run(folder)) if job.ranked else None


def _objective(run: Run) -> float:
    objective = float(run.get("train/objective"))
    if not math.isfinite(objective):
        raise ShemError("The design has no objective, since too many validation samples failed. See train.max_failed.")
    return objective


def main() -> None:
    with exit_on_error():
        arguments = parse_arguments(sys.argv[1:])
        given = {key_of(override): override.partition("=")[2] for override in arguments.overrides}
        if given.get("resume", "null").strip("'\"") not in ("auto", "null") and not arguments.multirun:
            arguments.overrides.append("hydra.run.dir=.")  # the run continues in its own folder
        sys.exit(launch(train, "config", arguments))
