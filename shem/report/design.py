"""A run's starting and final design as a table, in which large arrays are summarised."""

from collections.abc import Sequence

import numpy as np

from shem.prefixes import si
from shem.report.table import Styled, Table
from shem.report.wording import NOTHING, STAGES, number
from shem.runs.store.results import Run

SHOWN_ELEMENTS = 16
_IN_A_LINE = 4
_FEW_LEVELS = 64


def shown_name(name: str, value: np.ndarray) -> str:
    return f"{name} [{' × '.join(map(str, np.shape(value)))}]" if np.ndim(value) else name


def elements(array: np.ndarray, in_a_line: int = _IN_A_LINE) -> Styled:
    """Return every value of an array, aligned. A matrix keeps its rows."""
    largest = float(np.nanmax(abs(array), initial=0))
    texts = [number(float(value), largest) for value in array.ravel()]
    width, length = max(map(len, texts)), array.shape[-1] if array.ndim > 1 else in_a_line
    lines = [texts[start : start + length] for start in range(0, len(texts), length)]
    return Styled("\n".join(" ".join(text.rjust(width) for text in line) for line in lines), "block")


def _summary(array: np.ndarray) -> Styled:
    with np.errstate(all="ignore"):
        low, high, mean, deviation = array.min(), array.max(), array.mean(), array.std()
    largest, distinct = max(abs(low), abs(high)), len(np.unique(array))
    if distinct == 1:
        return Styled(f"all at {si(low)}", "block")
    extent = f"{si(low, 4, largest)} to {si(high, 4, largest)}"
    extent += f", {distinct} distinct" if distinct <= min(_FEW_LEVELS, array.size // 2) else ""
    return Styled(f"{extent}\nmean {si(mean, 3, largest)}, sd {si(deviation, 3, largest)}", "block")


def _shown(value: np.ndarray | None, final: np.ndarray) -> str:
    array = np.asarray([] if value is None else value, float)
    if array.size <= 1:
        return number(array.item(), float(np.max(np.abs(final), initial=0))) if array.size else NOTHING
    return elements(array) if array.size <= SHOWN_ELEMENTS else _summary(array)


def design_table(run: Run, names: Sequence[str] | None = None, most: int | None = None) -> Table:
    """Tabulate up to `most` of the trainables `names`, by default of all that the run stores with its design."""
    start, final = run.get("initial", {}), run.get("design", {})
    names = list(final if names is None else names)
    rows = [
        [shown_name(name, final[name]), _shown(start.get(name), final[name]), _shown(final[name], final[name])]
        for name in names[:most]
    ]
    hidden = len(names) - len(rows)
    note = f"{hidden} more are not shown. shem-export writes them all." if hidden else ""
    title = "Design" if run.status == "finished" else "Design at the last checkpoint"
    return Table(title, ["", *STAGES.values()], rows, note)
