"""The options of the OBC study."""

from dataclasses import dataclass

from shem.errors import check_choice, check_range
from shem.files.datasets.layout import LAYOUTS
from shem.paradigms.options import FlawLevels, path_or

READOUT = 1.0
LOCK_BOUNDS = (-10, 10)


@dataclass(frozen=True)
class Options(FlawLevels):
    amplitude: float = 0.025
    patterns: str = path_or("digits", default="digits")
    connectivity: int | str = 4
    bits: int = 2
    init: str = "hebbian"
    lock: float = 1.0
    train_lock: bool = True
    noise_per_coupling: bool = True
    corruption: str = "uniform"
    flip_probability: float = 0.1
    train_readout: float | None = None
    layout: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("paradigm.connectivity", self.connectivity, (4, 8, "all"))
        check_choice("paradigm.layout", self.layout, LAYOUTS)
        check_range("paradigm.bits", self.bits, 1, 8)
        check_choice("paradigm.init", self.init, ("hebbian", "random"))
        check_range("paradigm.lock", self.lock, *LOCK_BOUNDS)
        check_choice("paradigm.corruption", self.corruption, ("uniform", "flip"))
        check_range("paradigm.flip_probability", self.flip_probability, 0, 1)
        if self.train_readout is not None:
            check_range("paradigm.train_readout", self.train_readout, 0, READOUT, above=True)
