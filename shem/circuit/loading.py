"""Load a circuit file by the reader that fits it. Does not load JAX."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.models import changed_models
from shem.circuit.bench.reader import read_netlist_circuit
from shem.circuit.description import Circuit
from shem.circuit.entry import Entry
from shem.circuit.named_files import NamedFiles
from shem.circuit.reader import read_circuit
from shem.circuit.scope import Scope, Settings
from shem.circuit.sections.data import with_label
from shem.circuit.sections.defaults import NETLIST_SIZES, SIZES, split_defaults
from shem.errors import ShemError
from shem.files.structured import parse_yaml
from shem.files.text import read_bytes


def load_circuit(
    path: Path, files: NamedFiles, settings: Settings, label: str | None, osdi: Sequence[Path] = ()
) -> Circuit | NetlistCircuit:
    """Read and check a circuit file, or the run's copy of it. A `label` replaces the one that its data name."""
    text = files.sources.model("circuit", lambda: read_bytes(path))
    root, _ = split_defaults(Entry(parse_yaml(text, str(path)), str(path)))
    if label is not None:
        root = with_label(root, label)
    if not _names_a_netlist(root):
        if osdi:
            raise ShemError(f"paradigm.osdi loads models for a netlist, and {path} names none.")
        return read_circuit(Scope(root, files, settings))
    if any(files.replacements.values()):
        raise ShemError(f"{path} names a netlist, which reads no paradigm.data or paradigm.test_data.")
    circuit = read_netlist_circuit(root, files, settings, osdi)
    if changed := changed_models(circuit.benches.values(), osdi, files.sources):
        circuit.warnings.append(f"The models in {', '.join(changed[:3])} have changed since the run was trained.")
    return circuit


def suggested_config(path: Path) -> dict[str, int | str]:
    """Return the values for which `auto` stands in a run of this file, by their config keys."""
    with suppress(ShemError):  # `load_circuit` names any mistake
        root, defaults = split_defaults(Entry(parse_yaml(read_bytes(path), ""), ""))
        return {**(NETLIST_SIZES if _names_a_netlist(root) else SIZES), **defaults}
    return {**SIZES}


def _names_a_netlist(root: Entry) -> bool:
    return isinstance(root.value, dict) and not root.value.keys().isdisjoint(("netlist", "benches"))
