"""A job's config as checked, typed settings. Does not load JAX, so that mistakes are answered at once."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from shem.engines.solver import Solver
from shem.errors import ShemError, check_choice, check_range
from shem.files.stored import StoredInputs
from shem.files.text import read_bytes
from shem.model.flaws import MAX_SAMPLES, Flaws
from shem.paradigms import registry
from shem.paradigms.options import FlawLevels
from shem.runs.typed_settings import build, flattened
from shem.train.settings import Optimizer, Training


@dataclass(frozen=True)
class MismatchConfig:
    enabled: bool = False
    rstd: float | None = None
    scale: float = 1.0


@dataclass(frozen=True)
class NoiseConfig:
    enabled: bool = False
    amplitude: float | None = None
    scale: float = 1.0


@dataclass(frozen=True)
class NonidealityConfig:
    mismatch: MismatchConfig = field(default_factory=MismatchConfig)
    noise: NoiseConfig = field(default_factory=NoiseConfig)
    age: float = 0.0


@dataclass(frozen=True)
class SolverConfig:
    """The arguments of a `Solver`."""

    name: str = Solver.name
    method: str | None = None
    steps: int | None = Solver.steps
    rtol: float = Solver.rtol
    atol: float = Solver.atol
    max_steps: int = Solver.max_steps

    @classmethod
    def of(cls, solver: Solver) -> "SolverConfig":
        method = solver.method.name if solver.method.of_diffrax else None
        return cls(solver.name, method, solver.steps, solver.rtol, solver.atol, solver.max_steps)

    def build(self) -> Solver:
        return Solver(**dataclasses.asdict(self))


@dataclass(frozen=True)
class GradientConfig:
    name: str = "auto"


@dataclass(frozen=True)
class TestConfig:
    samples: int = 4096
    spec: float | None = None
    check_step: bool = True
    review: bool = True
    pictures: bool = True
    refinement_budget: float = 16.0

    def __post_init__(self) -> None:
        check_range("test.refinement_budget", self.refinement_budget, 0)
        check_range("test.samples", self.samples, 1, MAX_SAMPLES)

    def covering(self, rows: int | None) -> int:
        """The number of samples, raised so that each of the test's rows has equally many."""
        return -(-self.samples // (rows or 1)) * (rows or 1)


@dataclass(frozen=True)
class DistributedConfig:
    enabled: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def __post_init__(self) -> None:
        if self.processes is not None:
            check_range("distributed.processes", self.processes, 1)
            check_range("distributed.process_id", self.process_id or 0, 0, self.processes - 1)
        if not self.wanted and (self.processes, self.process_id) != (None, None):
            raise ShemError("distributed.processes and .process_id need distributed.coordinator=HOST:PORT.")

    @property
    def wanted(self) -> bool:
        return self.enabled or self.coordinator is not None


@dataclass(frozen=True)
class Config:
    paradigm: dict
    label: str | None = None
    seed: int = 0
    precision: str = "float32"
    design: str | None = None
    resume: str | None = None
    devices: int | None = None
    chunk: int | None = None
    cache: bool = True
    nonideality: NonidealityConfig = field(default_factory=NonidealityConfig)
    solver: SolverConfig = field(default_factory=SolverConfig)
    default_steps: dict = field(default_factory=dict)
    gradient: GradientConfig = field(default_factory=GradientConfig)
    optimizer: Optimizer = field(default_factory=Optimizer)
    train: Training = field(default_factory=Training)
    test: TestConfig = field(default_factory=TestConfig)
    distributed: DistributedConfig = field(default_factory=DistributedConfig)

    def __post_init__(self) -> None:
        check_choice("precision", self.precision, ("float32", "float64"))
        check_range("seed", self.seed, 0)
        for key in ("devices", "chunk"):
            check_range(key, getattr(self, key) if getattr(self, key) is not None else 1, 1, 2**20)
        Flaws(self.nonideality.mismatch.scale, self.nonideality.noise.scale, age=self.nonideality.age)
        # Only the user's own system can tell whether it has noise, or a Laplace path.
        built_in = isinstance(self.options, FlawLevels)
        self.solver.build().check(
            self.gradient.name,
            noisy=built_in and self.nonideality.noise.enabled,
            offers_laplace=self.options.offers_laplace(),
            precision=self.precision,
        )

    @property
    def name(self) -> str:
        return str(self.paradigm.get("name"))

    @property
    def flaws(self) -> Flaws:
        mismatch, noise = self.nonideality.mismatch, self.nonideality.noise
        return Flaws(
            mismatch.scale if mismatch.enabled else None,
            noise.scale if noise.enabled else None,
            age=self.nonideality.age,
        )

    @cached_property
    def options(self) -> Any:
        kind = registry.part(self.name, "options").Options
        values = {key: value for key, value in self.paradigm.items() if key != "name"}
        levels = {"mismatch.rstd": self.nonideality.mismatch.rstd, "noise.amplitude": self.nonideality.noise.amplitude}
        for key, level in levels.items():
            flaw, option = key.split(".")
            if option in values:
                raise ShemError(f"'paradigm.{option}' is no config key. Did you mean 'nonideality.{key}'?")
            if level is not None and not issubclass(kind, FlawLevels):
                raise ShemError(
                    f"A circuit declares its own {flaw}: use nonideality.{flaw}.scale, not nonideality.{key}."
                )
            values |= {} if level is None else {option: level}
        return build(kind, values, "paradigm")

    def paths(self) -> dict[str, Path]:
        """The files that the paradigm's keys name."""
        return {
            option.name: Path(value)
            for option in dataclasses.fields(self.options)
            if (value := getattr(self.options, option.name)) not in (None, *option.metadata.get("keywords", (value,)))
        }

    def anchored(self) -> "Config":
        """With absolute paths, so that the stored run can be used from any folder."""
        paths = {key: str(path.expanduser().absolute()) for key, path in self.paths().items()}
        lists = {
            option.name: [str(Path(each).expanduser().absolute()) for each in files]
            for option in dataclasses.fields(self.options)
            if option.metadata.get("files") and (files := getattr(self.options, option.name))
        }
        design = self.design and str(Path(self.design).expanduser().absolute())
        return dataclasses.replace(self, paradigm=self.paradigm | paths | lists, design=design)

    def check_inputs(self, sources: StoredInputs) -> None:
        """Refuse a missing file, unless the run has a copy, and whatever the paradigm can find wrong with one."""
        for option in dataclasses.fields(self.options) if not sources.copies else ():
            path = self.paths().get(option.name)
            if path is not None and not path.exists():
                keywords = " or ".join(option.metadata["keywords"])
                try:
                    read_bytes(path)
                except ShemError as error:
                    also = f" The key also takes {keywords}." if keywords else ""
                    raise ShemError(f"paradigm.{option.name}: {error}{also}") from None
        self.options.check(sources)

    def text(self, **sections: Any) -> str:
        return yaml.safe_dump(dataclasses.asdict(self) | sections, sort_keys=False, allow_unicode=True)


def with_sizes(values: Mapping[str, Any]) -> dict[str, Any]:
    """A job's values, with the paradigm's own solver and numbers of steps and samples where they say `auto`."""
    values = {key: dict(value) if isinstance(value, Mapping) else value for key, value in values.items()}
    automatic = {key for key, value in flattened(values) if value == "auto"}
    if "solver.name" in automatic and values["solver"].get("steps") is None:
        automatic.add("solver.steps")
    if {"optimizer.learning_rate", "optimizer.backtrack"} <= automatic:
        values["optimizer"]["backtrack"] = True
    for key, size in build(Config, {"paradigm": values.get("paradigm")}).anchored().options.sizes().items():
        if key in automatic:
            section, name = key.split(".")
            values[section][name] = size
    return values
