"""A netlist and its models as a run remembers them: a copy of the one, and fingerprints of the others. No JAX."""

import json
from pathlib import Path

import numpy as np

from shem.engines.spice.netlist.bench import Bench
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.files.text import read_bytes

_ROLE = "netlist includes"


def open_bench(path: Path, dialect: str, sources: StoredInputs) -> Bench:
    return Bench(path, sources.model("netlist", lambda: read_bytes(path)), dialect)


def changed_models(bench: Bench, sources: StoredInputs) -> list[str]:
    """The included files that differ from those of the stored run. A run that is being resumed is refused."""
    now = bench.files.fingerprints
    before = json.loads(sources.model(_ROLE, lambda: json.dumps(now, indent=1).encode()))
    # By content, so that the whole folder may move.
    changed = [path for path, digest in now.items() if digest not in before.values()] or [*now]
    digests = np.frombuffer("".join(now.values()).encode(), np.uint8)
    try:
        sources.large_data(_ROLE, bench.netlist.path, {_ROLE: digests})
    except ShemError:
        raise ShemError(
            f"The models in {', '.join(changed[:3])} have changed since this run began, so it cannot be resumed. "
            "Restore them, or start a new run from this one's design with design=RUN."
        ) from None
    return [] if [*now.values()] == [*before.values()] else changed
