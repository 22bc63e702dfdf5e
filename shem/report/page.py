"""The report as one self-contained HTML page."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import jinja2
import numpy as np

from shem.report.charts import Chart, Line, chart, histogram
from shem.report.export import element_name
from shem.report.spreadsheet import printable
from shem.report.summary import LEGEND, Setting, Table, settings, shown, shown_share, shown_yield, tables, unfinished
from shem.store.results import Run

_STAGES = {"initial": "before", "final": "after"}
_MOST_LINES, _MOST_HISTORIES, _MOST_OPEN, _MOST_ELEMENTS = 10, 8, 6, 256
_PICTURE_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Preface:
    """What stands above the report's own tables."""

    heading: str
    notes: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def render(
    runs: Sequence[Run], problems: Sequence[str], *, title: str = "Shem report", preface: Preface | None = None
) -> str:
    """`runs` and `problems` are as `shem.report.runs.collect` returns them."""
    found, room = settings(runs), _PICTURE_BYTES
    sections = []
    for setting in found:
        run = (setting.finished or setting.runs)[0]
        pictures = {name: png.tobytes() for name, png in run.get("pictures", {}).items()}
        room -= sum(map(len, pictures.values()))
        warnings = [line for each in setting.runs for line in each.get("warnings", "").splitlines() if line]
        if pictures and room < 0:
            warnings.append(f"To keep this page small, the pictures are left in {run.folder}.")
        sections.append(
            {
                "setting": setting,
                "run": run,
                "keys": [f"{key}={shown(value)}" for key, value in setting.keys.items()],
                "charts": [each for each in _charts(setting, run) if each],
                "tables": [table for table in _tables(setting, run) if table.rows],
                "design": _design(run),
                "pictures": {name: base64.b64encode(png).decode() for name, png in pictures.items() if room >= 0},
                "warnings": [*unfinished(setting.runs), *dict.fromkeys(warnings)],
            }
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shem.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = printable
    page = environment.get_template("page.html").render(
        title=title,
        preface=preface,
        problems=[*problems, *unfinished(runs)],
        tables=tables(found),
        legend=LEGEND,
        sections=sections,
        opened=len(found) <= _MOST_OPEN,
    )
    return page.encode(errors="backslashreplace").decode()


def _charts(setting: Setting, run: Run) -> Iterator[Chart | None]:
    curves = [
        Line(np.arange(len(loss)), loss, f"seed {each.config.get('seed')}")
        for each in setting.runs[:_MOST_LINES]
        if (loss := each.get("train/loss")) is not None
    ]
    curves.append(Line(run.get("train/validation_steps", ()), run.get("train/validation_loss", ()), "validation"))
    yield chart("Training loss", "step", curves, log="y")
    samples = {label: np.concatenate([[], *setting.values(f"test/{s}/samples")]) for s, label in _STAGES.items()}
    yield histogram("Share of test samples", samples)
    for flaw, curve in run.get("robustness", {}).items():
        levels, label = curve["levels"], f"factor on the {flaw}"
        yield chart(f"Robustness: loss against {flaw}", label, [Line(levels, curve["loss"], "", curve["stderr"])], "y")
        yield chart(f"Robustness: yield against {flaw}", label, [Line(levels, curve.get("yield", ()))])
    for name, history in islice(run.get("train/history", {}).items(), _MOST_HISTORIES):
        indices = list(islice(np.ndindex(history.shape[1:]), _MOST_LINES))
        lines = [
            Line(run.get("train/history_steps", ()), history[..., *index], element_name(name, index) if index else "")
            for index in indices
        ]
        part = f" (first {_MOST_LINES} elements)" if np.prod(history.shape[1:]) > _MOST_LINES else ""
        yield chart(f"History of {name}{part}", "step", lines, log="y")


def _tables(setting: Setting, run: Run) -> Iterator[Table]:
    rows = [["loss", *(str(setting.spread(f"test/{stage}") or "–") for stage in _STAGES)]]
    if setting.passing():
        spec = _numbers(run.get("test/final/spec"))
        rows.append([f"yield at loss ≤ {spec}", *(shown_yield(setting.passing(stage)) for stage in _STAGES)])
    for name in setting.names("test/final/metrics"):
        rows.append([name, *(str(setting.spread(f"test/{s}/metrics/{name}", "value") or "–") for s in _STAGES)])
    failed = [f"{sum(setting.values(f'test/{stage}/failed')):.0f}" for stage in _STAGES]
    yield Table("Test", ["", *_STAGES.values()], [*rows, ["failed samples", *failed]] if setting.finished else [])
    quantiles = zip(
        run.get("test/final/quantile_levels", ()), *(run.get(f"test/{s}/quantiles", ()) for s in _STAGES), strict=False
    )
    rows = [[f"{100 * level:g}%", *map(_numbers, values)] for level, *values in quantiles]
    yield Table("Quantiles of the loss", ["level", *_STAGES.values()], rows)
    rows = []
    for name in setting.names("baselines"):
        chosen = {k: v for k, v in run.get(f"baselines/{name}", {}).items() if k not in ("loss", "stderr")}
        rows.append(
            [name, str(setting.spread(f"baselines/{name}")), ", ".join(f"{k} {v:g}" for k, v in chosen.items())]
        )
    yield Table("Baselines", ["", "loss", "with"], rows)
    rows = [
        [
            name,
            *(f"{each[k]:.3g} ± {each[f'{k}_stderr']:.2g} se" for k in ("alone", "removed")),
            shown_share(each["share"]),
        ]
        for name, each in run.get("sensitivity", {}).items()
    ]
    yield Table("Sources of mismatch, the worst first", ["", "loss added alone", "saved if removed", "share"], rows)
    yield Table("Numerical checks", ["", "value"], [[k, _numbers(v)] for k, v in run.get("checks", {}).items()])


def _numbers(value: Any) -> str:
    if value is None:
        return "–"
    array = np.asarray(value, float)
    if array.ndim == 2 and array.shape[0] > 8:
        return np.array2string(array, threshold=_MOST_ELEMENTS, formatter={"all": "{:.4g}".format}).replace("\n", "")
    return np.array2string(array, threshold=_MOST_ELEMENTS, max_line_width=60, formatter={"all": "{:.4g}".format})


def _design(run: Run) -> Table:
    rows = [[name, _numbers(run.get(f"initial/{name}")), _numbers(v)] for name, v in run.get("design", {}).items()]
    return Table("Design", ["", *_STAGES.values()], rows)
