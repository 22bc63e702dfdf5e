"""The files that a circuit file names, which lie beside it. Does not load JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from shem.files.datasets.labelled_arrays import labelled_bytes
from shem.files.stored import StoredInputs
from shem.files.text import read_bytes


@dataclass(frozen=True)
class NamedFiles:
    """The files that a circuit names. A run remembers each by its role, or else by its name.

    `replacements` holds the files that config keys give in place of the circuit's own, by their roles.
    """

    folder: Path
    sources: StoredInputs
    replacements: Mapping[str, str | None] = field(default_factory=dict)

    def path(self, name: str) -> Path:
        return self.folder / (Path.home() / name[2:] if name.startswith("~/") else name)

    def read(self, role: str | None, name: str, hardware: bool = False) -> bytes:
        """Return a file's content. The run always keeps a copy of what describes the `hardware`."""
        path, role = self.path(name), role or f"file {quote(name, safe=' ')}"
        if hardware:
            return self.sources.model(role, lambda: read_bytes(path))
        return self.sources.file(role, path, lambda: read_bytes(path))

    def labelled(self, role: str, name: str) -> bytes:
        """Return the content of labelled data, which may be a folder."""
        return self.sources.file(role, self.path(name), lambda: labelled_bytes(self.path(name)))

    def replaced(self, role: str) -> str | None:
        """Return the file that the user gives in place of the circuit's own, if any."""
        name = self.replacements.get(role)
        return name and str(Path(name).expanduser().absolute())
