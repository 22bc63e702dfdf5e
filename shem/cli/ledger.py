"""What a sweep knows of its jobs, kept on disk so that it outlives the processes that run them."""

import contextlib
import pickle
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path

from shem.runs.store.folder import WriteError, write_whole


@dataclass(frozen=True)
class JobOutcome:
    """How a job has ended, or that it has only begun."""

    name: str
    folder: Path
    error: str | None = None
    signal: int = 0  # the one that has stopped it
    objective: float | None = None
    remark: str | None = None  # why submitit has not queued it again
    lost: bool = False  # whether its process ended without a word
    process: int | None = None  # the id of its process, until it has ended
    owns_folder: bool = False  # whether the folder held no other run when it began


class Ledger:
    """The latest outcome of each job of one command, by the job's number, in a hidden folder of the sweep's."""

    def __init__(self, sweep_folder: Path) -> None:
        self._folder = sweep_folder.absolute() / f".jobs-{uuid.uuid4().hex}"

    def read(self, number: int) -> JobOutcome | None:
        path = self._folder / str(number)
        return pickle.loads(path.read_bytes()) if path.exists() else None

    def write(self, number: int, outcome: JobOutcome) -> None:
        with contextlib.suppress(OSError, WriteError):  # the job itself will tell of a full disk
            self._folder.mkdir(exist_ok=True)
            write_whole(self._folder / str(number), pickle.dumps(outcome))

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
