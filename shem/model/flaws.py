"""Which flaws an experiment simulates, and how strongly. Does not load JAX."""

from dataclasses import dataclass

from shem.errors import check_range

MAX_SAMPLES = 50_000_000


@dataclass(frozen=True)
class Flaws:
    """Factors on all the mismatch and all the noise that a system declares. None leaves that flaw out.

    `sources` keeps only the named sources of mismatch. `age` is that of the devices, in seconds.

        shem.MonteCarlo(system, task, flaws=shem.Flaws(mismatch=2, noise=None, age=86400))
    """

    mismatch: float | None = 1.0
    noise: float | None = 1.0
    sources: tuple[str, ...] | None = None
    age: float = 0.0

    def __post_init__(self) -> None:
        check_range("nonideality.mismatch.scale", self.mismatch or 0, 0)
        check_range("nonideality.noise.scale", self.noise or 0, 0)
        check_range("nonideality.age", self.age, 0)
