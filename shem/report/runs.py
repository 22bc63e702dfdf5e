"""Find the runs under some paths, and set aside those that a report cannot use."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shem.errors import ShemError
from shem.store.results import FILE_NAME, STATUSES, Run, read_run

_STAGE = "test/(initial|final)"
# What a report reads: groups, text, and numbers with so many axes.
_LAYOUT = {
    f"design|initial|pictures|fingerprints|checks|train(/history)?|test|{_STAGE}(/metrics(/[^/]+)?)?": "group",
    "(baselines|robustness|sensitivity)(/[^/]+)?": "group",
    "error|warnings": "text",
    f"{_STAGE}/(loss|stderr|failed|spec|yield|metrics/.+)|(baselines|sensitivity|checks)/.+": 0,
    f"{_STAGE}/(samples|quantiles|quantile_levels|yield_interval)|train/(loss|history_steps|validation_\\w+)": 1,
    "robustness/[^/]+/(levels|loss|stderr|yield)|pictures/.+": 1,
    "(design|initial|train/history)/.+": None,
}
# Where the first is present, so are the others.
_COMPANIONS = {
    f"{_STAGE}|baselines/[^/]+": ("loss", "stderr"),
    f"{_STAGE}/metrics/[^/]+": ("value", "stderr"),
    "robustness/[^/]+": ("levels", "loss", "stderr"),
    "sensitivity/[^/]+": ("alone", "alone_stderr", "removed", "removed_stderr", "share"),
}


def collect(paths: Iterable[str | Path]) -> tuple[list[Run], list[str]]:
    """The runs at any depth, each once, and a message for everything that could not be read."""
    runs: list[Run] = []
    problems: list[str] = []
    seen: set[str] = set()
    for path in map(Path, paths):
        walk = os.walk(path, onerror=lambda error: problems.append(f"{error.filename}: {error.strerror}."))
        found = [Path(folder, FILE_NAME) for folder, _, files in walk if FILE_NAME in files] if _is_dir(path) else []
        for file in sorted(found, key=_natural) or [path]:
            if (real := os.path.realpath(file)) in seen:
                continue
            seen.add(real)
            try:
                runs.append(check(read_run(file)))
            except ShemError as error:
                problems.append(str(error))
            except OSError as error:
                problems.append(f"{file}: {error.strerror}.")
    return runs, problems


def _is_dir(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112  # Path.is_dir raises where permission is denied


def _natural(path: Path) -> str:
    return re.sub(r"\d+", lambda match: match[0].zfill(12), str(path))


def _walk(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        yield prefix + name, value
        if isinstance(value, dict):
            yield from _walk(value, f"{prefix}{name}/")


def _fits(value: Any, form: object) -> bool:
    if isinstance(form, str):
        return isinstance(value, dict if form == "group" else str)
    return np.asarray(value).dtype.kind in "biuf" and form in (None, np.ndim(value))


def check(run: Run, only: str = "") -> Run:
    """Refuse a run whose datasets, or those under `only`, are not as docs/results-file.md describes."""

    def damaged(problem: str) -> ShemError:
        return ShemError(f"{run.folder / FILE_NAME} is damaged: {problem}.")

    if run.status not in STATUSES:
        raise damaged("it has no valid status")
    for path, value in _walk({name: value for name, value in run.tree.items() if only in ("", name)}):
        form = next((form for pattern, form in _LAYOUT.items() if re.fullmatch(pattern, path)), ...)
        if form is not ... and not _fits(value, form):
            raise damaged(f"/{path} has the wrong type or shape")
        for pattern, names in _COMPANIONS.items():
            for name in names if re.fullmatch(pattern, path) else ():
                if name not in value:
                    raise damaged(f"/{path}/{name} is missing")
        if re.fullmatch(_STAGE, path) and "yield" in value and np.shape(value.get("yield_interval")) != (2,):
            raise damaged(f"/{path}/yield_interval is no pair of numbers")
    if not only and run.status == "finished" and run.get("test/final") is None:
        raise damaged("it says that the run finished, but /test/final is missing")
    return run
