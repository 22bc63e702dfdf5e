"""What a measure has noticed on a chip, beside its value. The run counts the chips, and says so."""

from enum import IntFlag


class Caution(IntFlag):
    """A reading's `caution` is a sum of these, or 0."""

    UNSTABLE = 1
