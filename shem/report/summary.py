"""Settings side by side: a table for each paradigm and experiment, with a row for each setting."""

from collections.abc import Iterable, Sequence
from pathlib import PurePath

from shem.prefixes import si
from shem.report.datasheet import unmet
from shem.report.setting import Setting, by_family, heading
from shem.report.setting_tables import shown_measure
from shem.report.table import Styled, Table
from shem.report.wording import listed, shown, words
from shem.runs.store.results import Run

LEGEND = (
    "sd is the standard deviation over seeds, and se the standard error of a single run. Only finished jobs count, "
    "and each seed once. A yield's 95% interval is exact for one seed; for several it spans all of theirs."
)
_PATH_KEYS = ("paradigm.file", "design", "eval.run")


def shown_keys(setting: Setting, family: Sequence[Setting]) -> dict[str, str]:
    """Return the keys that tell a setting from the others. Paths lose the folders that they all share."""
    texts = {}
    for key, value in setting.keys.items():
        texts[key] = shown(value)
        if key.startswith("paradigm.set.") and type(value) is float and float(f"{value:.12g}") == value:
            texts[key] = si(value, 12)
        elif key in _PATH_KEYS and isinstance(value, str):
            paths = [PurePath(path) for each in family if isinstance(path := each.keys[key], str)]
            shared = (folder for folder in PurePath(value).parents if all(folder in path.parents for path in paths))
            folder = next(shared, None)
            texts[key] = shown(PurePath(value).relative_to(folder) if folder else value)
    return texts


def _target(setting: Setting) -> str:
    met = setting.values("test/final/target_met")
    in_doubt = any(
        each["quantity"] == "yield" for doubts in setting.values("test/final/doubts") for each in doubts.values()
    )
    if met and in_doubt:
        return "met, but in doubt" if all(met) else Styled("NOT met, but in doubt", "fail")
    if all(met):
        return Styled("met", "pass") if met else ""
    text = f"met on {sum(met)} of {len(met)} seeds" if any(met) else "NOT met"
    return Styled(f"{text} ({listed(failing, 3)})" if (failing := unmet(setting)) else text, "fail")


def _row(setting: Setting, family: Sequence[Setting]) -> dict[tuple[str, str], str]:
    passing = setting.passing()
    cells = {("number", "#"): str(setting.number)}
    cells |= {("key", key): text for key, text in shown_keys(setting, family).items()}
    cells["yield", "jobs"] = setting.jobs
    cells["yield", "yield (95% interval)"] = passing.shown(setting.target or 1.0) if passing else ""
    cells["yield", "target"] = _target(setting)
    cells["measure", ""] = ""  # keeps the measures' place where the first setting has none
    for name in setting.names("test/final/metrics"):
        cells["measure", setting.label(name)] = shown_measure(setting, "final", name)
    for stage, name in (("initial", "starting loss"), ("final", "final loss")):
        cells["loss", name] = str(setting.spread(f"test/{stage}") or "") if setting.has_loss else ""
    cells["loss", "failed samples"] = f"{setting.failed_samples:.0f}" if setting.failed_samples else ""
    cells["loss", "warnings"] = str(len(setting.warnings) or "")
    for name in setting.names("baselines"):
        cells["baseline", f"baseline: {words(name)}"] = str(setting.spread(f"baselines/{name}"))
    return cells


def tables(found: Sequence[Setting]) -> list[Table]:
    """Return a table for each family, with a row for each of its settings."""
    return [Table.of(heading(family), [_row(each, family) for each in family]) for family in by_family(found)]


def unfinished(runs: Iterable[Run]) -> list[str]:
    """Return a line for each run that has not finished, with its error."""
    notes = {"failed": "failed", "interrupted": "was interrupted", "running": "is still running, or was killed"}
    return [
        f"{run.folder} {notes[run.status]}. {' '.join(run.get('error', '').split())}".strip()
        for run in runs
        if run.status != "finished"
    ]
