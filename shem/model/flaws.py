"""Which non-idealities an experiment simulates, and how strongly. Does not load JAX."""

from dataclasses import dataclass

from shem.errors import check_range

MAX_SAMPLES = 50_000_000


@dataclass(frozen=True)
class Flaws:
    """Which of a system's non-idealities an experiment simulates, and how strongly.

    Args:
        mismatch: A factor on all deviations of mismatch, and on the share of stuck devices. None leaves them out.
        noise: A factor on the amplitude of all noise. None leaves it out.
        sources: The names of the only sources of mismatch to keep, or None for all.
        age: The age of the devices, in seconds.

    Example:
        >>> import shem
        >>> system = shem.System({"R": shem.mismatch(1e3, 0.1)}, lambda t, x, p, u: 1 / p["R"], 0.0, readout=1.0)
        >>> real = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps=1))
        >>> print(real.replace(flaws=shem.Flaws(mismatch=None)).simulate({}, 2).p["R"])
        [1000. 1000.]
    """

    mismatch: float | None = 1.0
    noise: float | None = 1.0
    sources: tuple[str, ...] | None = None
    age: float = 0.0

    def __post_init__(self) -> None:
        check_range("nonideality.mismatch.scale", self.mismatch or 0, 0)
        check_range("nonideality.noise.scale", self.noise or 0, 0)
        check_range("nonideality.age", self.age, 0)
