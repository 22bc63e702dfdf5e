"""Which charts the page has: histograms, robustness curves, the course of training, and sweeps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from shem.report.charts import Chart, Limit, Line, chart
from shem.report.datasheet import datasheet, samples_of
from shem.report.export import element_name
from shem.report.histogram import Sampled, histogram
from shem.report.robustness import level_label
from shem.report.setting import Setting
from shem.report.setting_tables import shown_limit, shown_target
from shem.report.summary import shown_keys
from shem.report.wording import STAGES
from shem.runs.store.results import Tree

_MOST_LINES, _MOST_HISTORIES, _MOST_SWEPT_KEYS, _MOST_SWEPT_MEASURES = 10, 8, 3, 6


def _limits(setting: Setting, name: str, axis: str) -> list[Limit]:
    spec = setting.first.get(f"test/final/specs/{name}", {})
    if name == "loss" and not spec and (values := setting.values("test/final/spec")):
        spec = {"max": values[0]}
    limits = {end: float(spec[end]) for end in ("min", "max") if math.isfinite(spec.get(end, math.inf))}
    return [Limit(axis, value, end == "max", shown_limit(end, value)) for end, value in limits.items()]


def _target(setting: Setting) -> list[Limit]:
    return [Limit("y", setting.target, False, f"target {shown_target(setting.target)}")] if setting.target else []


def histograms(setting: Setting) -> Iterator[Chart | None]:
    """Yield a histogram of each measure, those with specs first, of the loss, and of each trim's levels."""
    corners = setting.names("test/final/corners")
    worst = {row.name: row.stages["final"].worst_corner for row in datasheet(setting)}
    names = [*worst, *setting.names("test/final/metrics")]
    for name in dict.fromkeys([*names, "loss"] if setting.has_loss else names):
        at = f" at {corners[0]}" if len(corners) > 1 and (name != "loss" or name in worst) else ""
        paths = [(f"start{at}", "start", "test/initial"), (f"final{at}", "final", "test/final")]
        if worst.get(name) not in (None, *corners[:1]):
            paths.append((f"final at {worst[name]}", "worst", f"test/final/corners/{worst[name]}"))
        groups = [
            Sampled(label, style, np.concatenate(samples), essential=style != "start")
            for label, style, path in paths
            if (samples := samples_of(setting, path, name))
        ]
        yield histogram(name, "", groups, _limits(setting, name, "x"))
    for name in setting.names("test/final/trims"):
        levels = {label: setting.values(f"test/{stage}/trims/{name}") for stage, label in STAGES.items()}
        groups = [Sampled(label, label, np.concatenate(each).astype(float)) for label, each in levels.items() if each]
        yield histogram(f"trim {name}", "", groups)


def _with_errors(x: ArrayLike, y: ArrayLike, errors: ArrayLike, label: str = "") -> Line:
    y, errors = np.asarray(y, float), np.asarray(errors, float)
    with np.errstate(all="ignore"):
        return Line(x, y, label, [y - errors, y + errors])


def curves(setting: Setting, nonideality: str, curve: Tree) -> Iterator[Chart | None]:
    """Yield the charts of a robustness curve: the yield, each measure and the loss against one non-ideality."""

    def against(name: str, line: Line, y_kind: str, limits: list[Limit]) -> Chart | None:
        title, x_label = f"{name} against {nonideality}", level_label(nonideality)
        return chart(title, x_label, [line], x_kind="log from 0", y_kind=y_kind, limits=limits)

    levels = curve["levels"]
    if "yield" in curve:
        line = Line(levels, curve["yield"], bars=np.transpose(curve["yield_interval"]))
        yield against("yield", line, "percent", _target(setting))
    for name, measure in curve.get("metrics", {}).items():
        line = _with_errors(levels, measure["value"], measure["stderr"])
        yield against(f"mean {name}", line, "linear", _limits(setting, name, "y"))
    if setting.has_loss:
        yield against("loss", _with_errors(levels, curve["loss"], curve["stderr"]), "log", [])


def training(setting: Setting) -> Iterator[Chart | None]:
    """Yield the charts of training: its yield, its loss and the history of each trainable."""

    def by_seed(path: str) -> list[Line]:
        found = [(each.get(path), each.config.get("seed")) for each in setting.runs[:_MOST_LINES]]
        return [Line(np.arange(len(values)), values, f"seed {seed}") for values, seed in found if values is not None]

    run = setting.first
    yield chart(
        "Yield of each training batch", "step", by_seed("train/yield"), y_kind="percent", limits=_target(setting)
    )
    if setting.has_loss or run.get("train/yield") is None:  # without a loss, the curve would only mirror the yield
        validation = Line(run.get("train/validation_steps", ()), run.get("train/validation_loss", ()), "validation")
        yield chart("Training loss", "step", [*by_seed("train/loss"), validation], y_kind="log")
    for name, history in islice(run.get("train/history", {}).items(), _MOST_HISTORIES):
        steps, shape = run.get("train/history_steps", ()), np.shape(history)[1:]
        lines = [
            Line(steps, np.asarray(history)[..., *index], element_name(name, index) if index else "")
            for index in islice(np.ndindex(shape), _MOST_LINES)
        ]
        part = f" (first {_MOST_LINES} elements)" if math.prod(shape) > _MOST_LINES else ""
        yield chart(f"History of {name}{part}", "step", lines, y_kind="log")


def sweep(family: Sequence[Setting]) -> Iterator[Chart | None]:
    """Yield the final results against each swept number, with a line for each combination of the other keys."""
    finished = [each for each in family if each.finished]
    numeric = [key for key in family[0].keys if all(type(each.keys[key]) in (int, float) for each in finished)]
    for key in numeric[:_MOST_SWEPT_KEYS]:
        series = defaultdict(list)
        for each in finished:
            others = (f"{name}={text}" for name, text in shown_keys(each, family).items() if name != key)
            series[" ".join(others)].append(each)
        if len(series) <= _MOST_LINES and len(series) < len(finished):
            yield from _against_key(key, series, finished[0])


def _against_key(key: str, series: Mapping[str, list[Setting]], first: Setting) -> Iterator[Chart | None]:
    def drawn(name: str, lines: list[Line], y_kind: str) -> Chart | None:
        return chart(f"Final {name} against {key}", key, lines, x_kind="log from 0", y_kind=y_kind)

    def means(group: str, name: str) -> Iterator[Line]:
        for label, members in series.items():
            points = [
                (each.keys[key], found.mean, found.spread) for each in members if (found := each.spread(group, name))
            ]
            x, y, errors = np.reshape(points, (-1, 3)).T
            yield _with_errors(x, y, errors, label)

    yields = []
    for label, members in series.items():
        x, y, *ends = np.reshape([(each.keys[key], *found) for each in members if (found := each.passing())], (-1, 4)).T
        yields.append(Line(x, y, label, ends))
    yield drawn("yield", yields, "percent")
    for name in first.names("test/final/metrics")[:_MOST_SWEPT_MEASURES]:
        yield drawn(first.label(name), list(means(f"test/final/metrics/{name}", "value")), "linear")
    if first.has_loss:
        yield drawn("loss", list(means("test/final", "loss")), "log")
