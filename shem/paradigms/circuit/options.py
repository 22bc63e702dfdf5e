"""The options of the user's own circuit. Does not load JAX."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.description import Circuit
from shem.circuit.loading import load_circuit, suggested_config
from shem.circuit.named_files import NamedFiles
from shem.circuit.sections.defaults import LEARNING_RATE, SIZES
from shem.errors import ShemError
from shem.files.stored import Arrays, StoredInputs
from shem.paradigms.options import ParadigmOptions, path_or


@dataclass(frozen=True)
class Options(ParadigmOptions):
    """The config keys of paradigm=circuit, which docs/circuit-file.md and docs/networks.md describe."""

    file: str | None = path_or()
    data: str | None = path_or()
    test_data: str | None = path_or()
    label: str | None = None
    set: dict = field(default_factory=dict)
    osdi: list[str] | None = field(default=None, metadata={"files": True})

    def __post_init__(self) -> None:
        if self.file is None or Path(self.file).suffix.lower() not in (".yaml", ".yml", ".py"):
            given = "" if self.file is None else f", but it is {self.file}"
            raise ShemError(f"paradigm.file must name your circuit, a .yaml or .py file{given}.")
        if self.is_python and (
            keys := [key for key in ("data", "test_data", "label", "set", "osdi") if getattr(self, key)]
        ):
            raise ShemError(f"paradigm.{keys[0]} works on a .yaml circuit file. A .py file sets its values itself.")

    @property
    def path(self) -> Path:
        return Path(str(self.file))

    @property
    def is_python(self) -> bool:
        return self.path.suffix.lower() == ".py"

    def offers_laplace(self) -> bool:
        return self.is_python

    def copies_without(self, keys: Collection[str], copies: Arrays) -> Arrays:
        roles = {"file": copies, "data": ("data", "validation data", "targets"), "test_data": ("test data",)}
        return {role: copy for role, copy in copies.items() if not any(role in roles[key] for key in keys)}

    def check(self, sources: StoredInputs) -> None:
        if not self.is_python:
            self.load(sources)

    def load(self, sources: StoredInputs) -> Circuit | NetlistCircuit:
        """Return the circuit file, read and checked once for these `sources`."""
        if "circuit" not in sources.parsed:
            files = NamedFiles(self.path.parent, sources, {"data": self.data, "test data": self.test_data})
            osdi = [Path(each).expanduser().absolute() for each in self.osdi or ()]
            sources.parsed["circuit"] = load_circuit(self.path, files, self.set, self.label, osdi)
        return sources.parsed["circuit"]

    def sizes(self) -> Mapping[str, float | str]:
        return {"optimizer.learning_rate": LEARNING_RATE, **(SIZES if self.is_python else suggested_config(self.path))}
