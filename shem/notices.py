"""How the library tells its user what it is busy with, and that a number may not be right."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class ShemWarning(UserWarning):
    """A warning that a result may not be right. Its message names the cause and the remedy.

    Example:
        Make each doubt an error, as in a test. Here half of the test rows are training rows too.

        >>> import warnings
        >>> import numpy as np, shem
        >>> rows = np.arange(400.0).reshape(100, 4)
        >>> with warnings.catch_warnings(action="error", category=shem.ShemWarning):
        ...     shem.Dataset(rows[:80], rows[:80, 0], test=(rows[60:], rows[60:, 0]))
        Traceback (most recent call last):
        shem.notices.ShemWarning: ...
    """


class Listener:
    """Outside a stored run, warnings are Python's own, and notes are dropped."""

    def warn(self, message: str) -> None:
        warnings.warn(message, ShemWarning, stacklevel=3)

    def note(self, message: str) -> None:
        """Something that is worth knowing, and is no cause for doubt."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    (_listener.get() or Listener()).warn(message)


def note(message: str) -> None:
    (_listener.get() or Listener()).note(message)


def is_stored_run() -> bool:
    """Return whether a stored run is listening, which chooses for itself the scores that it speaks of."""
    return _listener.get() is not None


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
