"""Group runs into settings, and sum each up over its seeds."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from shem.report.wording import estimate, interval, listed, percent, words
from shem.runs.store.results import Run, Tree
from shem.runs.typed_settings import flattened

_IGNORED = {"seed", "resume", "devices", "cache", "chunk", "distributed", "train.checkpoint_every", "default_steps"}

Keys = dict[str, Any]  # a config's values, by their dotted names


class Spread(NamedTuple):
    """A mean with its spread, whose `kind` is "se" for a single run and "sd" over seeds."""

    mean: float
    spread: float
    kind: str

    def __str__(self) -> str:
        return estimate(self.mean, self.spread, self.kind)


class Passing(NamedTuple):
    """A yield, and the ends of its interval."""

    share: float
    low: float
    high: float

    def shown(self, target: float = 1.0) -> str:
        return f"{percent(self.share, target)} ({interval(self.low, self.high)})"


@dataclass(frozen=True)
class Setting:
    """Runs that differ only in their seed. `keys` tell it from the other settings of its `family`."""

    number: int
    family: str
    keys: Keys
    runs: list[Run]

    @cached_property
    def finished(self) -> list[Run]:
        """The finished runs, one for each seed: a repeated seed repeats its draws, and adds nothing to a spread."""
        return list({str(run.config.get("seed")): run for run in self.runs if run.status == "finished"}.values())

    @property
    def first(self) -> Run:
        """The run that stands for the others in what cannot be averaged, such as the design."""
        return (self.finished or self.runs)[0]

    @property
    def jobs(self) -> str:
        counts = Counter(run.status if run.status == "finished" else run.status.upper() for run in self.runs)
        return ", ".join(f"{count} {status}" for status, count in counts.items())

    @property
    def has_loss(self) -> bool:
        return bool(self.first.get("test/final/has_loss", True))

    @property
    def target(self) -> float | None:
        """The yield that the specs ask for."""
        return float(values[0]) if (values := self.values("test/final/target_yield")) else None

    @property
    def failed_samples(self) -> float:
        return float(sum(self.values("test/final/failed")))

    @property
    def warnings(self) -> list[str]:
        """The warnings that its runs gave, each once."""
        return list(dict.fromkeys(line for run in self.runs for line in run.get("warnings", "").splitlines() if line))

    def values(self, path: str) -> list[Any]:
        """Return the value at a path of each finished run that has one."""
        return [value for run in self.finished if (value := run.get(path)) is not None]

    def names(self, path: str) -> list[str]:
        """Return the names in the group at a path, over all finished runs."""
        return list(dict.fromkeys(name for group in self.values(path) for name in group))

    def label(self, measure: str) -> str:
        """Return a measure's label: the user's own name as it is, or a study's metric put into words."""
        return measure if self.values(f"test/final/metrics/{measure}/samples") else words(measure)

    def spread(self, group: str, name: str = "loss") -> Spread | None:
        """Return the mean of a stored estimate over the seeds."""
        values = [float(value) for value in self.values(f"{group}/{name}")]
        if len(values) < 2:
            return Spread(values[0], float(self.values(f"{group}/stderr")[0]), "se") if values else None
        with np.errstate(all="ignore"):
            return Spread(float(np.mean(values)), float(np.std(values, ddof=1)), "sd")

    def passing(self, group: str = "test/final") -> Passing | None:
        """Return the mean yield over the seeds, with an interval that spans all of theirs."""
        groups = [each for each in self.values(group) if "yield" in each]
        if not groups:
            return None
        ends = np.array([each["yield_interval"] for each in groups], float)
        return Passing(float(np.mean([each["yield"] for each in groups])), float(ends.min()), float(ends.max()))


def flat(config: Tree) -> Keys:
    """Return the config keys that make a setting."""
    return {key: value for key, value in flattened(config) if _IGNORED.isdisjoint((key, key.partition(".")[0]))}


def _family(run: Run, subject: str) -> str:
    label = run.config.get("label")
    return subject + (f": {label}" if label else "") + (", scored again" if "eval" in run.config else "")


def heading(found: Iterable[Setting]) -> str:
    """Return the heading for settings of one family: the names of the user's files, or that of the study."""
    runs = [each.first for each in found]
    files = [PurePath(str(file)).name for run in runs if (file := flat(run.config).get("paradigm.file"))]
    return _family(runs[0], listed(list(dict.fromkeys(files)), 3) or runs[0].paradigm)


def _by_data(keys: Keys, runs: list[Run]) -> list[tuple[Keys, list[Run]]]:
    """Split runs by their inputs: the same config on a file that was edited in between is another setting."""
    groups = defaultdict(list)
    for run in runs:
        groups[" ".join(str(each)[:8] for each in run.get("fingerprints", {}).values())].append(run)
    if len(groups.keys() - {""}) < 2:
        return [(keys, runs)]
    return [(keys | {"input fingerprint": fingerprint}, group) for fingerprint, group in groups.items()]


def settings(runs: Iterable[Run]) -> list[Setting]:
    """Group runs into settings, which are numbered family by family."""
    families: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        families[_family(run, run.paradigm)][repr(sorted(flat(run.config).items()))].append(run)
    found: list[Setting] = []
    for family, groups in families.items():
        parts = [part for group in groups.values() for part in _by_data(flat(group[0].config), group)]
        names = dict.fromkeys(name for keys, _ in parts for name in keys)
        differing = [name for name in names if len({repr(keys.get(name)) for keys, _ in parts}) > 1]
        for keys, group in parts:
            found.append(Setting(len(found) + 1, family, {name: keys.get(name) for name in differing}, group))
    return found


def by_family(found: Iterable[Setting]) -> list[list[Setting]]:
    families = defaultdict(list)
    for each in found:
        families[each.family].append(each)
    return list(families.values())
