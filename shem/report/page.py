"""The report as one self-contained HTML page."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import jinja2

from shem.report import plots, setting_tables
from shem.report.charts import Chart
from shem.report.design import design_table
from shem.report.heatmap import heat_maps
from shem.report.robustness import curve_tables, ranking_tables
from shem.report.setting import Setting, by_family, heading, settings
from shem.report.spreadsheet import printable
from shem.report.summary import LEGEND, shown_keys, tables, unfinished
from shem.report.table import Table
from shem.runs.store.results import Run

_MOST_OPEN = 6
_PICTURE_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Preface:
    """What stands above the report's own tables."""

    heading: str
    notes: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def render(
    runs: Sequence[Run], problems: Sequence[str], *, title: str | None = None, preface: Preface | None = None
) -> str:
    """Return the page for the `runs` and `problems` that `shem.report.runs.collect` has found."""
    found, room = settings(runs), _PICTURE_BYTES
    families = by_family(found)
    sections = []
    for family in families:
        for setting in family:
            sections.append(section := _section(setting, family))
            pictures = [*section["pictures"].values(), *(p for each in section["maps"] for p in each.pictures.values())]
            room -= sum(map(len, pictures))
            if pictures and room < 0:
                section |= {"pictures": {}, "maps": []}
                section["warnings"].append(f"To keep this page small, it has no pictures of {setting.first.folder}.")
    template = _environment().get_template("page.html")
    page = template.render(
        title=title or (heading(families[0]) if len(families) == 1 else "Shem report"),
        preface=preface,
        problems=[*problems, *(unfinished(runs) if len(found) > 1 else ())],
        summaries=zip(tables(found), (_drawn(plots.sweep(family)) for family in families), strict=True),
        legend=LEGEND if len(runs) > 1 else "se is the standard error. A yield's 95% interval is exact.",
        sections=sections,
        opened=len(found) <= _MOST_OPEN,
    )
    return page.encode(errors="backslashreplace").decode()


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shem.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    environment.filters["png"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"
    environment.filters["spans"] = lambda groups: [(name, len(list(same))) for name, same in groupby(groups)]
    return environment


def _drawn(charts: Iterable[Chart | None]) -> list[Chart]:
    return [each for each in charts if each]


def _filled(tables: Iterable[Table]) -> list[Table]:
    return [each for each in tables if each.rows]


def _loss_line(setting: Setting) -> str:
    start, final = setting.spread("test/initial"), setting.spread("test/final")
    if final is None or not setting.has_loss:
        return ""
    return f"The final loss is {final}" + (f", from {start} at the start." if start else ".")


def _section(setting: Setting, family: Sequence[Setting]) -> dict[str, Any]:
    """Return what the template shows of one setting."""
    run = setting.first
    curves = zip(curve_tables(setting), run.get("robustness", {}).items(), strict=True)
    return {
        "setting": setting,
        "run": run,
        "heading": heading([setting]),
        "overrides": [f"{key}={text}" for key, text in shown_keys(setting, family).items()],
        "verdict": setting_tables.verdict(setting),
        "loss": _loss_line(setting),
        "warnings": [*unfinished(setting.runs), *setting.warnings],
        "design": design_table(run),
        "maps": list(heat_maps(run)),
        "datasheet": setting_tables.spec_table(setting),
        "results": setting_tables.result_table(setting),
        "corners": setting_tables.corner_table(setting),
        "histograms": _drawn(plots.histograms(setting)),
        "curves": [(table, _drawn(plots.curves(setting, *curve))) for table, curve in curves if table.rows],
        "rankings": _filled(ranking_tables(setting)),
        "pictures": {name: png.tobytes() for name, png in run.get("pictures", {}).items()},
        "training": _drawn(plots.training(setting)),
        "details": _filled([setting_tables.quantile_table(setting), setting_tables.check_table(setting)]),
    }
