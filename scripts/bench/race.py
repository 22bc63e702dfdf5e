"""Time several programs in turn, round after round, since a shared machine's speed drifts by the minute."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any

import numpy as np

from scripts.bench.measure import fresh_process, median_seconds

_ROUNDS = 21
_step: Callable[[], Any]  # in each runner's process


def _set_up(function: Callable[..., tuple], *arguments: Any) -> Any:
    global _step
    _step, details = function(*arguments)
    return details


def _time() -> float:
    return median_seconds(_step, 0.3, most=8)


class Race(ExitStack):
    """Each runner has a process of its own, which sleeps while another is timed."""

    def __init__(self) -> None:
        super().__init__()
        self._runners: dict[str, ProcessPoolExecutor] = {}

    def add(self, name: str, function: Callable[..., tuple], *arguments: Any) -> Any:
        """`function(*arguments)` gives the step to time, and any details, which are returned."""
        self._runners[name] = self.enter_context(fresh_process())
        return self._runners[name].submit(_set_up, function, *arguments).result()

    def run(self, rounds: int = _ROUNDS) -> dict[str, np.ndarray]:
        """Each runner's seconds for a step, in each round."""
        times = [[runner.submit(_time).result() for runner in self._runners.values()] for _ in range(rounds)]
        return dict(zip(self._runners, np.transpose(times), strict=True))
