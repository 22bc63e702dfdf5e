"""A run's design as JSON, CSV or a netlist."""

import json

import numpy as np

from shem.errors import ShemError
from shem.paradigms.registry import part
from shem.report.runs import check
from shem.report.spreadsheet import to_csv
from shem.runs.store.results import Run

FORMATS = ("json", "csv", "spice")


def export(run: Run, kind: str) -> str:
    """Return a run's design as text, in one of the `FORMATS`."""
    first, *others = exports(run, kind).values()
    if others:
        raise ShemError(f"{run.folder} has several benches, and each is a netlist of its own. Name a file with -o.")
    return first


def exports(run: Run, kind: str) -> dict[str, str]:
    """Return a run's design as one text, or as a netlist for each of its benches by name."""
    found = _texts(run, kind)
    return {"": found} if isinstance(found, str) else found


def _texts(run: Run, kind: str) -> str | dict[str, str]:
    check(run, only="design")
    design = run.design
    for name, value in design.items():
        if not np.isfinite(value).all():
            raise ShemError(f"{run.folder}: the design's {name!r} is not finite. Export another run.")
    if kind == "json":
        lines = [f"  {json.dumps(name)}: {json.dumps(value.tolist())}" for name, value in design.items()]
        return "{\n" + ",\n".join(lines) + "\n}\n"
    if kind == "csv":
        rows = [
            (element_name(name, index), element.item())
            for name, value in design.items()
            for index, element in np.ndenumerate(value)
        ]
        return to_csv([("name", "value"), *rows])
    netlist = part(run.paradigm, "netlist").netlist
    try:
        return netlist(run.config, design, run.get("sources", {}), run.get("example", {}), run.get("fingerprints", {}))
    except ShemError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise ShemError(f"{run.folder} is damaged: it lacks a part of its {run.paradigm} model ({error!r}).") from None


def element_name(name: str, index: tuple[int, ...]) -> str:
    """Return the name of an element, such as A[0][1]."""
    return name + "".join(f"[{each}]" for each in index)
