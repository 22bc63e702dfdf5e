"""Find the runs under some paths, and set aside those that a report cannot use."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shem.errors import ShemError
from shem.files.text import is_folder, natural_order
from shem.runs.store.results import FILE_NAME, STATUSES, Run, Tree, read_run, storable

_NAME = "[^/]+"
_STAGE = "test/(initial|final)"
_SCORE = f"{_STAGE}(/corners/{_NAME})?"  # a stage, or one of its corners
_CURVE = f"robustness/{_NAME}"
# What a report reads: groups, text, and numbers with so many axes. The first pattern that fits a path decides.
_LAYOUT = {
    f"design|initial|pictures|fingerprints|checks|train(/history)?|test|{_STAGE}/(corners|trims)": "group",
    f"{_SCORE}(/(metrics|specs)(/{_NAME})?)?|{_CURVE}/metrics(/{_NAME})?": "group",
    f"(baselines|robustness|sensitivity)(/{_NAME})?|(spec|device)_sensitivity(/{_NAME}){{0,2}}": "group",
    f"device_sensitivity/{_NAME}/{_NAME}/share": 0,
    "error|warnings": "text",
    f"{_SCORE}/(metrics/{_NAME}/)?samples|{_SCORE}(/specs/{_NAME})?/yield_interval|pictures/.+": 1,
    f"{_STAGE}/(quantiles|quantile_levels|trims/{_NAME})|train/(loss|yield|history_steps|validation_\\w+)": 1,
    f"{_CURVE}/(levels|loss|stderr|failed|yield|metrics/{_NAME}/(value|stderr))": 1,
    f"{_CURVE}/yield_interval": 2,
    f"{_SCORE}/(loss|stderr|spec|yield|target_yield|metrics/{_NAME}/(value|stderr)|specs/{_NAME}/(yield|min|max))": 0,
    f"(baselines|sensitivity|checks)/.+|spec_sensitivity/{_NAME}/{_NAME}/(spread|share|yield_without)": 0,
    f"{_SCORE}/(failed|has_loss|target_met|metrics/{_NAME}/missing)": "count",
    "(design|initial|train/history)/.+": None,
}
# Where the first is present, so are the others.
_COMPANIONS = {
    f"{_SCORE}|baselines/{_NAME}": ("loss", "stderr"),
    f"({_SCORE}|{_CURVE})/metrics/{_NAME}": ("value", "stderr"),
    f"{_SCORE}/specs/{_NAME}": ("yield", "yield_interval"),
    _CURVE: ("levels", "loss", "stderr"),
    f"sensitivity/{_NAME}": ("alone", "alone_stderr", "removed", "removed_stderr", "share"),
    f"device_sensitivity/{_NAME}/{_NAME}": ("share",),
    f"spec_sensitivity/{_NAME}/{_NAME}": ("spread", "share", "yield_without"),
}


def collect(paths: Iterable[str | Path]) -> tuple[list[Run], list[str]]:
    """Return the runs at any depth, each once, and a message for everything that could not be read."""
    runs: list[Run] = []
    problems: list[str] = []
    seen: set[str] = set()
    for path in map(Path, paths):
        walk = os.walk(path, onerror=lambda error: problems.append(f"{error.filename}: {error.strerror}."))
        found = [Path(folder, FILE_NAME) for folder, _, files in walk if FILE_NAME in files] if is_folder(path) else []
        for file in sorted(found, key=natural_order) or [path]:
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


def _walk(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each group and dataset with its path, in which a name's own slash is no separator."""
    for name, value in tree.items():
        yield (path := prefix + storable(name)), value
        if isinstance(value, dict):
            yield from _walk(value, f"{path}/")


def _fits(value: object, form: object) -> bool:
    if form == "count":
        return _fits(value, 0) and bool(np.isfinite(np.asarray(value)))
    if isinstance(form, str):
        return isinstance(value, dict if form == "group" else str)
    return np.asarray(value).dtype.kind in "biuf" and form in (None, np.asarray(value).ndim)


def _faults(tree: Tree) -> Iterator[str]:
    """Yield what is wrong with a stored tree. Wrong types come first, since the other checks rely on them."""
    nodes = list(_walk(tree))
    for path, value in nodes:
        form = next((form for pattern, form in _LAYOUT.items() if re.fullmatch(pattern, path)), ...)
        if form is not ... and not _fits(value, form):
            yield f"/{path} has the wrong type or shape"
    for path, group in nodes:
        for pattern, names in _COMPANIONS.items() if isinstance(group, dict) else ():
            if re.fullmatch(pattern, path):
                yield from (f"/{path}/{name} is missing" for name in names if name not in group)
    for path, group in nodes:
        scored = re.fullmatch(f"{_SCORE}(/specs/{_NAME})?|{_CURVE}", path) and "yield" in group
        if scored and np.shape(group.get("yield_interval")) != (*np.shape(group["yield"]), 2):
            yield f"/{path}/yield_interval is no pair of numbers for each yield"
        for name, value in _walk(group) if re.fullmatch(_CURVE, path) else ():
            if np.ndim(value) and len(value) != len(group["levels"]):
                yield f"/{path}/{name} has not one value for each level"


def check(run: Run, only: str = "") -> Run:
    """Refuse a run whose datasets, or those under `only`, are not as docs/results-file.md describes."""

    def damaged(problem: str) -> ShemError:
        return ShemError(f"{run.folder / FILE_NAME} is damaged: {problem}.")

    if run.status not in STATUSES:
        raise damaged("it has no valid status")
    if fault := next(_faults({name: value for name, value in run.tree.items() if only in ("", name)}), None):
        raise damaged(fault)
    if not only and run.status == "finished" and run.get("test/final") is None:
        raise damaged("it says that the run finished, but /test/final is missing")
    return run
