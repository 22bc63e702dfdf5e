"""The files that a netlist includes, of which a run keeps fingerprints. Does not load JAX."""

import json

import numpy as np

from shem.engines.spice.netlist.bench import Bench
from shem.errors import ShemError
from shem.files.stored import StoredInputs

_ROLE = "netlist includes"


def changed_models(bench: Bench, sources: StoredInputs) -> list[str]:
    """Return the included files that differ from those of the stored run, or refuse to resume it if there are any."""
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
