"""What a job tells whoever started it. Does not load JAX."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any


class Observer:
    """The base of what follows a job. It ignores everything, as every host but the first does."""

    def warn(self, message: str) -> None:
        """A result may not be right."""

    def note(self, message: str) -> None:
        """What the run is busy with, or has decided."""

    def progress(self, done: int, total: int) -> AbstractContextManager[Callable[[int, str], None]]:
        """Gives `show(done, text)`, which follows each step."""
        return nullcontext(lambda done, text: None)

    def stopped(self, folder: Path, step: int) -> None:
        """The run was interrupted, and has saved a checkpoint."""

    def finished(self, folder: Path, tree: Mapping[str, Any], trainables: list[str]) -> None:
        """The run has stored its results."""
