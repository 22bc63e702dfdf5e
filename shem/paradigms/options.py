"""What the options of all paradigms share. Does not load JAX."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from shem.errors import check_range
from shem.files.stored import StoredInputs

MAX_STATES = 4_000_000


def path_or(*keywords: str, default: str | None = None) -> Any:
    """A field that holds one of the `keywords`, or else a path. The commands check it and make it absolute."""
    return field(default=default, metadata={"keywords": keywords})


class ParadigmOptions:
    """The base of each paradigm's frozen dataclass `Options`, whose fields are its config keys."""

    def offers_laplace(self) -> bool:
        """Whether the model may have a Laplace path."""
        return False

    def copies_without(self, keys: Collection[str], copies: Mapping[str, Any]) -> Mapping[str, Any]:
        """Those of a run's copies of its files that still serve once these keys name other files."""
        return {} if keys else copies

    def sizes(self) -> Mapping[str, float | str]:
        """The numbers of steps and samples for which `auto` stands, by their config keys."""
        return {}

    def check(self, sources: StoredInputs) -> None:
        """Find mistakes in the user's files, as far as that needs no JAX."""


@dataclass(frozen=True)
class FlawLevels(ParadigmOptions):
    """The relative deviation of mismatch and the amplitude of noise, which the config keeps under `nonideality`."""

    rstd: float = 0.1
    amplitude: float = 0.0

    def __post_init__(self) -> None:
        check_range("nonideality.mismatch.rstd", self.rstd, 0)
        check_range("nonideality.noise.amplitude", self.amplitude, 0)
