"""What a measure has noticed on a chip, beside its value. The run counts the chips, and says so."""

from enum import IntFlag

START = "(start)"  # the key, among those of the measures, for what is noticed of a steady start


class Caution(IntFlag):
    """A reading's `caution` is a sum of these, or 0."""

    UNSTABLE = 1  # the signal grows from the operating point
    NO_OPERATING_POINT = 2
    HIDDEN_TURN = 4  # of a phase that is wrapped
    DIES_AWAY = 8
    ONLY_NOISE = 16
    UNLIKE_PERIODS = 32
    BAND_TOO_WIDE = 64  # for the bins of a spectrum
    NO_NOISE = 128  # reaches the signal
    STAYS_UNSTABLE = 256  # a run that starts at an unstable point, and never leaves it
    LEAVES_UNSTABLE = 512
    PATTERN = 1024  # of several cycles, whose frequency is given
    OFF_THE_TONE = 2048
    FEW_CYCLES = 4096  # under noise
