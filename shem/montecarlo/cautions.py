"""Turn what the measures have noticed on each chip into counted warnings."""

import numpy as np

from shem import notices
from shem.measures.cautions import START, Caution
from shem.model.task import Task
from shem.montecarlo.corners import CornerResults

# What each caution says of some measures on some chips.
_MESSAGES = {
    Caution.UNSTABLE: "{chips} are unstable: their response grows from the operating point, so {they_are} missing "
    "there. Keep the design clear of that, or guess `initial` nearer to a stable point if it has one.",
    Caution.NO_OPERATING_POINT: "No operating point was found on {chips}, so {they_are} missing there. Give the states "
    "a better `initial`, or a leak if they integrate.",
    Caution.HIDDEN_TURN: "On {chips}, {they_are} wrapped to within 180 degrees, which hides a whole turn, so a lag may "
    "read as a lead. Use unwrapped_phase, or phase_margin for a loop.",
    Caution.DIES_AWAY: "On {chips}, {they_are} missing, since the oscillation dies away or stops. If it is only "
    "settling to a smaller swing, lengthen the run.",
    Caution.ONLY_NOISE: "On {chips}, {they_are} missing, since the signal is only noise and keeps up no oscillation.",
    Caution.UNLIKE_PERIODS: "On {chips}, {they_are} only a mean rate of crossings, since the periods in the second "
    "half of the run are unlike. Lengthen the run if it has not settled, measure a filtered signal, or time single "
    "periods with `crossing`.",
    Caution.BAND_TOO_WIDE: "On {chips}, {they_are} missing, since the band has more bins than there is room for. Give "
    "it as a constant, narrow it, or shorten the time that counts.",
    Caution.FEW_CYCLES: "On {chips}, {they_are} timed over only one or two cycles, which may be mere noise. Lengthen "
    "the run.",
    Caution.OFF_THE_TONE: "On {chips}, {they_are} unreliable, since the tone is not at the frequency that is given. "
    "For an oscillator, give `frequency(x)`.",
    Caution.PATTERN: "on {chips}, {they_are} the frequency of a pattern that repeats after several crossings",
    Caution.NO_NOISE: "On {chips}, {they_are} 0, since no source of noise reaches the signal at that frequency.",
}
_MISSING = (
    Caution.UNSTABLE | Caution.NO_OPERATING_POINT | Caution.DIES_AWAY | Caution.ONLY_NOISE | Caution.BAND_TOO_WIDE
)


def at_corners(sheet: CornerResults, marked: np.ndarray) -> str:
    """Return words that name the corners with any `marked` chip, or none if the task has no corners."""
    names = [f"'{name}'" for name, row in zip(sheet.corners, marked, strict=False) if row.any()]
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return f" at the corner{'s' if len(names) > 1 else ''} {', '.join(names[:4])}{more}" if names else ""


def _counted(sheet: CornerResults, marked: np.ndarray, which: str) -> str:
    return f"{marked.any(0).sum()} of {marked.shape[1]} {which}{at_corners(sheet, marked)}"


def _marked(sheet: CornerResults, name: str, cautions: Caution) -> np.ndarray:
    return (sheet.cautions[name] & int(cautions) != 0) & (sheet.status == 0)


def _shown(name: str) -> str:
    """Return the name of a measure, or that of the one in whose expression a circuit file has it."""
    while name.startswith("_") and name.rpartition(" ")[2].isdigit():
        name = name[1:].rpartition(" ")[0]
    return f"'{name}'"


def unexplained(sheet: CornerResults, name: str) -> np.ndarray:
    """Return the [corners, samples] at which a measure is missing, and no caution has said why."""
    missing = np.isnan(sheet.measures[name]) & (sheet.status == 0)
    own = [each for each in sheet.cautions if _shown(each) == _shown(name)]
    # One without cautions of its own may be computed from any that has.
    for each in own if any(sheet.cautions[each].any() for each in own) else sheet.cautions:
        missing &= ~_marked(sheet, each, _MISSING)
    return missing


def _tell_of_start(sheet: CornerResults, oscillates: bool, which: str) -> None:
    """A run that leaves an unstable start is taken to mean it if it `oscillates`, or if every chip does so."""
    stays, leaves = (_marked(sheet, START, each) for each in (Caution.STAYS_UNSTABLE, Caution.LEAVES_UNSTABLE))
    if stays.any():
        notices.warn(
            f"{_counted(sheet, stays, which)} start at an unstable operating point and stay there, which no real chip "
            "would. Their results count as if it were stable. Disturb it with a pulse or noise to see where it goes, "
            "or guess `initial` nearer to a stable point."
        )
    if leaves.any() and (oscillates or (leaves | stays | (sheet.status != 0)).all()):
        notices.note(f"{_counted(sheet, leaves, which)} start at an unstable operating point, and leave it")
    elif leaves.any():
        notices.warn(
            f"{_counted(sheet, leaves, which)} start at an unstable operating point, and leave it during the run. A "
            "real chip would have left it before. If that is meant, give its `initial` in place of `start: steady`."
        )


def warn_of_cautions(sheet: CornerResults, task: Task, which: str = "samples") -> None:
    """Give one warning for each kind of caution. `which` says what the chips are."""
    for caution, message in _MESSAGES.items():
        marked = {name: found for name in sheet.cautions if (found := _marked(sheet, name, caution)).any()}
        if names := list(dict.fromkeys(map(_shown, marked))):
            they_are = f"the measure {names[0]} is" if len(names) == 1 else f"the measures {', '.join(names)} are"
            chips = _counted(sheet, np.any(list(marked.values()), 0), which)
            (notices.note if caution == Caution.PATTERN else notices.warn)(
                message.format(chips=chips, they_are=they_are)
            )
    if START in sheet.cautions:
        _tell_of_start(sheet, any(getattr(each, "kind", None) == "frequency" for each in task.measures.values()), which)
