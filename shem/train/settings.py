"""The settings of training. Does not load JAX."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, cast

from shem.errors import ShemError, check_choice, check_range
from shem.model.flaws import MAX_SAMPLES
from shem.train import optimizers

MAX_BATCH = 1_000_000
MAX_TRAINING_STEPS = 10_000_000

USUAL_RATE = 0.02

_FEWEST_IN_TAIL = 4


@dataclass(frozen=True)
class Optimizer:
    """The optimiser and its settings.

    Args:
        name: "adam", "adamw", "sgd" or "rmsprop".
        learning_rate: For trainables normalised to [-1, 1], and for the logits of discrete ones. "auto" is 0.02,
            with backtracking.
        schedule: "constant", or "cosine" for a rate that falls to 0 over the steps.
        clip: The largest norm of the gradient, or None for no limit.
        relative: Divide the gradient by the recent loss. Adam otherwise remembers the large gradients of the start,
            and stalls on a loss that falls by orders of magnitude.
        momentum: From 0 to 1, for "sgd" and "rmsprop".
        weight_decay: For "adamw".
        backtrack: Shorten the steps that would leave the design worse than it started. "auto" does so unless a
            `learning_rate` is given.

    Example:
        >>> import shem
        >>> optimizer = shem.Optimizer("adam", learning_rate=0.1, schedule="cosine")  # for shem.fit or shem.run
        >>> [round(optimizer.rate(step, steps=100), 3) for step in (0, 50, 100)]
        [0.1, 0.05, 0.0]
    """

    name: str = "adam"
    learning_rate: float | Literal["auto"] = "auto"
    schedule: str = "constant"
    clip: float | None = None
    relative: bool = False
    momentum: float = 0.0
    weight_decay: float = 1e-4
    backtrack: bool | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.backtrack == "auto":
            object.__setattr__(self, "backtrack", self.learning_rate == "auto")
        if self.learning_rate == "auto":
            object.__setattr__(self, "learning_rate", USUAL_RATE)
        check_choice("optimizer", self.name, optimizers.names())
        check_choice("optimizer.schedule", self.schedule, ("constant", "cosine"))
        check_range("optimizer.learning_rate", cast(float, self.learning_rate), 0)
        check_range("optimizer.momentum", self.momentum, 0, 1)
        check_range("optimizer.weight_decay", self.weight_decay, 0)
        if self.clip is not None:
            check_range("optimizer.clip", self.clip, 0, above=True)

    def rate(self, step: int, steps: int) -> float:
        decay = (1 + math.cos(math.pi * step / steps)) / 2 if self.schedule == "cosine" else 1
        return float(self.learning_rate) * decay


@dataclass(frozen=True)
class Gumbel:
    """The annealing of Gumbel-softmax, through which discrete trainables train.

    Args:
        start: The temperature at the first step. A high one blends the levels, and a low one nearly picks one.
        end: The temperature at the last step.
        schedule: "exponential" or "linear".
        straight_through: Simulate hard levels in training too, and use the soft ones only for the gradient.

    Example:
        >>> import shem
        >>> training = shem.Training(steps=3, gumbel=shem.Gumbel(start=4, end=1))
        >>> [training.gumbel.temperature(step, training.steps) for step in range(3)]
        [4.0, 2.0, 1.0]
    """

    start: float = 2.0
    end: float = 0.2
    schedule: str = "exponential"
    straight_through: bool = False

    def __post_init__(self) -> None:
        check_range("train.gumbel.start", self.start, 0, above=True)
        check_range("train.gumbel.end", self.end, 0, above=True)
        check_choice("train.gumbel.schedule", self.schedule, ("exponential", "linear"))

    def temperature(self, step: int, steps: int) -> float:
        share = step / max(1, steps - 1)
        if self.schedule == "linear":
            return self.start + (self.end - self.start) * share
        return self.start * (self.end / self.start) ** share


@dataclass(frozen=True)
class Search:
    """A local search over the levels of discrete trainables, after the last step of training.

    Args:
        rounds: How often to move some levels, and keep the moves that help on fresh samples. 0 is no search.
        samples: The number of samples with which each round probes the moves.

    Example:
        >>> import shem
        >>> shem.Training(steps=200, search=shem.Search(rounds=5)).search  # for shem.fit or shem.run
        Search(rounds=5, samples=4096)
    """

    rounds: int = 0
    samples: int = 4096

    def __post_init__(self) -> None:
        check_range("train.search.rounds", self.rounds, 0, 100_000)
        check_range("train.search.samples", self.samples, 16, MAX_SAMPLES)


@dataclass(frozen=True)
class Training:
    """The settings of training. docs/training.md explains their use.

    Args:
        steps: The number of updates. With 0, the starting design is only scored.
        batch_size: The number of fresh samples in each step.
        objective: The loss's "mean", the mean of its tail ("cvar"), or the "yield". "auto" is the yield where the task
            has specs, and otherwise the mean.
        cvar_level: The quantile of the loss above which the tail lies.
        select: Return the "last" design, or the "best" on validation samples. "auto" is the best, but the last wins a
            tie within sampling error.
        validation_samples: The number of samples that compare designs.
        validate_every: The number of steps between such comparisons.
        starts: How many designs train on the same batches: the starting one, and random ones.
        halve_every: The number of steps after which the worse half of the starts is dropped, or None for never.
        freeze: The trainables or elements that keep their starting value, as in ["R", "C[0]"].
        max_failed: The share of a batch that may fail to simulate, or "auto" for what suits the engine and objective.
        checkpoint_every: The number of steps between the checkpoints of a stored run.
        gumbel: The annealing of discrete trainables.
        search: A search over their levels after the last step.
        check_gradient: Compare the gradient with the change of the loss, at steps 0, 10, 25, 50 and so on.
        target_yield: The share of chips that should meet every spec.
        ideal: Train without non-idealities or rounding, as a baseline that meets them only in the test.

    Example:
        Train for the worst twentieth of the chips, and return the best design that was met:

        >>> import shem
        >>> training = shem.Training(steps=200, batch_size=256, objective="cvar", cvar_level=0.95, select="best")
        >>> training.samples  # in each step of shem.fit(experiment, training)
        256
    """

    steps: int = 100
    batch_size: int = 128
    objective: str = "auto"
    cvar_level: float = 0.9
    select: str = "last"
    validation_samples: int = 1024
    validate_every: int = 10
    starts: int = 1
    halve_every: int | None = None
    freeze: list[str] = field(default_factory=list)
    max_failed: float | Literal["auto"] = 0.0
    checkpoint_every: int = 50
    gumbel: Gumbel = field(default_factory=Gumbel)
    search: Search = field(default_factory=Search)
    check_gradient: bool = True
    target_yield: float = 0.99
    ideal: bool = False

    def __post_init__(self) -> None:
        check_range("train.steps", self.steps, 0, MAX_TRAINING_STEPS)
        check_range("train.batch_size", self.batch_size, 1, MAX_BATCH)
        check_choice("train.objective", self.objective, ("auto", "mean", "cvar", "yield"))
        check_range("train.target_yield", self.target_yield, 0, 0.99999, above=True)
        check_range("train.cvar_level", self.cvar_level, 0, 0.9999)
        check_choice("train.select", self.select, ("auto", "last", "best"))
        check_range("train.validation_samples", self.validation_samples, 1, MAX_SAMPLES)
        check_range("train.validate_every", self.validate_every, 1)
        check_range("train.starts", self.starts, 1, 10_000)
        check_range("train.max_failed", self.tolerated, 0, 1)
        check_range("train.checkpoint_every", self.checkpoint_every, 1)
        if self.halve_every is not None:
            check_range("train.halve_every", self.halve_every, 1)

    def resolved(self, has_specs: bool, tolerated: float) -> "Training":
        """With its automatic choices made. `tolerated` is the share of failed samples that is usual for the engine."""
        objective = self.objective if self.objective != "auto" else "yield" if has_specs else "mean"
        if objective == "yield" and not has_specs:
            raise ShemError("train.objective=yield needs specs. Give the circuit some, or limit its loss by test.spec.")
        # A chip that cannot be simulated counts against the yield, so it needs no limit of its own.
        failed = self.max_failed if self.max_failed != "auto" else 1.0 if objective == "yield" else tolerated
        return replace(self, objective=objective, max_failed=failed)

    @property
    def tail(self) -> float:
        """The share of the samples, from the worst, whose mean loss is the objective."""
        return 1 - self.cvar_level if self.objective == "cvar" else 1.0

    def enough(self, samples: int) -> int:
        """`samples`, or more where too few of them would lie in the tail.

        The worst of a few says little of a rare one.
        """
        if self.objective == "yield":  # as many failures as at the usual target
            return math.ceil(round(samples * max(1, (1 - Training.target_yield) / (1 - self.target_yield)), 6))
        return (
            samples
            if self.tail == 1 or samples * self.tail >= _FEWEST_IN_TAIL
            else round(2 * _FEWEST_IN_TAIL / self.tail)
        )

    @property
    def samples(self) -> int:
        """In each step."""
        return self.enough(self.batch_size)

    @property
    def tolerated(self) -> float:
        """The share of a batch that may fail."""
        return 0.0 if self.max_failed == "auto" else self.max_failed

    @property
    def validates(self) -> bool:
        """Whether the best design is returned, and not the last."""
        return self.select != "last"
