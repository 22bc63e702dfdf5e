"""What `solver=diffrax` cannot simulate. It is refused before anything compiles."""

from shem.engines.ode.diffrax.methods import DIFFRAX_METHODS
from shem.engines.ode.equations.dynamics import Dynamics
from shem.errors import ShemError
from shem.measures.measure import Measure
from shem.measures.reductions import TransientKind
from shem.measures.registry import KINDS
from shem.model.task import Task


def check_system(name: str, dynamics: Dynamics, task: Task) -> None:
    """Refuse a system or a task that Diffrax's solver of this `name` would get wrong."""
    kinds = [each.kind for each in task.measures.values() if isinstance(each, Measure)]
    if of_waveforms := [kind for kind in dict.fromkeys(kinds) if isinstance(KINDS[kind], TransientKind)]:
        raise ShemError(
            f"solver=diffrax gives the states only at the readout times, so it cannot take a measure of the whole "
            f"waveform: {', '.join(of_waveforms)}. Choose solver=auto, or measure the states at a readout."
        )
    # Diffrax tests a condition only at the ends of its steps, so it would miss a crossing that turns back within one.
    drift, conditions, *others = (not formula.timed().all() for formula in dynamics.formulas)
    if conditions:
        raise ShemError(
            "solver=diffrax cannot follow an event whose condition depends on a state. Choose solver=auto. Clocks, and "
            "conditions on the time alone, work with Diffrax."
        )
    if drift or any(others):
        raise ShemError(
            "solver=diffrax cannot step onto a switch that a state decides, such as a comparison, sign or floor. "
            "Choose solver=auto, or write it with min, max or tanh."
        )
    equation, takes = dynamics.equation, DIFFRAX_METHODS[name].noise
    if (takes == "none" and equation.processes) or (takes == "additive" and equation.multiplicative):
        noise = "noise" if takes == "none" else "noise that depends on the state"
        raise ShemError(
            f"Diffrax's {name} cannot simulate {noise}. Choose a solver.method that can, such as Heun or GeneralShARK."
        )
