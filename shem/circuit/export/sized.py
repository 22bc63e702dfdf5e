"""The user's netlist with a design's nominal values. Does not load JAX."""

from collections.abc import Sequence

import numpy as np

from shem import notices
from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.expressions import numpy_values
from shem.engines.spice.netlist.export import exported
from shem.files.stored import Arrays


def sized_netlists(circuit: NetlistCircuit, design: Arrays, changed_models: Sequence[str]) -> dict[str, str]:
    """Return each bench's netlist with the design's values, and warn of any `changed_models`.

    Inputs stand at their means, and trims at their middle level. What the design leaves alone keeps its text.
    """
    values = {name: spec.mean for name, spec in circuit.inputs.items()}
    for name, spec in circuit.parameters.items():
        if spec.value is not None:
            values[name] = np.broadcast_to(numpy_values.value(spec.value, values), spec.shape)
        elif spec.trim is not None and spec.levels is not None:
            values[name] = np.sort(spec.levels)[len(spec.levels) // 2]
        else:
            values[name] = design[name]
    remarks = []
    drawn = [name for name, spec in circuit.parameters.items() if spec.flawed or spec.trim]
    drawn += [name for name, spec in circuit.inputs.items() if np.ptp(spec.values) or spec.distribution == "normal"]
    if drawn:
        remarks.append(f"These differ between Shem's chips, and are nominal here: {', '.join(drawn)}")
    for path in changed_models[:3]:
        remarks.append(f"{path} has changed since the design was trained on it.")
        notices.warn(remarks[-1])
    texts = {}
    for bench, each in circuit.benches.items():
        own = each.netlist.values
        changed = {key: float(values[name]) for key, name in circuit.sets.items() if key in own}
        changed = {key: value for key, value in changed.items() if not own.says(key, value)}
        listed = [f"Shem has set: {', '.join(circuit.sets[key] for key in changed)}"] if changed else []
        texts[bench] = exported(each.netlist, changed, [*listed, *remarks])
    return texts
