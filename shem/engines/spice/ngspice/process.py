"""One ngspice process that takes commands on a pipe.

Each process leads a session of its own, with a pseudo-terminal that it never reads. That serves three ends. From
version 44 on, ngspice crashes unless it has a display or is the foreground process of a terminal. The user's Ctrl-C
does not reach it, and so fails no chip. And when Shem ends, even by kill -9, the terminal hangs up, which ends it too.
"""

import contextlib
import itertools
import os
import re
import select
import shutil
import signal
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil

from shem.errors import ShemError

_POLL_SECONDS = 0.2  # seconds between looks at a silent process
_BUFFER_SECONDS = 0.05  # seconds for which its output waits in the pipe, unless it signals that it is done
_KEPT_OUTPUT = 2**18  # bytes at each end
_MOST_WRITTEN = 12_000  # bytes
_DONE_DESCRIPTOR = 3
# Builds with GNU Readline print a prompt and repeat each command. The quotes keep that echo from passing for the mark.
_END_MARK, _PRINT_END_MARK = b"shem_done\n", 'echo "shem_done"'
_PROMPT = "shem_prompt"
_ECHOED_COMMAND = re.compile(rf"{_PROMPT}.*\n")
# A session's leader gains its controlling terminal by opening one.
_START = 'cd "$1" && : <>"$2" && exec "$3" -n -p'


class NoAnswer(Exception):
    """ngspice has ended, or has run out of time. `output` is what it said before."""

    def __init__(self, output: str, hung: bool) -> None:
        super().__init__(output)
        self.output, self.hung = output, hung


def find_ngspice() -> str:
    """Return the absolute path of the ngspice on the PATH."""
    if (found := shutil.which("ngspice")) is None:
        raise ShemError(
            "A netlist needs ngspice, which is not on the PATH. Install it with `sudo apt install ngspice`, "
            "`brew install ngspice` or `conda install -c conda-forge ngspice`."
        )
    return str(Path(found).absolute())


def _environment(folder: Path) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    numerics = {"OMP_NUM_THREADS": "1", "NGSPICE_MEAS_PRECISION": "15", "LC_ALL": "C"}
    readline = {"TERM": "dumb", "INPUTRC": os.devnull}  # so that the echo of a command is one plain line
    return inherited | numerics | readline | {"HOME": str(folder), "TMPDIR": str(folder)}


class Process:
    """An ngspice that reads no .spiceinit, and runs in `folder`. Setting `cancelled` ends any wait for it."""

    def __init__(self, folder: Path, cancelled: threading.Event) -> None:
        with contextlib.ExitStack() as ours, contextlib.ExitStack() as theirs:

            def kept(own: int, other: int) -> tuple[int, int]:
                ours.callback(os.close, own)
                theirs.callback(os.close, other)
                return own, other

            _, terminal = kept(*os.openpty())
            self._input, commands = kept(*reversed(os.pipe()))
            self._output, answers = kept(*os.pipe())
            self._done_read, done_write = kept(*os.pipe())
            descriptors = {0: commands, 1: answers, 2: answers, _DONE_DESCRIPTOR: done_write}
            pid = os.posix_spawn(
                "/bin/sh",
                ["sh", "-c", _START, "sh", str(folder), os.ttyname(terminal), find_ngspice()],
                _environment(folder),
                file_actions=[(os.POSIX_SPAWN_DUP2, source, target) for target, source in descriptors.items()],
                setsid=True,
                setsigdef=(signal.SIGHUP, signal.SIGPIPE),  # under nohup it would ignore the hang-up
            )
            self.close = weakref.finalize(self, _end_process, pid, ours.pop_all(), os.getpid())
        self._cancelled, self._statistics = cancelled, psutil.Process(pid)
        self._output_ready, self._done = select.poll(), select.poll()
        self._output_ready.register(self._output, select.POLLIN)
        self._done.register(self._done_read, select.POLLIN)
        self._echoes: bool | None = None  # until its first answer
        self._unread = bytearray()  # what followed the last end mark

    def memory(self) -> int:
        """Return the bytes that it holds, or 0 if it has ended."""
        with contextlib.suppress(psutil.Error):
            return self._statistics.memory_info().rss
        return 0

    def ask(self, commands: Iterable[str], limit: Callable[[], float]) -> tuple[str, float]:
        """Return what the commands print, and the seconds that they took, counted only from 0.2 s.

        Time counts while ngspice computes or is stuck, but not while it waits for a core or Shem is suspended.
        """
        if self._echoes is None:
            first_answer, _ = self._exchange([f"set prompt={_PROMPT}"], limit)
            self._echoes = _PRINT_END_MARK in first_answer
        # It stops reading while its output is not read, so no more is written at once than the pipe holds.
        commands, outputs, spent = list(commands), list[str](), 0.0
        while commands or not outputs:
            count = max(
                1, sum(size < _MOST_WRITTEN for size in itertools.accumulate(len(each) + 1 for each in commands))
            )
            output, seconds = self._exchange(commands[:count], lambda before=spent: limit() - before)  # type: ignore[misc]
            commands, outputs, spent = commands[count:], [*outputs, output], spent + seconds
        return "".join(outputs), spent

    def _exchange(self, commands: Iterable[str], limit: Callable[[], float]) -> tuple[str, float]:
        text = "\n".join([*commands, _PRINT_END_MARK, f"echo > /dev/fd/{_DONE_DESCRIPTOR}", ""]).encode()
        with contextlib.suppress(BrokenPipeError):
            while text:
                text = text[os.write(self._input, text) :]
        # To be woken by each line of its output would cost a tenth of a small chip's time.
        self._done.poll(_BUFFER_SECONDS * 1000)
        output, spent = self._unread, 0.0
        looked, computed = time.monotonic(), None
        while True:
            if self._output_ready.poll(_POLL_SECONDS * 1000):
                chunk = os.read(self._output, 2**16)
                if not chunk:
                    raise NoAnswer(self._without_echoes(output), hung=False)
                output += chunk
                del output[_KEPT_OUTPUT:-_KEPT_OUTPUT]
                if _END_MARK in output[-len(chunk) - len(_END_MARK) :]:
                    self._wait_until_idle()
                    answer, _, self._unread = output.rpartition(_END_MARK)
                    return self._without_echoes(answer), spent
            if time.monotonic() - looked >= _POLL_SECONDS:
                before, (computed, runnable) = computed, self._cpu_state()
                spent += computed - before if runnable and before is not None else _POLL_SECONDS
                looked = time.monotonic()
                if spent > limit() or self._cancelled.is_set():
                    raise NoAnswer(self._without_echoes(output), hung=True)

    def _wait_until_idle(self) -> None:
        if self._done.poll(_BUFFER_SECONDS * 1000):
            os.read(self._done_read, 4096)

    def _without_echoes(self, output: bytearray) -> str:
        text = output.decode(errors="replace")
        return (_ECHOED_COMMAND.sub("", text) if self._echoes else text).replace(_PROMPT, "")

    def _cpu_state(self) -> tuple[float, bool]:
        """Return the processor time that it has used, and whether it wants more."""
        with contextlib.suppress(psutil.Error), self._statistics.oneshot():
            return sum(self._statistics.cpu_times()[:2]), self._statistics.status() == psutil.STATUS_RUNNING
        return 0.0, False


def _end_process(pid: int, descriptors: contextlib.ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with descriptors, contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.killpg(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
