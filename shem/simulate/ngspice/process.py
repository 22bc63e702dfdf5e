"""One ngspice process that takes commands on a pipe, and the guard that ends them all when Shem ends."""

import contextlib
import os
import select
import shutil
import subprocess
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil

from shem.errors import ShemError

_TICK = 0.2  # seconds between looks at a silent process
_NAP = 0.05  # seconds for which its output waits in the pipe, unless it rings
_KEPT_OUTPUT = 2**18  # bytes at each end
_MARK = b"shem_done"
# The guard waits for the end of a pipe that only Shem holds, which even kill -9 closes.
_GUARD = 'trap "" INT TERM HUP USR1 USR2; read line; rm -rf "$FOLDER" || rm -rf "$FOLDER"; kill -s KILL 0'


class Silent(Exception):
    """ngspice has ended, or has run out of time. `output` is what it said before."""

    def __init__(self, output: str, hung: bool) -> None:
        super().__init__(output)
        self.output, self.hung = output, hung


def program() -> str:
    if (found := shutil.which("ngspice")) is None:
        raise ShemError(
            "A netlist needs ngspice, which is not on the PATH. Install it with `sudo apt install ngspice`, "
            "`brew install ngspice` or `conda install -c conda-forge ngspice`."
        )
    return str(Path(found).absolute())


class Guard:
    """A temporary folder and a process group, neither of which outlives this process.

    Being a group of their own, the workers also miss the terminal's Ctrl-C, so that it fails no chip.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="shem-"))
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={"FOLDER": str(self.folder), "PATH": os.defpath + os.pathsep + os.environ.get("PATH", "")},
            process_group=0,
        )
        self.group = self._process.pid
        self.close = weakref.finalize(self, _dismiss, self._process, self.folder, os.getpid())


def _dismiss(guard: subprocess.Popen, folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            os.killpg(guard.pid, 9)
        guard.communicate()


class Process:
    """It reads no .spiceinit, and runs in `folder`."""

    def __init__(self, folder: Path, group: int, cancelled: threading.Event) -> None:
        environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
        environment |= {"OMP_NUM_THREADS": "1", "NGSPICE_MEAS_PRECISION": "15", "LC_ALL": "C"}
        environment |= dict.fromkeys(("HOME", "TMPDIR"), str(folder))
        self._bell, self._rope = os.pipe()
        self._process = subprocess.Popen(
            [program(), "-n", "-p"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            cwd=folder,
            env=environment,
            process_group=group,
            pass_fds=[self._rope],
        )
        os.close(self._rope)
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin.fileno(), self._process.stdout.fileno()
        self._poll, self._rung, self._cancelled = select.poll(), select.poll(), cancelled
        self._rung.register(self._bell, select.POLLIN)
        self._poll.register(self._output, select.POLLIN)
        self._watched = psutil.Process(self._process.pid)
        self.close = weakref.finalize(self, _end, self._process, self._bell, os.getpid())

    def memory(self) -> int:
        with contextlib.suppress(psutil.Error):
            return self._watched.memory_info().rss
        return 0

    def ask(self, commands: Iterable[str], limit: Callable[[], float]) -> tuple[str, float]:
        """What the commands print, and the seconds that they took, if it was more than a moment.

        Time counts while ngspice computes or is stuck, but not while it waits for a core or Shem is suspended.
        """
        text = "\n".join([*commands, f"echo {_MARK.decode()}", f"echo > /dev/fd/{self._rope}", ""]).encode()
        with contextlib.suppress(BrokenPipeError):
            while text:
                text = text[os.write(self._input, text) :]
        # To be woken by each line of its output would cost a tenth of a small chip's time.
        self._rung.poll(_NAP * 1000)
        output, spent = bytearray(), 0.0
        looked, computed = time.monotonic(), None
        while True:
            if self._poll.poll(_TICK * 1000):
                chunk = os.read(self._output, 2**16)
                if not chunk:
                    raise Silent(output.decode(errors="replace"), hung=False)
                output += chunk
                del output[_KEPT_OUTPUT:-_KEPT_OUTPUT]
                if _MARK + b"\n" in output[-len(chunk) - len(_MARK) :]:
                    if self._rung.poll(_NAP * 1000):
                        os.read(self._bell, 4096)
                    return output.decode(errors="replace"), spent
            if time.monotonic() - looked >= _TICK:
                before, (computed, runnable) = computed, self._state()
                spent += computed - before if runnable and before is not None else _TICK
                looked = time.monotonic()
                if spent > limit() or self._cancelled.is_set():
                    raise Silent(output.decode(errors="replace"), hung=True)

    def _state(self) -> tuple[float, bool]:
        with contextlib.suppress(psutil.Error), self._watched.oneshot():
            return sum(self._watched.cpu_times()[:2]), self._watched.status() == psutil.STATUS_RUNNING
        return 0.0, False


def _end(process: subprocess.Popen, bell: int, owner: int) -> None:
    if os.getpid() == owner:
        os.close(bell)
        process.kill()
        with process:  # closes its pipes, and waits
            pass
