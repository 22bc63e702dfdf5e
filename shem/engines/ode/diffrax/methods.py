"""Diffrax's solvers, and what each needs. Does not load JAX."""

from typing import Literal, NamedTuple

from shem.errors import ShemError, check_choice

DEFAULT = "Tsit5"


class DiffraxMethod(NamedTuple):
    """One of Diffrax's solvers.

    Its `terms` are one drift ("ode"), an explicit and an implicit drift ("imex"), or a drift and a diffusion ("sde").
    """

    order: int
    stages: int
    adaptive: bool = False
    implicit: bool = False
    terms: Literal["ode", "imex", "sde"] = "ode"
    calculus: Literal["ito", "stratonovich"] = "stratonovich"
    noise: Literal["any", "additive", "none"] = "any"


# The solvers for SDEs take fixed steps, also where they have an error estimate. At their low order, a tolerance that
# suits an ODE would cost millions of steps.
DIFFRAX_METHODS = {
    "Bosh3": DiffraxMethod(3, 4, adaptive=True),
    "Dopri5": DiffraxMethod(5, 7, adaptive=True),
    "Dopri8": DiffraxMethod(8, 14, adaptive=True),
    "Tsit5": DiffraxMethod(5, 7, adaptive=True),
    "ImplicitEuler": DiffraxMethod(1, 1, adaptive=True, implicit=True),
    "Kvaerno3": DiffraxMethod(3, 4, adaptive=True, implicit=True),
    "Kvaerno4": DiffraxMethod(4, 5, adaptive=True, implicit=True),
    "Kvaerno5": DiffraxMethod(5, 7, adaptive=True, implicit=True),
    "KenCarp3": DiffraxMethod(3, 4, adaptive=True, implicit=True, terms="imex"),
    "KenCarp4": DiffraxMethod(4, 6, adaptive=True, implicit=True, terms="imex"),
    "KenCarp5": DiffraxMethod(5, 8, adaptive=True, implicit=True, terms="imex"),
    "Sil3": DiffraxMethod(2, 4, adaptive=True, implicit=True, terms="imex"),
    "Euler": DiffraxMethod(1, 1, calculus="ito"),
    "Heun": DiffraxMethod(2, 2),
    "Midpoint": DiffraxMethod(2, 2),
    "Ralston": DiffraxMethod(2, 2),
    "ReversibleHeun": DiffraxMethod(2, 1),
    "LeapfrogMidpoint": DiffraxMethod(2, 1, noise="none"),
    "EulerHeun": DiffraxMethod(1, 2, terms="sde"),
    "ItoMilstein": DiffraxMethod(1, 2, terms="sde", calculus="ito"),
    "StratonovichMilstein": DiffraxMethod(1, 2, terms="sde"),
    "SEA": DiffraxMethod(1, 1, terms="sde", noise="additive"),
    "SRA1": DiffraxMethod(2, 2, terms="sde", noise="additive"),
    "ShARK": DiffraxMethod(2, 2, terms="sde", noise="additive"),
    "GeneralShARK": DiffraxMethod(2, 3, terms="sde"),
    "SlowRK": DiffraxMethod(2, 7, terms="sde"),
    "SPaRK": DiffraxMethod(2, 3, terms="sde"),
}

_LANGEVIN = "solves only the underdamped Langevin equation"
_UNSUITED = {
    "SemiImplicitEuler": "needs the states split into positions and momenta",
    "HalfSolver": "only wraps another solver",
    **dict.fromkeys(("ALIGN", "ShOULD", "QUICSORT"), _LANGEVIN),
}


def check_method(name: str) -> None:
    """Refuse a name that is none of Diffrax's solvers for general equations."""
    if name in _UNSUITED:
        raise ShemError(f"Diffrax's {name} {_UNSUITED[name]}. Choose another solver.method, such as Tsit5 or ShARK.")
    check_choice("solver.method", name, DIFFRAX_METHODS)
