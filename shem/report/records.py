"""The report for programs: CSV with plain numbers. docs/reports.md lists the columns."""

from collections.abc import Iterable, Sequence
from typing import Any

from shem.report.datasheet import SpecRow, datasheet
from shem.report.setting import Setting, flat, settings
from shem.report.spreadsheet import to_csv
from shem.report.wording import STAGES, shown
from shem.runs.store.results import STATUSES, Run

Record = dict[str, Any]  # a row of the CSV, by column

_SPREAD = ("", "_spread", "_spread_kind")
_YIELD = ("yield", "yield_low", "yield_high")


def as_csv(runs: Iterable[Run], problems: Iterable[str]) -> str:
    """Return CSV with a row for each setting, or where it has specs, for each of those."""
    found = settings(runs)
    keys = list(dict.fromkeys(key for each in found for key in each.keys))
    basics = [_basics(each, keys) for each in found]
    faults = [{"problem": problem} for problem in problems]
    measures = _measure_columns(found)
    rows = [
        record | _target(each) | spec | _measures(each, measures)
        for each, record in zip(found, basics, strict=True)
        for spec in [_spec(row) for row in datasheet(each)] or [{}]
    ]
    # The columns of every run come first, so that they keep their places whatever else a run has.
    header = list(dict.fromkeys(name for row in (*basics, *faults, *rows) for name in row))
    return to_csv([header, *([row.get(name) for name in header] for row in (*rows, *faults))])


def _basics(setting: Setting, keys: Sequence[str]) -> Record:
    first = setting.runs[0]
    config = flat(first.config) | setting.keys
    row = {"setting": setting.number, "paradigm": first.paradigm, "label": first.config.get("label")}
    for key in keys:
        value = config.get(key, "")
        row[key] = value if type(value) in (int, float) else shown(value)
    row |= {status: sum(run.status == status for run in setting.runs) for status in STATUSES}
    groups = {"initial_loss": "test/initial", "final_loss": "test/final"}
    groups |= {f"baseline_{name}": f"baselines/{name}" for name in setting.names("baselines")}
    for name, group in groups.items():
        row |= zip((name + end for end in _SPREAD), setting.spread(group) or (), strict=False)
    row |= zip(_YIELD, setting.passing() or (), strict=False)
    folders = " | ".join(str(run.folder) for run in setting.runs)
    return row | {"failed_samples": setting.failed_samples, "folders": folders}


def _target(setting: Setting) -> Record:
    if setting.target is None:
        return {}
    row: Record = dict(zip((f"initial_{name}" for name in _YIELD), setting.passing("test/initial") or (), strict=False))
    return row | {"target_yield": setting.target, "target_met": shown(all(setting.values("test/final/target_met")))}


def _spec(spec: SpecRow) -> Record:
    row: Record = {"spec": spec.name, "spec_min": spec.low, "spec_max": spec.high}
    for stage, standing in spec.stages.items():
        cells: Record = dict(zip(("typical", "spread", "missing"), standing.typical, strict=True))
        cells["worst_corner"] = standing.worst_corner
        cells["worst_typical"] = (standing.worst or standing.typical).mean
        cells |= zip(_YIELD, standing.passing or (), strict=False)
        cells["result"] = ("pass" if all(standing.met) else "fail") if standing.met else None
        row |= {f"spec_{stage}_{name}": cell for name, cell in cells.items()}
    return row


def _measure_columns(found: Sequence[Setting]) -> dict[str, str]:
    """Return the word for each measure's columns: its name, with underscores added while another column has that."""
    taken, columns = {*(f"loss{end}" for end in _SPREAD), *_YIELD}, {}
    for name in dict.fromkeys(name for each in found for name in each.names("test/final/metrics")):
        word = name
        while taken & (own := {word + end for end in (*_SPREAD, "_missing")}):
            word += "_"
        columns[name] = word
        taken |= own
    return columns


def _measures(setting: Setting, columns: dict[str, str]) -> Record:
    row: Record = {}
    for name, word in columns.items():
        for stage in STAGES:
            group = f"test/{stage}/metrics/{name}"
            row |= zip((f"{stage}_{word}{end}" for end in _SPREAD), setting.spread(group, "value") or (), strict=False)
            if missing := setting.values(f"{group}/missing"):
                row[f"{stage}_{word}_missing"] = int(sum(missing))
    return row
