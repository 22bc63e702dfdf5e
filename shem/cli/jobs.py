"""One job as Hydra starts it, in this process or in a launcher's."""

import contextlib
import signal
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shem.cli import signals
from shem.cli.messages import say
from shem.errors import ShemError
from shem.runs.config import flattened
from shem.runs.stopping import Interrupted, stop
from shem.runs.store.folder import RunFolder
from shem.runs.store.results import FILE_NAME
from shem.runs.user_errors import describe


@dataclass(frozen=True)
class Job:
    values: dict[str, Any]
    folder: Path
    overrides: list[str]
    in_sweep: bool
    neighbours: int  # jobs that share this machine's cores; -1 for one on each
    ranked: bool  # whether a search waits for its objective
    requeued: bool  # whether it began in this folder before, and the scheduler has started it again


@dataclass(frozen=True)
class Outcome:
    name: str
    folder: Path
    error: str | None = None
    signal: int = 0
    objective: float | None = None
    remark: str | None = None


Work = Callable[[Job], float | None]


def is_search(settings: DictConfig) -> bool:
    """Whether the sweeper chooses its jobs by the results of earlier ones."""
    return "optuna" in settings.sweeper._target_


def run_job(work: Work, config: DictConfig) -> Outcome:
    """Never raises, so that the rest of a sweep goes on."""
    hydra: Any = HydraConfig.get()
    folder, overrides = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    in_sweep = hydra.mode == RunMode.MULTIRUN
    name = f"job {hydra.job.num} ({' '.join(overrides)})" if in_sweep else ""
    values: Any = {}
    stop.defer_outside_jobs()
    signals.listen()
    try:
        with stop.deferred(False):
            if stop.number:
                raise Interrupted
            if in_sweep:
                print(f"Starting {name}", flush=True)
            values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            neighbours = (hydra.launcher.get("n_jobs") or 1) if in_sweep else 1
            requeued = in_sweep and "submitit" in hydra.launcher._target_ and _has_begun_before(folder)
            job = Job(values, folder, overrides, in_sweep, neighbours, in_sweep and is_search(hydra), requeued)
            return Outcome(name, folder, objective=work(job))
    except Interrupted:
        return Outcome(name, folder, signal=stop.number or signal.SIGTERM, remark=signals.hand_to_submitit())
    except Exception as error:
        message = str(error).partition("\n")[0] if isinstance(error, OmegaConfBaseException) else describe(error)
        if message is None:
            traceback.print_exc()
            message = f"{type(error).__name__}: {error}"
        say("error", message)
        if in_sweep:
            _record_refusal(folder, values, message)
        return Outcome(name, folder, message)


def _has_begun_before(folder: Path) -> bool:
    """submitit repeats a requeued job's arguments. A mark among its logs says that the folder is this job's own."""
    import submitit

    environment = submitit.JobEnvironment()
    mark = environment.paths.folder / f"{environment.job_id}_{environment.global_rank}_began"
    if mark.exists():
        return True
    if not (folder / FILE_NAME).exists():
        mark.touch()
    return False


def _record_refusal(folder: Path, values: dict[str, Any], message: str) -> None:
    """Leave a trace of a job that failed before it began, so that a report of the sweep shows it."""
    with contextlib.suppress(ShemError), RunFolder(folder) as writer:
        paradigm = str(dict(flattened(values)).get("paradigm.name"))
        writer.save("failed", paradigm, {"config": yaml.safe_dump(values, sort_keys=False), "error": message})
