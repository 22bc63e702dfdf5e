"""What shem-eval adds, as tables: the curve over each non-ideality, and the rankings of mismatch."""

from collections.abc import Iterator
from itertools import islice

from shem.prefixes import si
from shem.report.setting import Passing, Setting
from shem.report.table import Styled, Table
from shem.report.wording import age, estimate, number, percent, shown_share
from shem.runs.store.results import Tree

_NEGLIGIBLE, _LEAST_SHOWN = 1e-8, 1e-3  # of the variance, for a source and for one of a netlist's many devices


def level_label(nonideality: str) -> str:
    return "age in seconds" if nonideality == "age" else f"factor on the {nonideality}"


def _curve_row(setting: Setting, nonideality: str, curve: Tree, row: int) -> dict[tuple[str, str], str]:
    level, target = float(curve["levels"][row]), setting.target
    cells = {("", level_label(nonideality)): age(level) if nonideality == "age" else f"{level:g}"}
    if "yield" in curve:
        passing = Passing(float(curve["yield"][row]), *map(float, curve["yield_interval"][row]))
        text = passing.shown(target or 1.0)
        cells["", "yield (95% interval)"] = Styled(text, "fail") if target and passing.share < target else text
    for name, measure in curve.get("metrics", {}).items():
        cells["measure", name] = estimate(float(measure["value"][row]), float(measure["stderr"][row]), "se")
    if setting.has_loss:
        cells["loss", "test loss"] = estimate(float(curve["loss"][row]), float(curve["stderr"][row]), "se")
    if "failed" in curve:
        cells["loss", "failed samples"] = f"{curve['failed'][row]:.0f}" if curve["failed"][row] else ""
    return cells


def curve_tables(setting: Setting) -> Iterator[Table]:
    """Yield a table for each robustness curve."""
    for nonideality, curve in setting.first.get("robustness", {}).items():
        rows = [_curve_row(setting, nonideality, curve, row) for row in range(len(curve["levels"]))]
        yield Table.of(f"The final design against {nonideality}", rows)


def _that_matter(sources: Tree) -> Tree:
    """Return the sources that move the measure by more than rounding does."""
    return {name: each for name, each in sources.items() if each["spread"] != 0 and not each["share"] < _NEGLIGIBLE}


def ranking_tables(setting: Setting, most: int | None = None) -> Iterator[Table]:
    """Yield the rankings of mismatch, for the specs and for the loss, with up to `most` sources in each."""
    run, target = setting.first, setting.target or 1.0
    by_loss = run.get("sensitivity", {})
    by_spec = {spec: _that_matter(sources) for spec, sources in run.get("spec_sensitivity", {}).items() if sources}

    def note(rankings: list[Tree]) -> str:
        longest = max(map(len, rankings), default=0)
        if most and longest > most:
            return f"These are the worst {most} of {longest}. shem-report's page has all."
        return ""

    rows = []
    for spec, sources in by_spec.items():
        if not sources:
            rows.append([spec, "none matters", "", "", ""])
        largest = max((float(each["spread"]) for each in sources.values()), default=0.0)
        for rank, (source, each) in enumerate(islice(sources.items(), most)):
            spread = si(each["spread"], 3, largest) if each["spread"] >= 0 else number(float(each["spread"]))
            cells = [spread, shown_share(each["share"]), percent(float(each["yield_without"]), target)]
            rows.append(["" if rank else spec, source, *cells])
    header = ["spec", "mismatch of", "spread alone", "share of variance", "yield without it"]
    yield Table("Sources of mismatch for each spec, the worst first", header, rows, note(list(by_spec.values())), 2)

    by_device = {
        spec: {name: each for name, each in devices.items() if each["share"] >= _LEAST_SHOWN}
        for spec, devices in run.get("device_sensitivity", {}).items()
    }
    rows = [
        ["" if rank else spec, name, shown_share(each["share"])]
        for spec, devices in by_device.items()
        for rank, (name, each) in enumerate(islice(devices.items(), most))
    ]
    header = ["spec", "device", "share of variance"]
    yield Table("Devices for each spec, the worst first", header, rows, note(list(by_device.values())), 2)

    rows = []
    for source, each in islice(by_loss.items() if setting.has_loss else (), most):
        alone, saved = (estimate(float(each[k]), float(each[f"{k}_stderr"]), "se") for k in ("alone", "removed"))
        rows.append([source, alone, shown_share(each["share"]), saved])
    header = ["mismatch of", "loss added alone", "share", "loss saved without it"]
    yield Table("Sources of mismatch for the loss, the worst first", header, rows, note([by_loss]))
