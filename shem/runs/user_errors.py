"""Tell the errors that a user can mend from faults of ours. Does not load JAX."""

import contextlib
import traceback
from collections.abc import Iterator

from shem.errors import ShemError


def describe(error: BaseException, users_file: str | None = None) -> str | None:
    """Return the message for an error that the user can mend, or None for a fault of ours.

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


@contextlib.contextmanager
def locating_errors_in(users_file: str | None) -> Iterator[None]:
    """Make an error in the user's Python file a ShemError with its line. It may surface only as JAX traces the file."""
    try:
        yield
    except Exception as error:
        message = describe(error, users_file)
        if message is None:
            raise
        raise ShemError(message) from None
