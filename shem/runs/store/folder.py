"""Own a run folder, and replace its results.h5 so that a crash at any moment leaves a whole file."""

import contextlib
import os
import sys
import uuid
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType

from shem.errors import ShemError
from shem.runs.store.results import FILE_NAME, Tree, encode, storable


class WriteError(ShemError):
    """The folder cannot take the file. What it held before is untouched."""


def write_whole(path: Path, data: bytes, *, replace: bool = True) -> None:
    """Write a temporary file, sync it, and only then give it its name. Without `replace`, the name must be free."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            try:
                os.link(temporary, path)
                return
            except FileExistsError:
                raise
            except OSError:  # a file system without hard links
                path.touch(exist_ok=False)
        temporary.replace(path)
    except FileExistsError:
        raise
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror}. Any earlier version of it is whole.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def occupied(folder: Path) -> ShemError:
    return WriteError(
        f"{folder} already holds another run's results, which are left as they are. Choose another hydra.run.dir or "
        "hydra.sweep.dir, or continue that run with resume=auto."
    )


class RunFolder:
    """The one writer of a folder, for the length of a `with` block. Only `resuming` may replace what it finds there.

    A lock, where the disk has them, turns a second writer away at once. Without one, the first write claims the file's
    name atomically, and each later one checks that the file is still the one that it wrote.
    """

    def __init__(self, path: Path, resuming: bool = False) -> None:
        self.path, self._resuming = path, resuming
        self._file = path / FILE_NAME
        self._seen: tuple | None = None
        self._lock: int | None = None

    def __enter__(self) -> "RunFolder":
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise WriteError(f"Cannot create the run folder {self.path}: {error.strerror}.") from None
        locked = self._try_lock()
        self._seen = self._identity()
        if self._seen is not None and not self._resuming:
            self._unlock()
            raise occupied(self.path)
        for leftover in self.path.glob(".*.tmp") if locked and self._seen else ():
            leftover.unlink()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._unlock()

    def _try_lock(self) -> bool:
        if sys.platform == "win32":
            return False
        import fcntl

        try:
            self._lock = os.open(self.path, os.O_RDONLY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._unlock()
            raise WriteError(f"Another run is writing to {self.path}. Choose another folder, or wait for it.") from None
        except OSError:
            return False
        return True

    def _unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _identity(self) -> tuple | None:
        try:
            status = self._file.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def save(self, status: str, paradigm: str, tree: Tree, programs: Mapping[str, str] | None = None) -> None:
        data = encode(status, paradigm, tree, programs)
        if self._identity() not in (None, self._seen):
            raise occupied(self.path)
        try:
            write_whole(self._file, data, replace=self._seen is not None)
        except FileExistsError:
            raise occupied(self.path) from None
        self._seen = self._identity()

    def save_picture(self, name: str, png: bytes) -> None:
        write_whole(self.path / storable(f"{name}.png"), png)
