"""Why a sample failed, as one whole number. Does not load JAX."""

from enum import IntEnum
from typing import Any, TypeAlias

Integers: TypeAlias = Any  # a whole number, or a NumPy or JAX array of them

_CAUSES = 16


class Cause(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2
    STEP_TOO_SHORT = 3
    EVENTS_PILE_UP = 4
    SWITCH_CHATTERS = 5
    TOO_MANY_STOPS = 6
    NO_BALANCE = 7
    BALANCE_UNDECIDED = 8
    NO_OPERATING_POINT = 9
    BAD_PERIOD = 10


def status_of(cause: Cause, index: Integers = 0) -> Integers:
    """Return the status for a `cause`, and the `index` of the state or event at fault."""
    return int(cause) + _CAUSES * index


def cause_of(status: Integers) -> Integers:
    return status % _CAUSES


def index_of(status: int) -> int:
    return status // _CAUSES
