"""The choice between the explicit and the stiff solver. Rates are in units of one over the span."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shem.engines.ode.autotune.pilots import PilotRun
from shem.engines.ode.autotune.spectrum import Spectrum, Visits
from shem.engines.ode.compiled.programs import Programs
from shem.model.parameters.named import Design

_EXPLICIT_REACH = 3.3  # the longest stable step of Tsit5, in time constants
_MOST_STATES = 1000  # for which the stiff solver is chosen unasked
_BREAK_EVEN, _FEW_STATES = 200, 16  # the explicit steps that cost as much as a stiff run, for up to so many states
# How many times the break-even the explicit steps may be:
_WITH_NOISE = 20  # since each interval of noise takes steps anyway
_WITH_EVENTS = 20  # before any pilot has flown, since events keep a decay from ever settling
_IN_TRAINING = 5  # since a change of solver compiles again
_BEFORE_GIVING_UP = 20


class _Lookout(NamedTuple):
    """The point of the pilots' way at which a design within the bounds is stiffest."""

    visits: Visits
    sizes: np.ndarray
    most_steps: float  # that training takes explicitly


def _stable_steps(eigenvalues: np.ndarray) -> float:
    """The explicit steps that stability alone would take."""
    return float(-eigenvalues.real.min() / _EXPLICIT_REACH)


class Stiffness:
    """Unless the stiff solver is `allowed`, nothing is stiff."""

    def __init__(self, programs: Programs, spectrum: Spectrum, allowed: bool) -> None:
        self._programs, self._spectrum = programs, spectrum
        self.possible = allowed and programs.dynamics.count <= _MOST_STATES
        self._lookout: _Lookout | None = None

    @cached_property
    def _break_even(self) -> float:
        """A stiff step costs more as the system grows: a slope for each colour, and the elimination of the core."""
        states = self._programs.dynamics.count
        if states <= _FEW_STATES:
            return _BREAK_EVEN
        jacobian, dense = self._programs.dynamics.jacobian, (states / _FEW_STATES) ** 2
        return _BREAK_EVEN * min(dense, 3 + jacobian.colours / 4 + dense * (jacobian.core / states) ** 3)

    def _worth(self, otherwise: float = 1) -> float:
        """The explicit steps that are worth taking."""
        return self._break_even * (_WITH_NOISE if self._programs.gridded_noise else otherwise)

    def pilot_patience(self) -> float:
        """The steps after which an explicit pilot gives up."""
        return _BEFORE_GIVING_UP * self._worth()

    def patience(self, usual_steps: float) -> float:
        """The same for any other chip."""
        return 8 * usual_steps + _BEFORE_GIVING_UP * self._break_even

    def shows_at_start(self, design: Design, x: np.ndarray, sizes: np.ndarray) -> bool:
        """In the initial state `x`."""
        eigenvalues = self._spectrum.eigenvalues([design], Visits(np.zeros(1), x[None]), sizes)
        return _stable_steps(eigenvalues) > self._worth() * (_WITH_EVENTS if self._programs.system.events else 1)

    def held_back(self, design: Design, trial: PilotRun) -> bool:
        """Whether explicit pilots took many steps, and stability was the reason."""
        if trial.steps <= self._worth():
            return False
        return _stable_steps(self._spectrum.eigenvalues([design], trial.visits, trial.sizes)) > trial.steps / 2

    def record_stiffest_point(self, trial: PilotRun, eigenvalues: np.ndarray) -> None:
        """For `has_grown`. The `eigenvalues` are those of designs all over the bounds, on the pilots' way."""
        if not self.possible:
            return
        most_steps = max(self._worth(_IN_TRAINING), 2 * trial.steps)
        if _stable_steps(eigenvalues) > most_steps:
            t_norms, states = trial.visits
            stiffest = [int(eigenvalues.real.min((0, 2)).argmin()) % len(t_norms)]
            self._lookout = _Lookout(Visits(t_norms[stiffest], states[stiffest]), trial.sizes, most_steps)

    def has_grown(self, design: Design) -> bool:
        """Whether training has reached a design for which the stiff solver would be the faster."""
        if self._lookout is None:
            return False
        visits, sizes, most_steps = self._lookout
        return _stable_steps(self._spectrum.eigenvalues([design], visits, sizes)) > most_steps
