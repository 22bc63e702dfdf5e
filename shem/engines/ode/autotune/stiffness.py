"""The choice between the explicit and the stiff solver. Rates are in units of one over the span."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shem.engines.ode.autotune.pilots import PilotRun
from shem.engines.ode.autotune.spectrum import Points, Spectrum
from shem.engines.ode.compiled.programs import Programs
from shem.model.parameters.named import Design

_EXPLICIT_REACH = 3.3  # the longest stable step of Tsit5, in time constants
_MOST_STATES = 1000  # for which the stiff solver is chosen unasked
_BREAK_EVEN, _FEW_STATES = 200, 16  # the explicit steps that cost as much as a stiff run, for up to so many states
# How many times the break-even the explicit steps may be:
_WITH_NOISE = 20  # since each interval of noise takes steps anyway
_WITH_EVENTS = 20  # before any pilot has run, since events keep a decay from ever settling
_IN_TRAINING = 5  # since a change of solver compiles again
_BEFORE_GIVING_UP = 20


class _StiffestPoint(NamedTuple):
    """The point of the first pilot's trajectory at which a design within the bounds is stiffest."""

    point: Points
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
        self._stiffest: _StiffestPoint | None = None

    @cached_property
    def _break_even(self) -> float:
        """A stiff step costs more in a large system: a derivative for each colour, and the core's elimination."""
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
        """Return the explicit steps after which any other chip gives up."""
        return 8 * usual_steps + _BEFORE_GIVING_UP * self._break_even

    def shows_at_start(self, design: Design, x: np.ndarray, sizes: np.ndarray) -> bool:
        """Return whether the system is stiff in its initial state `x`."""
        eigenvalues = self._spectrum.at_corners([design], Points.of_first_chip(np.zeros(1), x[None]), sizes)
        return _stable_steps(eigenvalues) > self._worth() * (_WITH_EVENTS if self._programs.system.events else 1)

    def held_back(self, design: Design, found: PilotRun) -> bool:
        """Whether explicit pilots took many steps, and stability was the reason."""
        if found.steps <= self._worth():
            return False
        if _stable_steps(self._spectrum.at_corners([design], found.even, found.sizes)) > found.steps / 2:
            return True
        # A brief phase, or one kind of chip, may take most of the steps.
        points, proposals, at_stop = found.visits
        decays = -self._spectrum.eigenvalues(design, points.chosen(~at_stop), found.sizes).real.min(1)
        return bool(2 * (decays * proposals[~at_stop] > _EXPLICIT_REACH / 2).sum() > len(decays))

    def record_stiffest_point(self, found: PilotRun, eigenvalues: np.ndarray) -> None:
        """Keep the point that `has_grown` tries. The `eigenvalues` are those of designs all over the bounds."""
        if not self.possible:
            return
        most_steps = max(self._worth(_IN_TRAINING), 2 * found.steps)
        if _stable_steps(eigenvalues) > most_steps:
            stiffest = eigenvalues.real.min((0, 2)).argmin(keepdims=True) % len(found.even.t_norms)
            self._stiffest = _StiffestPoint(found.even.chosen(stiffest), found.sizes, most_steps)

    def has_grown(self, design: Design) -> bool:
        """Whether training has reached a design for which the stiff solver would be the faster."""
        if self._stiffest is None:
            return False
        point, sizes, most_steps = self._stiffest
        return _stable_steps(self._spectrum.at_corners([design], point, sizes)) > most_steps
