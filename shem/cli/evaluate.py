"""shem-eval: score a stored design under other conditions, into a new run folder."""

import dataclasses
import sys
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from hydra.core.config_store import ConfigStore

from shem.cli.application import launch, parse_arguments
from shem.cli.jobs import Job
from shem.cli.messages import exit_on_error, printing_notes
from shem.cli.overrides import key_of
from shem.errors import ShemError, check_range
from shem.files.stored import StoredInputs
from shem.runs.config import Config, DistributedConfig
from shem.runs.store.folder import occupied
from shem.runs.store.results import FILE_NAME, Run, read_run
from shem.runs.typed_settings import build
from shem.runs.user_errors import locating_errors_in

USAGE = """\
shem-eval RUN [-m] [GROUP=OPTION ...] [KEY=VALUE ...]

Score the design of the run folder RUN again, into a new folder. Change any condition of its test, such as
  test.samples=100000  test.spec=0.05  seed=1  solver=rk4  solver.steps=200  paradigm.data=images/
  nonideality=mismatch_noise  nonideality.mismatch.scale=2  hydra.run.dir=FOLDER
  eval.levels=[0,0.5,1,2]   a robustness curve: factors on each non-ideality that is on
  eval.ages=[0,3600,3e7]    the ages, in seconds, of the curve for devices that age
  eval.rank=false           leave out the ranking of the sources of mismatch
`shem-eval RUN --cfg job` prints every key, and --version Shem's version."""

_TRAINING_KEYS = ("train", "optimizer", "design", "resume")


@dataclass(frozen=True)
class EvalConfig:
    levels: list[float] = field(default_factory=list)
    ages: list[float] = field(default_factory=list)
    rank: bool = True

    def __post_init__(self) -> None:
        for level in self.levels:
            check_range("eval.levels", level, 0)
        for age in self.ages:
            check_range("eval.ages", age, 0)


def _literal(value: Any) -> Any:
    """Stored text is never an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    return value.replace("${", r"\${") if isinstance(value, str) else value


def _stored_config(run: Run) -> Config:
    stored = build(Config, {key: value for key, value in run.config.items() if key != "eval"})
    # Nothing is differentiated, so the gradient method must not rule out a solver.
    gradient = dataclasses.replace(stored.gradient, name="auto")
    return dataclasses.replace(stored, resume=None, devices=None, distributed=DistributedConfig(), gradient=gradient)


def evaluate(run: Run, job: Job) -> None:
    values = dict(job.values)
    settings = build(EvalConfig, values.pop("eval"), "eval")
    config = build(Config, values).anchored()
    if (job.folder / FILE_NAME).exists() and not job.restarted:
        raise occupied(job.folder)
    # A file that is named again is read again. Otherwise the run's own copy serves.
    asked = {key_of(override).removeprefix("paradigm.") for override in job.overrides}
    renamed = (_stored_config(run).paths() | config.paths()).keys() & asked
    sources = StoredInputs(config.options.copies_without(renamed, run.tree["sources"]))
    for name in (name for name in run.design if f"set.{name}" in asked):
        raise ShemError(
            f"'{name}' is trained, and paradigm.set.{name} changes only where it starts. To score another value, edit "
            "the run's exported JSON, and use shem-train design=FILE train.steps=0."
        )
    with printing_notes():
        config.check_inputs(sources)

    from shem.cli.hosting import open_session
    from shem.runs.job.curves import curves, rankings

    with locating_errors_in(config.paradigm.get("file")):
        text = config.text(eval={"run": str(run.folder.absolute()), **dataclasses.asdict(settings)})
        session = open_session(config, job, sources, text)
        designs = {
            stage: session.buildable(session.unlabelled(run.tree[group], run.folder))
            for stage, group in (("initial", "initial"), ("final", "design"))
        }
        tree: dict[str, Any] = {"train": {"loss": np.zeros(0), "step_seconds": np.zeros(0)}}
        if config.paradigm == run.config["paradigm"] and sources.fingerprints != run.tree["fingerprints"]:
            session.warn("The data have changed since the run was trained, and the score is on the new data.")
        if run.status != "finished":
            session.warn(f"The run in {run.folder} is {run.status}, so this is the design at its last checkpoint.")
        with session.writing(job.folder, job.restarted):
            tree["robustness"] = curves(session, designs["final"], settings.levels, settings.ages)
            tree |= rankings(session, designs["final"]) if settings.rank else {"sensitivity": {}}
            session.finish(designs, tree)


def main() -> None:
    with exit_on_error():
        words = sys.argv[1:]
        if not words or {"-h", "--help"} & set(words):
            print(USAGE)
            sys.exit(0 if words else 2)
        arguments = parse_arguments(words, takes_run=True)
        run = read_run(arguments.path)
        run.design  # noqa: B018  # refuses a run that has none
        for key in map(key_of, arguments.overrides):
            if (key.partition(".")[0] in _TRAINING_KEYS and key != "train.target_yield") or key in (
                "paradigm",
                "paradigm.name",
                "experiment",
                "gradient",
            ):
                raise ShemError(f"shem-eval does not train, so {key} has no meaning for it. Use shem-train design=RUN.")
        ConfigStore.instance().store(
            "stored_run", _literal(dataclasses.asdict(_stored_config(run))), package="_global_"
        )
        sys.exit(launch(partial(evaluate, run), "eval", arguments))
