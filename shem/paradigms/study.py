"""What a paradigm hands to a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from shem.engines.spice.system import NetlistSystem
from shem.model.parameters.named import Design
from shem.model.system import System
from shem.model.task import Task
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate
from shem.paradigms.figures import Pictures

Designs = Mapping[str, Design]  # "initial" and "final"


class Baseline(NamedTuple):
    loss: Estimate
    settings: Mapping[str, float]


@dataclass
class Findings:
    """`metrics` holds named estimates for each of the designs."""

    metrics: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    baselines: dict[str, Baseline] = field(default_factory=dict)
    checks: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Study:
    """A system and its task, and what else a run shows of them.

    The trainables in `frozen` never train. `labels` are stored with the design to say what its elements mean, and
    `example` is an input for the netlist. `review(experiment, designs, samples)` follows the test.
    """

    system: System | NetlistSystem
    task: Task
    frozen: tuple[str, ...] = ()
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    example: Mapping[str, np.ndarray] = field(default_factory=dict)
    review: Callable[[MonteCarlo, Designs, int], Findings] = lambda *_: Findings()
    pictures: Callable[[MonteCarlo, Designs], Pictures] = lambda *_: {}
