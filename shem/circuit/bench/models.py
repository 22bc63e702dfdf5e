"""What a run keeps of a netlist's surroundings, to go on with the same circuit and chips. Does not load JAX."""

import hashlib
import json
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from shem.engines.spice.netlist.bench import Bench
from shem.engines.spice.netlist.startup import Startup, read_startup
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.files.text import read_bytes

_ROLE = "netlist includes"
DRAWS = "netlist draws"  # a run that has this copy began with Shem's own draws for each instance


def began_seeded(sources: StoredInputs) -> bool:
    """Return whether the run began when ngspice drew a netlist's random functions, and else record that it did not."""
    if sources.stored and DRAWS not in sources.stored:
        return True
    sources.model(DRAWS, lambda: b"by instance")
    return False


def kept_startup(sources: StoredInputs, role: str, netlist: Path) -> Startup:
    """Return what the .spiceinit of a netlist said when the run began."""
    role = f"spiceinit of {role}"
    if sources.stored and role not in sources.stored:
        return Startup()
    file, dialect, paths, ignored = json.loads(sources.model(role, lambda: json.dumps(read_startup(netlist)).encode()))
    return Startup(file, dialect, tuple(paths), tuple(ignored))


def changed_models(benches: Collection[Bench], compiled: Iterable[Path], sources: StoredInputs) -> list[str]:
    """Return the included files that differ from those of the stored run, or refuse to resume it if there are any."""
    now = {path: digest for bench in benches for path, digest in bench.files.fingerprints.items()}
    now |= {str(path): hashlib.sha256(read_bytes(path)).hexdigest() for path in compiled}
    before = json.loads(sources.model(_ROLE, lambda: json.dumps(now, indent=1).encode()))
    # By content, so that the whole folder may move.
    changed = [path for path, digest in now.items() if digest not in before.values()] or [*now]
    digests = np.frombuffer("".join(now.values()).encode(), np.uint8)
    try:
        sources.large_data(_ROLE, next(iter(benches)).netlist.path, {_ROLE: digests})
    except ShemError:
        raise ShemError(
            f"The models in {', '.join(changed[:3])} have changed since this run began, so it cannot be resumed. "
            "Restore them, or start a new run from this one's design with design=RUN."
        ) from None
    return [] if [*now.values()] == [*before.values()] else changed
