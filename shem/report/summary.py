"""Group runs into settings, and sum each up over its seeds."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shem.report.spreadsheet import printable, to_csv
from shem.store.results import STATUSES, Run

LEGEND = (
    "sd is the standard deviation over seeds, and se the standard error of a single run. Only finished jobs count, "
    "and each seed once. A yield's 95% interval is exact for one seed; for several it spans all of theirs."
)
_IGNORED = ("seed", "resume", "devices", "cache", "chunk", "distributed", "train.checkpoint_every", "default_steps")


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Spread(NamedTuple):
    mean: float
    spread: float
    kind: str

    def __str__(self) -> str:
        return f"{self.mean:.4g}" + (f" ± {self.spread:.2g} {self.kind}" if 0 < self.spread < math.inf else "")


@dataclass(frozen=True)
class Setting:
    """Runs that differ only in their seed. `keys` tell it from the other settings of its paradigm and experiment."""

    number: int
    family: str
    keys: dict[str, Any]
    runs: list[Run]

    @property
    def finished(self) -> list[Run]:
        """A repeated seed repeats its draws, so it adds nothing to a spread."""
        return list({str(run.config.get("seed")): run for run in self.runs if run.status == "finished"}.values())

    @property
    def jobs(self) -> str:
        counts = Counter(run.status if run.status == "finished" else run.status.upper() for run in self.runs)
        return ", ".join(f"{count} {status}" for status, count in counts.items())

    def values(self, path: str) -> list[Any]:
        return [value for run in self.finished if (value := run.get(path)) is not None]

    def names(self, path: str) -> list[str]:
        return list(dict.fromkeys(name for group in self.values(path) for name in group))

    def spread(self, group: str, name: str = "loss") -> Spread | None:
        values = [float(value) for value in self.values(f"{group}/{name}")]
        if len(values) < 2:
            return Spread(values[0], float(self.values(f"{group}/stderr")[0]), "se") if values else None
        with np.errstate(all="ignore"):
            return Spread(float(np.mean(values)), float(np.std(values, ddof=1)), "sd")

    def passing(self, stage: str = "final") -> tuple[float, float, float] | None:
        """The yield, and the ends of its interval."""
        groups = [group for group in self.values(f"test/{stage}") if "yield" in group]
        if not groups:
            return None
        ends = np.array([group["yield_interval"] for group in groups], float)
        return float(np.mean([group["yield"] for group in groups])), float(ends.min()), float(ends.max())

    @property
    def failed_samples(self) -> float:
        return float(sum(self.values("test/final/failed")))


def _flat(config: Mapping, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in config.items():
        if (key := f"{prefix}{name}") not in _IGNORED:
            flat |= _flat(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def _by_data(keys: dict[str, Any], runs: list[Run]) -> list[tuple[dict[str, Any], list[Run]]]:
    """The same config on a file that was edited in between is another setting."""
    groups = defaultdict(list)
    for run in runs:
        groups[" ".join(str(each)[:8] for each in run.get("fingerprints", {}).values())].append(run)
    if len(groups.keys() - {""}) < 2:
        return [(keys, runs)]
    return [(keys | {"input fingerprint": mark}, group) for mark, group in groups.items()]


def settings(runs: Iterable[Run]) -> list[Setting]:
    families: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        family = run.paradigm + (f": {run.config['label']}" if run.config.get("label") else "")
        family += ", scored again" if "eval" in run.config else ""
        families[family][repr(sorted(_flat(run.config).items()))].append(run)
    found: list[Setting] = []
    for family, groups in families.items():
        parts = [part for group in groups.values() for part in _by_data(_flat(group[0].config), group)]
        names = dict.fromkeys(name for keys, _ in parts for name in keys)
        differing = [name for name in names if len({repr(keys.get(name)) for keys, _ in parts}) > 1]
        for keys, group in parts:
            found.append(Setting(len(found) + 1, family, {name: keys.get(name) for name in differing}, group))
    return found


def shown(value: object) -> str:
    """A config value as it would be typed."""
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else printable(value)


def shown_share(share: float) -> str:
    return f"{share:.0%}" if np.isfinite(share) else "unclear"


def shown_yield(passing: tuple[float, float, float] | None) -> str:
    return "{:.2%} [{:.2%}, {:.2%}]".format(*passing) if passing else ""


def tables(found: Sequence[Setting]) -> list[Table]:
    """One for each paradigm and experiment, without the columns that are empty in it."""
    families = defaultdict(list)
    for each in found:
        cells = {"#": each.number, **{printable(key): shown(value) for key, value in each.keys.items()}}
        cells |= {"jobs": each.jobs, "starting loss": each.spread("test/initial")}
        cells |= {"final loss": each.spread("test/final"), "yield [95%]": shown_yield(each.passing())}
        cells |= {"failed samples": f"{each.failed_samples:.0f}" if each.failed_samples else ""}
        cells |= {f"baseline {printable(name)}": each.spread(f"baselines/{name}") for name in each.names("baselines")}
        families[printable(each.family)].append(cells)
    result = []
    for title, rows in families.items():
        header = [name for name in dict.fromkeys(n for row in rows for n in row) if any(row.get(name) for row in rows)]
        result.append(Table(title, header, [[str(row.get(name) or "–") for name in header] for row in rows]))
    return result


def unfinished(runs: Iterable[Run]) -> list[str]:
    notes = {"failed": "failed", "interrupted": "was interrupted", "running": "is still running, or was killed"}
    return [
        f"{run.folder} {notes[run.status]}. {' '.join(run.get('error', '').split())}".strip()
        for run in runs
        if run.status != "finished"
    ]


def as_csv(runs: Iterable[Run], problems: Iterable[str]) -> str:
    found = settings(runs)
    everywhere = [_flat(each.runs[0].config) | each.keys for each in found]
    keys = dict.fromkeys(key for each in found for key in each.keys)
    rows: list[dict[str, Any]] = []
    for each, config in zip(found, everywhere, strict=True):
        first = each.runs[0]
        row = {"setting": each.number, "paradigm": first.paradigm, "label": first.config.get("label")}
        for key in keys:
            value = config.get(key, "")
            row[key] = value if type(value) in (int, float) else shown(value)
        row |= {status: sum(run.status == status for run in each.runs) for status in STATUSES}
        groups = {"initial_loss": "test/initial", "final_loss": "test/final"}
        for name, group in (groups | {f"baseline_{n}": f"baselines/{n}" for n in each.names("baselines")}).items():
            row |= zip((name, f"{name}_spread", f"{name}_spread_kind"), each.spread(group) or (), strict=False)
        row |= zip(("yield", "yield_low", "yield_high"), each.passing() or (), strict=False)
        rows.append(
            row | {"failed_samples": each.failed_samples, "folders": " | ".join(str(r.folder) for r in each.runs)}
        )
    rows += [{"problem": problem} for problem in problems]
    header = list(dict.fromkeys(name for row in rows for name in row))
    return to_csv([header, *([row.get(name) for name in header] for row in rows)])
