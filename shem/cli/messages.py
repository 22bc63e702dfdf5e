"""Errors and warnings as a few lines on standard error."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from shem.errors import ShemError


def say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


def describe(error: BaseException, users_file: str | None = None) -> str | None:
    """The message for an error that the user can mend, or None for a fault of ours.

    Anything raised in the user's own Python file is theirs to mend, so it is given with its line.
    """
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == users_file]
    if isinstance(error, SyntaxError) and error.filename == users_file:
        return f"{users_file}, line {error.lineno}: {error.msg}."
    place = f"{users_file}, line {lines[-1]}: " if lines else ""
    if isinstance(error, ShemError):
        return f"{place}{error}"
    if lines:
        return f"{place}{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The run does not fit in memory. Use gradient=checkpoint, a smaller chunk or a smaller model."
    return None


@contextmanager
def exit_on_error() -> Iterator[None]:
    """A user's mistake ends the command with status 1 and no traceback."""
    try:
        yield
    except Exception as error:
        message = describe(error)
        if message is None:
            raise
        say("error", message)
        sys.exit(1)
