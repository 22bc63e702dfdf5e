"""Many jobs under one of Hydra's sweepers, with every failure listed at the end."""

import logging
import shlex
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shem.cli import signals
from shem.cli.jobs import Outcome, Work, is_search, run_job
from shem.cli.messages import say
from shem.cli.overrides import key_of, quote
from shem.errors import ShemError
from shem.runs.stopping import Interrupted, stop

_MISTAKES = (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError)  # in the command, and not of one job


class _Recorder:
    """Stands between a sweeper and its launcher. It keeps each job's outcome, and passes on only its objective."""

    def __init__(self, launcher: Any, folder: Path) -> None:
        self._launcher, self._folder = launcher, folder
        self.outcomes: list[Outcome] = []

    @property
    def stopped(self) -> int:
        """The signal that has stopped the sweep or one of its jobs."""
        return max([stop.number, *(outcome.signal for outcome in self.outcomes)])

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        try:
            outcomes = [result.return_value for result in self._launcher.launch(job_overrides, initial_job_idx)]
            objectives = [outcome.objective for outcome in outcomes]
        except _MISTAKES:
            raise
        except Exception as error:  # a job's whole process is lost, and with it the word from the others
            outcomes = [Outcome("the launcher", self._folder, " ".join(str(error).split())[:400], stop.number)]
            objectives = [None] * len(job_overrides)
        self.outcomes += outcomes
        if self.stopped:
            raise Interrupted
        return [JobReturn(status=JobStatus.COMPLETED, _return_value=objective) for objective in objectives]


def sweep(hydra: Hydra, name: str, overrides: list[str], work: Work, settings: DictConfig) -> int:
    """The exit status."""
    if "joblib" in settings.launcher._target_:
        stop.defer_outside_jobs()
        signals.pass_on_to_workers()
    folder, searching = Path(settings.sweep.dir), is_search(settings)
    # Hydra composes the config again, and would read another time into the folder's name.
    fixed = [f"hydra.sweep.dir={quote(str(folder))}", "hydra.mode=MULTIRUN"]
    if searching:
        fixed += _prepare_search(name, settings.sweeper)
    config = hydra.compose_config(name, [*overrides, *fixed], RunMode.MULTIRUN, with_log_configuration=True)
    recorder = _carry_out(hydra, name, config, work)
    outcomes, stopped = recorder.outcomes, recorder.stopped
    failed = [outcome for outcome in outcomes if outcome.error is not None]
    if failed:
        lines = "".join(f"\n  {outcome.name} in {outcome.folder}: {outcome.error}" for outcome in failed)
        say("error", f"{len(failed)} of {len(outcomes)} jobs failed:{lines}")
    if stopped and name != "eval":
        _tell_how_to_continue(outcomes, folder, settings)
    if searching:
        _tell_the_best(outcomes)
    if not failed and not stopped:
        print(f"All {len(outcomes)} jobs finished. Compare them with: {shlex.join(['shem-report', str(folder)])}")
    return 128 + stopped if stopped else int(bool(failed))


def _carry_out(hydra: Hydra, name: str, config: DictConfig, work: Work) -> _Recorder:
    """The steps of `Hydra.multirun`, which returns no outcomes from a search."""
    callbacks = Callbacks(config)
    callbacks.on_multirun_start(config=config, config_name=name)
    context = HydraContext(config_loader=hydra.config_loader, callbacks=callbacks)
    sweeper = Plugins.instance().instantiate_sweeper(
        config=config, hydra_context=context, task_function=partial(run_job, work)
    )
    inner: Any = getattr(sweeper, "sweeper", sweeper)  # a plugin is a shell that imports the real one late
    inner.launcher = recorder = _Recorder(inner.launcher, Path(config.hydra.sweep.dir))
    arguments: Any = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
    try:
        sweeper.sweep(arguments=arguments)
    except Interrupted:
        pass
    except _MISTAKES:
        raise
    except (ValueError, NotImplementedError) as error:
        # Where every job has failed, Optuna finds no best one. The list of failures says more.
        if not recorder.outcomes or any(outcome.error is None for outcome in recorder.outcomes):
            raise ShemError(f"The sweeper cannot do this: {error}") from None
    callbacks.on_multirun_end(config=config, config_name=name)
    return recorder


def _prepare_search(name: str, sweeper: DictConfig) -> list[str]:
    """Refuse a search that would mislead, and give the overrides that make it repeatable."""
    if name == "eval":
        raise ShemError(
            "A search must not choose by the test, which is all that shem-eval runs. Use shem-train design=RUN "
            "train.steps=0, which gives it the objective on validation draws."
        )
    if getattr(sweeper.direction, "name", sweeper.direction) != "minimize":
        raise ShemError("A job gives one objective, and lower is better. Leave hydra.sweeper.direction at minimize.")
    import optuna

    # They would tell of each failed job again, in their own terms.
    optuna.logging.set_verbosity(logging.WARNING)
    logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.CRITICAL)
    # With a seed, the same command proposes the same jobs, and so can resume. A stored study must propose new ones.
    unseeded = "seed" in sweeper.sampler.keys() and sweeper.sampler.seed is None  # noqa: SIM118
    return ["hydra.sweeper.sampler.seed=0"] if unseeded and sweeper.storage is None else []


def _tell_how_to_continue(outcomes: list[Outcome], folder: Path, settings: DictConfig) -> None:
    for remark in dict.fromkeys(outcome.remark for outcome in outcomes if outcome.remark):
        say("stopped", f"{remark} hydra.launcher.max_num_timeout sets how often a job is requeued at its time limit.")
    if settings.sweeper.get("storage"):
        say("stopped", "The study keeps the finished jobs. Continue it with the same command, in a new folder.")
        return
    kept = [word for word in sys.argv[1:] if key_of(word) not in ("resume", "hydra.sweep.dir")]
    command = shlex.join(["shem-train", *kept, "resume=auto", f"hydra.sweep.dir={folder.absolute()}"])
    say("stopped", f"Continue the sweep with:\n  {command}")


def _tell_the_best(outcomes: list[Outcome]) -> None:
    ranked = [
        (outcome.objective, outcome.name, outcome.folder) for outcome in outcomes if outcome.objective is not None
    ]
    if ranked:
        from shem.train.validation import MISSED  # which loads JAX

        objective, name, folder = min(ranked, key=lambda entry: entry[0])
        verdict = f"The best objective on validation draws is {objective:.4g}, from"
        if objective >= MISSED:
            verdict = "No job meets train.target_yield on validation draws. The nearest is"
        print(f"{verdict} {name} in {folder}", flush=True)
