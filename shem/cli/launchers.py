"""Run a batch of jobs under one of Hydra's launchers, so that a process that dies costs only its own job.

Left to themselves, the launchers raise at the first such death, and say neither whose it was nor how the others ended.
"""

import contextlib
import dataclasses
import signal
from collections.abc import Iterator, Mapping, Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException
from hydra.plugins.launcher import Launcher
from omegaconf.errors import OmegaConfBaseException

from shem.cli import signals
from shem.cli.jobs import job_name
from shem.cli.ledger import JobOutcome, Ledger
from shem.cli.messages import say
from shem.runs.stopping import Interrupted, stop

MISTAKES = (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError)  # in the command, and not of one job
_SPARE_LAUNCHES = 2  # after the death of a worker that had no job


@contextlib.contextmanager
def _replacing(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@dataclasses.dataclass(frozen=True)
class Batch:
    launcher: Launcher
    overrides: Mapping[int, Sequence[str]]  # by the job's number
    ledger: Ledger
    folder: Path  # the sweep's

    def run(self) -> list[JobOutcome]:
        """Return each job's outcome, in order."""
        kind = type(self.launcher).__module__
        try:
            if "submitit" in kind:
                return self._run_under_submitit()
            return self._run_under_joblib() if "joblib" in kind else self._launch()
        except MISTAKES:
            raise
        except Exception as error:
            cause = f"The launcher has failed: {' '.join(str(error).split())[:400] or type(error).__name__}"
            return [self._settle(number, cause) for number in self.overrides]

    def _launch(self) -> list[JobOutcome]:
        results = self.launcher.launch(list(self.overrides.values()), min(self.overrides))
        return [result.return_value for result in results]

    def _settle(self, number: int, cause: str) -> JobOutcome:
        """Return the outcome of a job whose process is gone. Unless it had ended before, it is lost by `cause`."""
        outcome = self.ledger.read(number)
        if outcome is not None and outcome.process is None:
            return outcome
        name, folder = job_name(number, self.overrides[number]), outcome.folder if outcome else self.folder
        outcome = JobOutcome(name, folder, None if stop.number else cause, signal=stop.number, lost=not stop.number)
        self.ledger.write(number, outcome)
        return outcome

    def _run_under_joblib(self) -> list[JobOutcome]:
        """joblib kills all workers when one dies. So launch again: jobs that have ended or are lost return at once."""
        from joblib.externals.loky import process_executor as pool

        describe, exit_codes = pool.get_exitcodes_terminated_worker, dict[int | None, int]()

        def note_deaths(workers: Mapping[int, BaseProcess]) -> str:
            """joblib calls this after a death, and before it kills the rest. Only now can the two be told apart."""
            description = describe(workers)
            exit_codes.update({pid: each.exitcode for pid, each in list(workers.items()) if each.exitcode is not None})
            return description

        stop.defer_outside_jobs()
        signals.pass_on_to_workers()
        spare = _SPARE_LAUNCHES
        while True:
            exit_codes.clear()
            try:
                with _replacing(pool, "get_exitcodes_terminated_worker", note_deaths):
                    return self._launch()
            except pool.TerminatedWorkerError:
                entries = {number: entry for number in self.overrides if (entry := self.ledger.read(number))}
                lost = {number: entry.process for number, entry in entries.items() if entry.process in exit_codes}
                if stop.number or not (lost or spare):
                    raise
                if not lost:
                    spare -= 1
                for number, process in lost.items():
                    self._settle(number, _cause_of_death(exit_codes[process]))
                say("warning", "A worker has died. The other jobs go on from their checkpoints.")

    def _run_under_submitit(self) -> list[JobOutcome]:
        """Let the launcher only submit the jobs, and wait here for each."""
        import submitit

        submit, jobs = submitit.AutoExecutor.map_array, list[submitit.Job]()

        def submit_and_keep(*arguments: Any) -> list[submitit.Job]:
            jobs.extend(submit(*arguments))
            return []

        signals.listen()
        try:
            with _replacing(submitit.AutoExecutor, "map_array", submit_and_keep):
                self._launch()
            return [self._wait_for(number, job) for number, job in zip(self.overrides, jobs, strict=True)]
        except Interrupted:
            if jobs and isinstance(jobs[0], submitit.SlurmJob):
                array = jobs[0].job_id.partition("_")[0]
                say(
                    "stopped",
                    f"Only this command has stopped: its jobs go on in Slurm's queue, and store their results. Follow "
                    f"them with `squeue --jobs {array}`, or cancel them with `scancel {array}`. Wait until they have "
                    "left the queue before you continue the sweep.",
                )
            else:
                for job in jobs:
                    job.cancel()
                for job in jobs:
                    job.wait()
            raise

    def _wait_for(self, number: int, job: Any) -> JobOutcome:
        if job.exception() is None:
            return job.results()[0].return_value
        cause = f"The scheduler says {job.state}"
        if job.paths.result_pickle.exists():
            cause = "It failed before Shem began it"
        elif job.state in ("FINISHED", "INTERRUPTED"):  # all that the local executor knows
            cause = "It was probably killed for lack of memory, or at hydra.launcher.timeout_min"
        return self._settle(number, f"Its process ended without a result. {cause}. See {job.paths.stderr}.")


def _cause_of_death(exit_code: int) -> str:
    if exit_code == -signal.SIGKILL:
        return "Its process was killed (SIGKILL), most likely for lack of memory. Lower hydra.launcher.n_jobs or chunk."
    return f"Its process crashed ({signal.strsignal(-exit_code) if exit_code < 0 else f'status {exit_code}'})."
