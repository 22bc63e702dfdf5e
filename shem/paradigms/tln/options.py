"""The options of the TLN study, and its fixed times in seconds."""

from dataclasses import dataclass

from shem.errors import check_choice, check_range
from shem.paradigms.options import FlawLevels

READOUT = 10e-9
PULSE_EDGE = 0.5e-9  # to rise, and to fall
PULSE_WIDTH = 1e-9

_MAX_CHALLENGE_BITS = 200_000_000  # on one chip


@dataclass(frozen=True)
class Options(FlawLevels):
    amplitude: float = 1e-7
    branches: int = 32
    sections: int = 4
    challenges: int = 32
    many_challenges: int = 1024
    scale: str = "linear"
    slope: float = 60.0
    max_error_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("paradigm.branches", self.branches, 1, 4096)
        check_range("paradigm.sections", self.sections, 1, 256)
        most = _MAX_CHALLENGE_BITS // (self.branches * (self.branches + 1))
        check_range("paradigm.challenges", self.challenges, 1, most)
        check_range("paradigm.many_challenges", self.many_challenges, 0, most)
        check_choice("paradigm.scale", self.scale, ("linear", "log"))
        check_range("paradigm.slope", self.slope, 0, above=True)
        check_range("paradigm.max_error_rate", self.max_error_rate or 0, 0, 0.5)

    def offers_laplace(self) -> bool:
        return True
