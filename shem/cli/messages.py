"""Errors and warnings as a few lines on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from shem.runs.user_errors import describe


def say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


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
