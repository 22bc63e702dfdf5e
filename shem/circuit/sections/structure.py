"""Mistakes that show in how a circuit's parts depend on one another. Does not load JAX."""

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.expressions.tree import CONDITIONS, SOURCES, Call, Expression
from shem.errors import ShemError

# The functions whose value may stay constant while their arguments change.
_MAY_REST = {
    *CONDITIONS,
    *SOURCES,
    *("sign", "floor", "round", "where", "min", "max", "clip", "argmax", "argmin", "amax", "amin", "*", "@"),
}


def check_structure(circuit: Circuit) -> None:
    """Refuse balances of a higher index, and an event whose condition holds only for an instant."""
    _check_index(circuit)
    for name, event in circuit.events.items():
        condition = event.when
        while isinstance(condition, str) and condition in circuit.signals:
            condition = circuit.signals[condition]
        if condition is not None and _is_instantaneous(circuit, condition):
            raise ShemError(
                f"{circuit.file}: events.{name}.when changes only for an instant, which no step would land on. Compare "
                "with > or <, as in v > 1."
            )


def _keeps_moving(circuit: Circuit, expression: Expression) -> bool:
    """Return whether an expression surely never stays at one value."""
    if isinstance(expression, Call):
        if expression.function in _MAY_REST:
            return False
        return any(_keeps_moving(circuit, each) for each in expression.arguments)
    if not isinstance(expression, str):
        return False
    if expression in circuit.signals:
        return _keeps_moving(circuit, circuit.signals[expression])
    state = circuit.states.get(expression)
    return expression == "t" or (state is not None and not state.balanced and state.drift != 0)


def _is_instantaneous(circuit: Circuit, condition: Expression) -> bool:
    if isinstance(condition, Call) and condition.function == "==":
        return any(_keeps_moving(circuit, side) for side in condition.arguments)
    return isinstance(condition, Call) and _keeps_moving(circuit, condition)


def _check_index(circuit: Circuit) -> None:
    """Refuse a balance that has no balanced state of its own to decide."""
    balanced = [name for name, state in circuit.states.items() if state.balanced]
    if not balanced:
        return
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    reached = [circuit.reached(circuit.states[name].drift) for name in balanced]
    uses = csr_array(np.array([[name in used for name in balanced] for used in reached]))
    for name, match in zip(balanced, maximum_bipartite_matching(uses, perm_type="column"), strict=True):
        if match < 0:
            raise ShemError(
                f"{circuit.file}: states.{name}.balance has a higher index: it holds no balanced state that is left "
                "for it to decide. Shem solves index 1. Add the resistance or leak through which the state acts on it."
            )
