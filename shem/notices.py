"""How the library tells its user what it is busy with, and that a number may not be right."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class ShemWarning(UserWarning):
    """A result may not be right. The message names the cause and the remedy."""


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


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
