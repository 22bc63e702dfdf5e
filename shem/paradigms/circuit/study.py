"""The user's own circuit, from a circuit file or from Python."""

import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import jax
import numpy as np

from shem import NetlistSystem, System, Task, notices
from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.models import began_seeded
from shem.circuit.lowering.equations import lower
from shem.circuit.lowering.netlist import lower_netlist
from shem.engines.spice.system import with_draws
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.files.text import read_bytes
from shem.paradigms.circuit.netlist_pictures import netlist_pictures, pictures_of
from shem.paradigms.circuit.options import Options
from shem.paradigms.circuit.pictures import pictures
from shem.paradigms.study import Study


def build(options: Options, sources: StoredInputs) -> Study:
    """Return the study of a circuit file or of a Python file, and pass on what its reader noticed."""
    if options.is_python:
        system, task = _run_python(options.path, sources)
        return Study(system, task, pictures=pictures_of(system))
    circuit = options.load(sources)
    for note in dict.fromkeys(circuit.notes):
        notices.note(note)
    for warning in circuit.warnings:
        notices.warn(warning)
    if isinstance(circuit, NetlistCircuit):
        system, task = lower_netlist(circuit)
        return Study(with_draws(system, seeded=began_seeded(sources)), task, pictures=netlist_pictures)
    return Study(*lower(circuit), pictures=partial(pictures, [*circuit.states, *circuit.signals]))


def _run_python(path: Path, sources: StoredInputs) -> tuple[System | NetlistSystem, Task]:
    """Run the user's own program, and return its system and task. The arrays at its top level count as its data."""
    module = ModuleType("shem_circuit")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(sources.model("circuit", lambda: read_bytes(path)), str(path), "exec"), vars(module))
    for name, kind in (("system", System), ("task", Task)):
        if not isinstance(getattr(module, name, None), (kind, NetlistSystem) if kind is System else kind):
            raise ShemError(f"{path} must set the name '{name}' to a shem.{kind.__name__}(…).")
    arrays = {name: value for name, value in vars(module).items() if isinstance(value, np.ndarray | jax.Array)}
    numeric = {
        name: np.asarray(value) for name, value in arrays.items() if jax.numpy.issubdtype(value.dtype, np.number)
    }
    sources.large_data("arrays", f"the arrays of {path}", numeric)
    if isinstance(module.system, NetlistSystem):
        read = [bench.files for bench in module.system.benches.values()]
        content = "\n".join(line for files in read for line in (*files.lines, *files.fingerprints.values())).encode()
        sources.large_data("netlist", f"{read[0].path} or its models", {"netlist": np.frombuffer(content, np.uint8)})
        return with_draws(module.system, seeded=began_seeded(sources)), module.task
    return module.system, module.task
