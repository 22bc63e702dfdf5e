"""What every command says: its version, and errors and warnings as a few lines on standard error."""

import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import shem
from shem import notices
from shem.runs.user_errors import describe


def add_version_option(parser: ArgumentParser) -> None:
    parser.add_argument("--version", action="version", version=f"shem {shem.__version__}", help="show Shem's version")


def say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


class _Printer(notices.Listener):
    def note(self, message: str) -> None:
        print(message, flush=True)


def printing_notes() -> AbstractContextManager[None]:
    """Print what the library says that it is busy with, before a job has a display."""
    return notices.heard_by(_Printer())


@contextmanager
def exit_on_error() -> Iterator[None]:
    """End the command with status 1 and no traceback at a user's mistake."""
    try:
        yield
    except Exception as error:
        message = describe(error)
        if message is None:
            raise
        say("error", message)
        sys.exit(1)
