"""Which engine simulates which kind of system."""

from collections.abc import Callable

from shem.engines.base import Engine
from shem.engines.ode.engine import OdeEngine
from shem.engines.spice.engine import SpiceEngine
from shem.engines.spice.system import NetlistSystem
from shem.errors import ShemError
from shem.model.system import System

# Each takes (system, task, solver, gradient, flaws, chunk), and refuses what it cannot do.
ENGINES: dict[type, Callable[..., Engine]] = {System: OdeEngine, NetlistSystem: SpiceEngine}


def engine_for(system: object) -> Callable[..., Engine]:
    """Return the engine class for this kind of system."""
    for kind, engine in ENGINES.items():
        if isinstance(system, kind):
            return engine
    kinds = " or ".join(f"a shem.{kind.__name__}" for kind in ENGINES)
    raise ShemError(f"The system must be {kinds}, but it is of the type {type(system).__name__}.")
