"""What a job shows in the terminal: progress, and the tables at its end."""

import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, TextIO

import yaml
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from shem.cli.messages import say
from shem.report.setting import settings
from shem.report.terminal import show_setting, standard_console
from shem.runs.observer import Observer
from shem.runs.store.results import Run

_PLAIN_LINES, _PLAIN_SECONDS = 10, 30


@contextmanager
def _reader_may_leave(stream: TextIO) -> Iterator[None]:
    """A closed pipe must not fail a run: Ctrl-C ends the `tee` behind it before the checkpoint is saved."""
    try:
        yield
    except BrokenPipeError:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _print(text: str) -> None:
    with _reader_may_leave(sys.stdout):
        print(text, flush=True)


class Terminal(Observer):
    """Only a job that has the terminal to itself is `live`, and may redraw its lines."""

    def __init__(self, live: bool) -> None:
        self._live = live
        self._noted: set[str] = set()

    def warn(self, message: str) -> None:
        with _reader_may_leave(sys.stderr):
            say("warning", message)

    def note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            _print(f"… {message}" if sys.stdout.isatty() else message)

    def progress(self, done: int, total: int) -> AbstractContextManager[Callable[[int, str], None]]:
        return _progress(done, total, self._live)

    def stopped(self, folder: Path, step: int) -> None:
        command = shlex.join(["shem-train", f"resume={folder.absolute()}"])
        with _reader_may_leave(sys.stderr):
            say("stopped", f"Saved a checkpoint at step {step}. Continue with:\n  {command}")

    def finished(self, folder: Path, tree: Mapping[str, Any], trainables: list[str]) -> None:
        config = yaml.safe_load(tree["config"])
        run = Run(folder, "finished", config["paradigm"]["name"], {}, config, dict(tree))
        console = standard_console()
        with console.capture() as tables:
            show_setting(settings([run])[0], console, trainables)
        _print(f"\n{tables.get()}Results are in {folder}")


@contextmanager
def _progress(done: int, total: int, live: bool) -> Iterator[Callable[[int, str], None]]:
    """Gives `show(done, text)`: a bar if `live` and in a terminal, and otherwise a plain line now and then."""
    if live and sys.stdout.isatty() and done < total:
        columns = (BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}"), TimeRemainingColumn())
        with Progress(*columns) as bar:
            task = bar.add_task("compiling", total=total, completed=done)
            yield lambda done, text: bar.update(task, completed=done, description=text)
        return
    times: list[float] = []

    def show(now_done: int, text: str) -> None:
        now = time.monotonic()
        due = now_done % max(1, total // _PLAIN_LINES) == 0 or now_done == total
        if not times or due or now - times[-1] > _PLAIN_SECONDS:
            left = f", {(now - times[0]) / (now_done - done - 1) * (total - now_done):.0f} s left" if times else ""
            times.append(now)
            _print(f"step {now_done}/{total}: {text}{left}")

    yield show
