"""The options of the user's own circuit, and its file as a run keeps it. Does not load JAX."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.models import changed_models, open_bench
from shem.circuit.bench.reader import names_a_netlist, read_netlist_circuit
from shem.circuit.description import Circuit
from shem.circuit.entry import Entry
from shem.circuit.named_files import NamedFiles
from shem.circuit.reader import read_circuit
from shem.circuit.sections.data import with_label
from shem.circuit.sections.defaults import split_defaults
from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.files.structured import parse_yaml
from shem.files.text import read_bytes
from shem.paradigms.options import ParadigmOptions, path_or

_SIZES = {"train.steps": 200, "train.batch_size": 128, "train.validation_samples": 1024, "test.samples": 4096}
# A chip takes ngspice milliseconds, and equations microseconds.
_NETLIST_SIZES = {"train.steps": 120, "train.batch_size": 24, "train.validation_samples": 256, "test.samples": 1024}


@dataclass(frozen=True)
class Options(ParadigmOptions):
    file: str | None = path_or()
    data: str | None = path_or()
    test_data: str | None = path_or()
    label: str | None = None
    set: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.file is None or Path(self.file).suffix.lower() not in (".yaml", ".yml", ".py"):
            given = "" if self.file is None else f", but it is {self.file}"
            raise ShemError(f"paradigm.file must name your circuit, a .yaml or .py file{given}.")
        for key in ("data", "test_data", "label", "set") if self.is_python else ():
            if getattr(self, key):
                raise ShemError(f"paradigm.{key} works on a .yaml circuit file. A .py file sets its values itself.")

    @property
    def path(self) -> Path:
        return Path(str(self.file))

    @property
    def is_python(self) -> bool:
        return self.path.suffix.lower() == ".py"

    def offers_laplace(self) -> bool:
        return self.is_python

    def copies_without(self, keys: Collection[str], copies: Mapping[str, Any]) -> Mapping[str, Any]:
        roles = {"file": copies, "data": ("data", "validation data", "targets"), "test_data": ("test data",)}
        return {role: copy for role, copy in copies.items() if not any(role in roles[key] for key in keys)}

    def check(self, sources: StoredInputs) -> None:
        if not self.is_python:
            self.load(sources)

    def load(self, sources: StoredInputs) -> Circuit | NetlistCircuit:
        """The circuit file, read and checked."""
        if "circuit" not in sources.parsed:
            text = sources.model("circuit", lambda: read_bytes(self.path))
            root, _ = split_defaults(Entry(parse_yaml(text, str(self.path)), str(self.path)))
            root = root if self.label is None else with_label(root, self.label)
            files = NamedFiles(self.path.parent, sources, {"data": self.data, "test data": self.test_data})
            if names_a_netlist(root):
                sources.parsed["circuit"] = self._load_netlist(root, files, sources)
            else:
                sources.parsed["circuit"] = read_circuit(root, files, self.set)
        return sources.parsed["circuit"]

    def _load_netlist(self, root: Entry, files: NamedFiles, sources: StoredInputs) -> NetlistCircuit:
        if self.data or self.test_data:
            raise ShemError(f"{self.path} names a netlist, which reads no paradigm.data or paradigm.test_data.")
        circuit = read_netlist_circuit(
            root, files, self.set, lambda name, dialect: open_bench(files.path(name), dialect, sources)
        )
        if changed := changed_models(circuit.bench, sources):
            circuit.warnings.append(f"The models in {', '.join(changed[:3])} have changed since the run was trained.")
        return circuit

    def sizes(self) -> Mapping[str, int | str]:
        with suppress(ShemError):  # the checks name any mistake
            if not self.is_python:
                root, defaults = split_defaults(Entry(parse_yaml(read_bytes(self.path), ""), ""))
                return {**(_NETLIST_SIZES if names_a_netlist(root) else _SIZES), **defaults}
        return _SIZES
