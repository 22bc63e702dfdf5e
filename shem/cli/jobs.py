"""One job as Hydra starts it, in this process or in a launcher's."""

import contextlib
import os
import signal
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shem.cli import signals
from shem.cli.ledger import JobOutcome, Ledger
from shem.cli.messages import say
from shem.errors import ShemError
from shem.runs.stopping import Interrupted, stop
from shem.runs.store.folder import RunFolder
from shem.runs.store.results import FILE_NAME, Tree
from shem.runs.typed_settings import flattened
from shem.runs.user_errors import describe


@dataclass(frozen=True)
class Job:
    values: Tree
    folder: Path
    overrides: list[str]
    neighbours: int = 1  # jobs that share this machine's cores; -1 for one on each
    ranked: bool = False  # whether a search waits for its objective
    restarted: bool = False  # whether this command has begun it in this folder before


Work = Callable[[Job], float | None]


def is_search(settings: DictConfig) -> bool:
    """Return whether the sweeper chooses its jobs by the results of earlier ones."""
    return "optuna" in settings.sweeper._target_


def job_name(number: int, overrides: Sequence[str]) -> str:
    return f"job {number} ({' '.join(overrides)})"


def run_single_job(work: Work, config: DictConfig) -> JobOutcome:
    hydra = HydraConfig.get()
    return _attempt(work, config, "", Job({}, Path(hydra.runtime.output_dir), list(hydra.overrides.task)))


def run_sweep_job(work: Work, ledger: Ledger, config: DictConfig) -> JobOutcome:
    """Run a job that may have been started before, by a scheduler that requeues it or beside a worker that died."""
    hydra: Any = HydraConfig.get()
    number, folder, overrides = hydra.job.num, Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    earlier, name = ledger.read(number), job_name(number, overrides)
    if earlier is not None and earlier.process is None:
        return earlier
    restarted = earlier is not None and earlier.owns_folder
    owns_folder = restarted or not (folder / FILE_NAME).exists()
    ledger.write(number, JobOutcome(name, folder, process=os.getpid(), owns_folder=owns_folder))
    job = Job({}, folder, overrides, hydra.launcher.get("n_jobs") or 1, is_search(hydra), restarted)
    outcome = _attempt(work, config, name, job)
    if not outcome.signal:
        ledger.write(number, outcome)
    return outcome


def _attempt(work: Work, config: DictConfig, name: str, job: Job) -> JobOutcome:
    """Do the `work`, and never raise, so that the rest of a sweep goes on. Only the jobs of a sweep have a `name`."""
    values: Any = {}
    stop.defer_outside_jobs()
    signals.listen()
    try:
        with stop.deferred(False):
            if stop.number:
                raise Interrupted
            if name:
                print(f"Starting {name}", flush=True)
            values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            return JobOutcome(name, job.folder, objective=work(replace(job, values=values)))
    except Interrupted:
        return JobOutcome(name, job.folder, signal=stop.number or signal.SIGTERM, remark=signals.hand_to_submitit())
    except Exception as error:
        message = str(error).partition("\n")[0] if isinstance(error, OmegaConfBaseException) else describe(error)
        if message is None:
            traceback.print_exc()
            message = f"{type(error).__name__}: {error}"
        say("error", message)
        if name:
            _record_refusal(job.folder, values, message)
        return JobOutcome(name, job.folder, message)


def _record_refusal(folder: Path, values: Tree, message: str) -> None:
    """Leave a trace of a job that failed before it began, so that a report of the sweep shows it."""
    with contextlib.suppress(ShemError), RunFolder(folder) as writer:
        paradigm = str(dict(flattened(values)).get("paradigm.name"))
        writer.save("failed", paradigm, {"config": yaml.safe_dump(values, sort_keys=False), "error": message})
