"""One setting's results as tables: its datasheet, its corners and its measures."""

import math
from collections.abc import Iterator

import numpy as np

from shem.prefixes import si
from shem.report.datasheet import Measured, SpecRow, Standing, datasheet, measured, unmet
from shem.report.setting import Passing, Setting
from shem.report.table import Styled, Table
from shem.report.wording import NOTHING, STAGES, interval, listed, number, percent, words

_EXACT = 12  # digits, for what the user has typed
_INTERVAL = "95% interval"
_MOST_DOUBTS = 3


def shown_target(target: float) -> str:
    return f"{100 * target:.{_EXACT}g}%"


def shown_limit(end: str, value: float) -> str:
    return f"{end} {si(value, _EXACT)}"


def shown_limits(low: float, high: float) -> str:
    if low == high:
        return f"exactly {si(low, _EXACT)}"
    if math.isfinite(low) and math.isfinite(high):
        return f"{si(low, _EXACT, high)} to {si(high, _EXACT)}"
    return shown_limit("min", low) if math.isfinite(low) else shown_limit("max", high)


def _result(met: list[bool]) -> str:
    if not met:
        return NOTHING
    if all(met):
        return Styled("pass", "pass")
    return Styled(f"FAIL on {met.count(False)} of {len(met)} seeds" if any(met) else "FAIL", "fail")


def verdict(setting: Setting) -> Styled | None:
    """Say whether the final design has the target yield."""
    passing, target, met = setting.passing(), setting.target, setting.values("test/final/target_met")
    if passing is None or target is None or not met:
        return None
    outcome = "is met" if all(met) else f"is met on only {sum(met)} of {len(met)} seeds" if any(met) else "is NOT met"
    text = (
        f"The target yield of {shown_target(target)} {outcome}: {percent(passing.share, target)} of the chips pass "
        f"({_INTERVAL}: {interval(passing.low, passing.high)})."
    )
    if failing := unmet(setting):
        text += f" Short of it: {listed(failing)}."
    elif not all(met) and passing.share < target:
        text += " Each spec reaches it alone, but different chips fail each."
    if len(met) == 1 and passing.low < target < passing.high:
        text += " The target lies within that interval, so raise test.samples to be sure."
    if doubts := _doubts(setting):
        return Styled(f"{text} In doubt, since the test has not converged: {doubts}.", "" if all(met) else "fail")
    return Styled(text, "pass" if all(met) else "fail")


def _doubts(setting: Setting) -> str:
    """Return the first few numbers that are in doubt, on the first seed that has any."""
    found: dict[str, dict] = next(iter(setting.values("test/final/doubts")), {})
    texts = [found[number]["text"] for number in sorted(found, key=int)]
    more = [f"and {len(texts) - _MOST_DOUBTS} more"] if len(texts) > _MOST_DOUBTS else []
    return "; ".join(texts[:_MOST_DOUBTS] + more)


def _with_missing(text: str, missing: int, remark: str = "") -> str:
    if missing and text == NOTHING:
        return f"{missing} missing"
    remarks = ", ".join(filter(None, [remark, f"{missing} missing" if missing else ""]))
    return f"{text} ({remarks})" if remarks else text


def _scale(row: SpecRow) -> float:
    """Return the number whose SI prefix the others of the row follow."""
    return max(row.limits, key=abs, default=0.0)


def _mean(found: Measured, row: SpecRow | None, remark: str = "") -> str:
    text = number(found.mean, _scale(row), found.deviation, row.limits) if row else number(found.mean)
    return _with_missing(text, found.missing, remark)


def _yield_cells(passing: Passing | None, met: list[bool], target: float) -> dict[str, str]:
    share, ends = (percent(passing.share, target), interval(passing.low, passing.high)) if passing else (NOTHING,) * 2
    return {"yield": share, _INTERVAL: ends, "result": _result(met)}


def _spec_cells(row: SpecRow, standing: Standing, target: float) -> dict[str, str]:
    deviation = standing.typical.deviation
    return _yield_cells(standing.passing, standing.met, target) | {
        "typical": _mean(standing.typical, row),
        "spread": NOTHING if math.isnan(deviation) else si(deviation, 3, _scale(row)),
        "worst corner": f"{standing.worst_corner}: {_mean(standing.worst, row)}" if standing.worst else "all alike",
    }


def _total_cells(setting: Setting, stage: str, target: float) -> dict[str, str]:
    met, path = [bool(each) for each in setting.values(f"test/{stage}/target_met")], f"test/{stage}/corners"
    shares = {name: found.share for name in setting.names(path) if (found := setting.passing(f"{path}/{name}"))}
    worst = min(shares, key=shares.__getitem__) if len(set(shares.values())) > 1 else ""
    return _yield_cells(setting.passing(f"test/{stage}"), met, target) | {"worst corner": worst}


def spec_table(setting: Setting) -> Table:
    """Return the datasheet: a row for each spec, and one for all of them together."""
    specs, corners, target = datasheet(setting), setting.names("test/final/corners"), setting.target or 1.0
    columns = ["typical", "spread", *(["worst corner"] if len(corners) > 1 else []), "yield", _INTERVAL, "result"]
    rows = []
    for spec in specs:
        stages = [_spec_cells(spec, spec.stages[stage], target) for stage in STAGES]
        rows.append([spec.name, shown_limits(spec.low, spec.high), *(each[key] for each in stages for key in columns)])
    if specs:
        stages = [_total_cells(setting, stage, target) for stage in STAGES]
        rows.append(["all specs", "", *(each.get(key, "") for each in stages for key in columns)])
    note = "Typical is the mean and spread the standard deviation"
    note += f", at the corner '{corners[0]}'. A yield counts the chips that pass at every corner." if corners else "."
    note += f" A spec passes with a yield of {shown_target(target)}."
    groups = ["", "", *(name for name in STAGES.values() for _ in columns)]
    return Table("Datasheet", ["spec", "limit", *columns * 2], rows, note, 2, groups, spare=[_INTERVAL])


def corner_table(setting: Setting) -> Table:
    """Return the final design's yield, loss and measures at each corner."""
    specs, target = {row.name: row for row in datasheet(setting)}, setting.target or 1.0
    rows = []
    for corner in setting.names("test/final/corners"):
        path = f"test/final/corners/{corner}"
        start, final = setting.passing(f"test/initial/corners/{corner}"), setting.passing(path)
        cells = {("", "corner"): corner, ("", "starting yield"): percent(start.share, target) if start else ""}
        cells["", f"yield ({_INTERVAL})"] = final.shown(target) if final else ""
        cells["", "loss"] = str(setting.spread(path) or "") if setting.has_loss else ""
        for name in setting.names(f"{path}/metrics"):
            share = found.share if (found := setting.passing(f"{path}/specs/{name}")) else 1.0
            remark = f"{percent(share, target)} pass" if share < 1 else ""
            text = _mean(measured(setting, path, name), specs.get(name), remark)
            cells["measure", name] = Styled(text, "fail") if share < target else text
        rows.append(cells)
    return Table.of("The final design at each corner", rows)


def shown_measure(setting: Setting, stage: str, name: str) -> str:
    """Return a measure's mean with its error, and how many samples lack it."""
    group = f"test/{stage}/metrics/{name}"
    text = str(setting.spread(group, "value") or NOTHING)
    return _with_missing(text, int(sum(setting.values(f"{group}/missing"))))


def _trimmed(setting: Setting, stage: str, name: str) -> str:
    """Describe the levels that the chips took. Many at the ends mean that the trim's range is too short."""
    levels = np.concatenate([[], *setting.values(f"test/{stage}/trims/{name}")])
    if not levels.size:
        return NOTHING
    low, high = levels.min(), levels.max()
    if low == high:
        return f"all at {si(low)}"
    return f"{si(low)} to {si(high)} ({percent(np.isin(levels, [low, high]).mean())} at those two)"


def _test_rows(setting: Setting) -> Iterator[list[str]]:
    for name in setting.names("test/final/metrics"):
        yield [setting.label(name), *(shown_measure(setting, stage, name) for stage in STAGES)]
    for name in setting.names("test/final/trims"):
        yield [f"trim {name}", *(_trimmed(setting, stage, name) for stage in STAGES)]
    if setting.has_loss and setting.finished:
        yield ["test loss", *(str(setting.spread(f"test/{stage}") or NOTHING) for stage in STAGES)]
    if (limits := setting.values("test/final/spec")) and not setting.names("test/final/specs"):
        passing = [setting.passing(f"test/{stage}") for stage in STAGES]
        yield [f"yield at a loss of {si(limits[0], _EXACT)}", *(each.shown() if each else NOTHING for each in passing)]
    if any(failed := [sum(setting.values(f"test/{stage}/failed")) for stage in STAGES]):
        yield ["failed samples", *(f"{count:.0f}" for count in failed)]
    for name in setting.names("baselines"):
        stored = setting.values(f"baselines/{name}")[0]
        chosen = ", ".join(f"{key} {value:g}" for key, value in stored.items() if key not in ("loss", "stderr"))
        loss = str(setting.spread(f"baselines/{name}"))
        yield [f"loss of the baseline: {words(name)}", "", f"{loss} ({chosen})" if chosen else loss]


def result_table(setting: Setting) -> Table:
    """Return the measures, the loss and the baselines, with their errors."""
    corners, samples = setting.names("test/final/corners"), setting.first.get("test/final/samples")
    title = "Test" if samples is None else f"Test on {len(samples)} samples"
    title += f", with measures at the corner '{corners[0]}'" if corners and setting.names("test/final/metrics") else ""
    return Table(title, ["", *STAGES.values()], list(_test_rows(setting)))


def quantile_table(setting: Setting, least: float = 0.0) -> Table:
    """Return the quantiles of the loss, from the level `least` up."""
    run = setting.first
    columns = [run.get("test/final/quantile_levels", ()), *(run.get(f"test/{s}/quantiles", ()) for s in STAGES)]
    rows = [
        [f"{100 * level:g}%", *(number(float(value)) for value in values)]
        for level, *values in zip(*columns, strict=False)
        if level >= least and setting.has_loss
    ]
    return Table("Quantiles of the loss", ["level", *STAGES.values()], rows)


def check_table(setting: Setting) -> Table:
    """Return the figures of the run's numerical checks."""
    checks = setting.first.get("checks", {})
    rows = [
        ["yield with finer steps", percent(1 - float(value))]
        if name == "halved_step_loss" and not setting.has_loss
        else [words(name), number(float(value))]
        for name, value in checks.items()
    ]
    if refinement := setting.first.get("test/final/refinement", 0):
        rows.append(["times that the test has halved its steps", str(refinement)])
    return Table("Numerical checks", ["", "value"], rows)
