"""What a job shows in the terminal: progress, and the tables at its end."""

import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from shem.cli.messages import say
from shem.job.observer import Observer
from shem.report.summary import shown_share

_PLAIN_LINES, _PLAIN_SECONDS = 10, 30
_SHOWN_ELEMENTS, _SHOWN_NAMES = 12, 30


class Terminal(Observer):
    """Only a job that has the terminal to itself is `live`, and may redraw its lines."""

    def __init__(self, live: bool) -> None:
        self._live = live
        self._noted: set[str] = set()

    def warn(self, message: str) -> None:
        say("warning", message)

    def note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            print(f"… {message}" if sys.stdout.isatty() else message, flush=True)

    def progress(self, done: int, total: int) -> AbstractContextManager[Callable[[int, str], None]]:
        return _progress(done, total, self._live)

    def stopped(self, folder: Path, step: int) -> None:
        command = shlex.join(["shem-train", f"resume={folder.absolute()}"])
        say("stopped", f"Saved a checkpoint at step {step}. Continue with:\n  {command}")

    def finished(self, folder: Path, tree: Mapping[str, Any], trainables: list[str]) -> None:
        summary(tree, trainables)
        print(f"\nResults are in {folder}", flush=True)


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
            print(f"step {now_done}/{total}: {text}{left}", flush=True)

    yield show


def _values(array: np.ndarray) -> str:
    if array.size > _SHOWN_ELEMENTS:
        return f"{array.size} values from {array.min():.4g} to {array.max():.4g}"
    rows = array.reshape(len(array) if array.ndim > 1 else 1, -1)
    return "\n".join(" ".join(f"{value:.4g}" for value in row) for row in rows)


def _estimate(value: float, stderr: float) -> str:
    return f"{value:.4g} ± {stderr:.2g}" if stderr > 0 else f"{value:.4g}"


def _yield(test: Mapping[str, Any]) -> str:
    return f"{test['yield']:.2%} ({test['yield_interval'][0]:.2%} to {test['yield_interval'][1]:.2%})"


def _table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    return table


def summary(tree: Mapping[str, Any], trainables: list[str]) -> None:
    """The tables for a finished run's results."""
    tests = [tree["test"]["initial"], tree["test"]["final"]]
    tables = [table := _table("", "start", "final")]
    for name in trainables[:_SHOWN_NAMES]:
        table.add_row(name, _values(tree["initial"][name]), _values(tree["design"][name]))
    table.add_row("test loss", *(_estimate(test["loss"], test["stderr"]) for test in tests), style="bold")
    if "yield" in tests[1]:
        table.add_row(f"yield at {tests[1]['spec']:g}", *map(_yield, tests))
        for row, level in enumerate(tests[1]["quantile_levels"]):
            if level >= 0.5:
                table.add_row(f"{level:.0%} quantile", *(f"{test['quantiles'][row]:.4g}" for test in tests))
    for name in tests[1]["metrics"]:
        table.add_row(name, *(_estimate(**test["metrics"][name]) for test in tests))
    for name, baseline in tree["baselines"].items():
        settings = ", ".join(f"{key} {value:g}" for key, value in baseline.items() if key not in ("loss", "stderr"))
        table.add_row(f"baseline {name}", "", f"{_estimate(baseline['loss'], baseline['stderr'])} ({settings})")
    for flaw, curve in tree.get("robustness", {}).items():
        tables.append(table := _table(f"{flaw} ×", "test loss", *(["yield"] if "yield" in curve else [])))
        for row, level in enumerate(curve["levels"]):
            point = {key: values[row] for key, values in curve.items()}
            table.add_row(
                f"{level:g}", _estimate(point["loss"], point["stderr"]), *([_yield(point)] if "yield" in point else [])
            )
    if tree.get("sensitivity"):
        tables.append(table := _table("mismatch of", "loss added alone", "share", "loss saved without it"))
        for name, row in tree["sensitivity"].items():
            alone, removed = (_estimate(row[key], row[f"{key}_stderr"]) for key in ("alone", "removed"))
            table.add_row(name, alone, shown_share(row["share"]), removed)
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 160)
    for table in tables:
        console.print("", table)
