"""The inputs that a study reads, remembered so that a run outlives them. Does not load JAX."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from shem.errors import ShemError

MAX_COPY_BYTES = 4 * 2**20  # every checkpoint writes the copies again

Arrays = Mapping[str, np.ndarray]


class StoredInputs:
    """Loads each input by its role. A stored run's `copies` take the place of the files that they came from.

    With the `fingerprints` of a run that is being resumed, data that have changed since are refused.
    """

    def __init__(self, copies: Arrays | None = None, fingerprints: Mapping[str, str] | None = None) -> None:
        self.copies = dict(copies or {})
        self.stored = frozenset(self.copies)  # the roles that came with a stored run
        self.fingerprints: dict[str, str] = {}
        self.parsed: dict[str, Any] = {}  # what has been made of them, so that the checks and the study read only once
        self._expected = dict(fingerprints or {})

    def model(self, role: str, load: Callable[[], bytes]) -> bytes:
        """Return a description of hardware. The run's own copy always wins, so the user's file may be edited."""
        if role not in self.copies:
            self.copies[role] = np.frombuffer(load(), np.uint8)
        return self.copies[role].tobytes()

    def small_data(self, role: str, name: object, load: Callable[[], np.ndarray]) -> np.ndarray:
        """Return data of which the run keeps a copy, so that the file may go missing."""
        if role not in self.copies:
            self.copies[role] = load()
        elif role in self._expected:
            try:
                current = load()
            except ShemError:
                current = self.copies[role]
            self.large_data(role, name, {role: current})
        self.large_data(role, name, {role: self.copies[role]})
        return self.copies[role]

    def file(self, role: str, name: object, load: Callable[[], bytes]) -> bytes:
        """Return a file of data. The run keeps a copy of a small one, and the fingerprint of a large one."""
        if role in self.copies:
            return self.small_data(role, name, lambda: np.frombuffer(load(), np.uint8)).tobytes()
        content = load()
        self.large_data(role, name, {role: np.frombuffer(content, np.uint8)})
        if len(content) <= MAX_COPY_BYTES:
            self.copies[role] = np.frombuffer(content, np.uint8)
        return content

    def large_data(self, role: str, name: object, arrays: Arrays) -> None:
        """Record the fingerprint of data, and refuse to resume if it has changed. `name` is for the message."""
        digest = hashlib.sha256()
        for key, array in sorted(arrays.items()):
            digest.update(f"{key} {array.shape}".encode())
            digest.update(np.ascontiguousarray(array).tobytes())
        self.fingerprints[role] = digest.hexdigest()
        if self._expected.get(role, self.fingerprints[role]) != self.fingerprints[role]:
            raise ShemError(
                f"The data in {name} have changed since this run began, so it cannot be resumed. Restore them, or "
                "start a new run from this one's design with design=RUN."
            )


class ExportInputs(StoredInputs):
    """The inputs of a run that is being exported, which are always those that it was trained on.

    A copy serves whatever has become of its file. A file without a copy is read again, and must match its fingerprint.
    """

    def __init__(self, copies: Arrays, fingerprints: Mapping[str, str]) -> None:
        super().__init__(copies)
        self._trained_on = dict(fingerprints)

    def model(self, role: str, load: Callable[[], bytes]) -> bytes:
        """Return the run's copy. A run that lacks it is damaged, and raises KeyError."""
        return self.copies[role].tobytes()

    def file(self, role: str, name: object, load: Callable[[], bytes]) -> bytes:
        if role in self.copies:
            return self.copies[role].tobytes()
        content = super().file(role, name, load)
        if self.fingerprints[role] != self._trained_on[role]:
            raise ShemError(
                f"The data in {name} have changed since this run was trained, so the netlist would be of another "
                "circuit. Restore them, or export the design with --format json or csv."
            )
        return content
