"""The options of the user's own circuit, and its file as a run keeps it. Does not load JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shem.circuit.reader import read_circuit
from shem.circuit.spec import Circuit
from shem.errors import ShemError
from shem.files.text import read_bytes
from shem.paradigms.options import ParadigmOptions, path_or
from shem.paradigms.sources import Sources


@dataclass(frozen=True)
class Options(ParadigmOptions):
    file: str | None = path_or()

    def __post_init__(self) -> None:
        if self.file is None or Path(self.file).suffix.lower() not in (".yaml", ".yml", ".py"):
            given = "" if self.file is None else f", but it is {self.file}"
            raise ShemError(f"paradigm.file must name your circuit, a .yaml or .py file{given}.")

    @property
    def path(self) -> Path:
        return Path(str(self.file))

    @property
    def is_python(self) -> bool:
        return self.path.suffix.lower() == ".py"

    def offers_laplace(self) -> bool:
        return self.is_python

    def check(self, sources: Sources) -> None:
        if not self.is_python:
            load_circuit(self.path, sources)


def load_circuit(path: Path, sources: Sources) -> Circuit:
    def read_beside(name: str) -> bytes:
        beside = path.parent / name
        return sources.small_data("targets", beside, lambda: np.frombuffer(read_bytes(beside), np.uint8)).tobytes()

    return read_circuit(sources.model("circuit", lambda: read_bytes(path)), str(path), read_beside)


def stored_circuit(sources: Mapping[str, np.ndarray]) -> Circuit:
    """The circuit file of a run, from its `/sources`."""
    return load_circuit(Path("the run's circuit file"), Sources(sources))
