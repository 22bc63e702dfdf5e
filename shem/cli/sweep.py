"""Many jobs under one of Hydra's sweepers, with every failure listed at the end."""

import logging
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from shem.cli.jobs import Work, is_search, run_sweep_job
from shem.cli.launchers import MISTAKES, Batch
from shem.cli.ledger import JobOutcome, Ledger
from shem.cli.messages import say
from shem.cli.overrides import key_of, quote
from shem.errors import ShemError, check_range
from shem.runs.stopping import Interrupted, stop


class _TooManyFailuresError(Exception):
    pass


@dataclass(frozen=True)
class _Result:
    """What a sweeper learns of a job. Optuna's lets the error out only where a batch exceeds `max_failure_rate`."""

    objective: float | None
    fails_search: bool

    @property
    def return_value(self) -> float | None:
        if self.fails_search:
            raise _TooManyFailuresError
        return self.objective


class _Recorder:
    """A launcher for the sweeper, in front of the real one. It keeps each job's outcome, and passes on its objective.

    A search is resumed by proposing the same jobs again, so the sampler must hear what it heard before. Where it has
    gone on without a lost job's objective, a file in the sweep's folder says so, and that objective stays withheld.
    """

    def __init__(self, launcher: Launcher, ledger: Ledger, folder: Path, searching: bool) -> None:
        self._launcher, self._ledger, self._folder, self._searching = launcher, ledger, folder, searching
        self.outcomes: list[JobOutcome] = []

    @property
    def stopped(self) -> int:
        """The signal that has stopped the sweep or one of its jobs."""
        return max([stop.number, *(outcome.signal for outcome in self.outcomes)])

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[_Result]:
        for number, outcome in enumerate(self.outcomes):
            if outcome.lost and self._searching:
                self._withheld(number).touch()
        overrides = dict(enumerate(job_overrides, initial_job_idx))
        outcomes = Batch(self._launcher, overrides, self._ledger, self._folder).run()
        self.outcomes += outcomes
        if self.stopped:
            raise Interrupted
        return [
            _Result(None if self._withheld(number).exists() else each.objective, self._searching and bool(each.error))
            for number, each in zip(overrides, outcomes, strict=True)
        ]

    def _withheld(self, number: int) -> Path:
        return self._folder / f".withheld-{number}"


def sweep(hydra: Hydra, name: str, overrides: list[str], work: Work, settings: DictConfig) -> int:
    """Run a sweep or a search, and return the exit status."""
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
    if (stopped or any(outcome.lost for outcome in failed)) and name != "eval":
        _tell_how_to_continue(outcomes, folder, settings)
    if searching:
        _tell_the_best(outcomes)
    if not failed and not stopped:
        print(f"All {len(outcomes)} jobs finished. Compare them with: {shlex.join(['shem-report', str(folder)])}")
    return 128 + stopped if stopped else int(bool(failed))


def _carry_out(hydra: Hydra, name: str, config: DictConfig, work: Work) -> _Recorder:
    """Take the steps of `Hydra.multirun`, which itself returns no outcomes from a search."""
    callbacks, folder = Callbacks(config), Path(config.hydra.sweep.dir)
    callbacks.on_multirun_start(config=config, config_name=name)
    context, ledger = HydraContext(config_loader=hydra.config_loader, callbacks=callbacks), Ledger(folder)
    sweeper = Plugins.instance().instantiate_sweeper(
        config=config, hydra_context=context, task_function=partial(run_sweep_job, work, ledger)
    )
    inner: Any = getattr(sweeper, "sweeper", sweeper)  # a plugin is a shell that imports the real one late
    inner.launcher = recorder = _Recorder(inner.launcher, ledger, folder, is_search(config.hydra))
    arguments: Any = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
    try:
        sweeper.sweep(arguments=arguments)
    except Interrupted:
        pass
    except _TooManyFailuresError:
        rate = f"hydra.sweeper.max_failure_rate={inner.max_failure_rate}"
        say("error", f"The search ends early, as the share of failed jobs in its last batch is above {rate}.")
    except MISTAKES:
        raise
    except (ValueError, NotImplementedError) as error:
        # Where every job has failed, Optuna finds no best one. The list of failures says more.
        if not recorder.outcomes or any(outcome.error is None for outcome in recorder.outcomes):
            raise ShemError(f"The sweeper cannot do this: {error}") from None
    finally:
        if not (stop.number and "Slurm" in config.hydra.launcher._target_):  # else the queued jobs still need it
            ledger.remove()
    callbacks.on_multirun_end(config=config, config_name=name)
    return recorder


def _prepare_search(name: str, sweeper: DictConfig) -> list[str]:
    """Refuse a search that would mislead, and return the overrides that make it repeatable."""
    if name == "eval":
        raise ShemError(
            "A search must not choose by the test, which is all that shem-eval runs. Use shem-train design=RUN "
            "train.steps=0, which gives it the objective on validation draws."
        )
    if getattr(sweeper.direction, "name", sweeper.direction) != "minimize":
        raise ShemError("A job gives one objective, and lower is better. Leave hydra.sweeper.direction at minimize.")
    check_range("hydra.sweeper.max_failure_rate", sweeper.max_failure_rate, 0, 1)
    import optuna

    # They would tell of each failed job again, in their own terms.
    optuna.logging.set_verbosity(logging.WARNING)
    logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.CRITICAL)
    # With a seed, the same command proposes the same jobs, and so can resume. A stored study must propose new ones.
    unseeded = "seed" in sweeper.sampler.keys() and sweeper.sampler.seed is None  # noqa: SIM118
    return ["hydra.sweeper.sampler.seed=0"] if unseeded and sweeper.storage is None else []


def _tell_how_to_continue(outcomes: list[JobOutcome], folder: Path, settings: DictConfig) -> None:
    for remark in dict.fromkeys(outcome.remark for outcome in outcomes if outcome.remark):
        say("stopped", f"{remark} hydra.launcher.max_num_timeout sets how often a job is requeued at its time limit.")
    if settings.sweeper.get("storage"):
        say("stopped", "The study keeps the finished jobs. Continue it with the same command, in a new folder.")
        return
    kept = [word for word in sys.argv[1:] if key_of(word) not in ("resume", "hydra.sweep.dir")]
    command = shlex.join(["shem-train", *kept, "resume=auto", f"hydra.sweep.dir={folder.absolute()}"])
    say("stopped", f"Continue the sweep with:\n  {command}")


def _tell_the_best(outcomes: list[JobOutcome]) -> None:
    objectives = {outcome: outcome.objective for outcome in outcomes if outcome.objective is not None}
    if objectives:
        from shem.train.validation import MISSED  # which loads JAX

        best = min(objectives, key=objectives.__getitem__)
        verdict = f"The best objective on validation draws is {objectives[best]:.4g}, from"
        if objectives[best] >= MISSED:
            verdict = "No job meets train.target_yield on validation draws. The nearest is"
        print(f"{verdict} {best.name} in {best.folder}", flush=True)
