"""The user's own circuit, from a circuit file or from Python."""

import sys
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np

from shem import MonteCarlo, System, Task
from shem.circuit.lowering import lower
from shem.errors import ShemError
from shem.files.text import read_bytes
from shem.paradigms.circuit.options import Options, load_circuit
from shem.paradigms.figures import TITLES, panels
from shem.paradigms.sources import Sources
from shem.paradigms.study import Designs, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHIPS, _OUTPUTS, _ELEMENTS, _POINTS = 8, 4, 16, 128


def build(options: Options, sources: Sources) -> Study:
    if options.is_python:
        return Study(*_run_python(options.path, sources), pictures=partial(pictures, []))
    circuit = load_circuit(options.path, sources)
    return Study(*lower(circuit), pictures=partial(pictures, [*circuit.states, *circuit.signals]))


def _run_python(path: Path, sources: Sources) -> tuple[System, Task]:
    """The file is the user's own program. The arrays at its top level count as its data."""
    module = ModuleType("shem_circuit")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(sources.model("circuit", lambda: read_bytes(path)), str(path), "exec"), vars(module))
    for name, kind in (("system", System), ("task", Task)):
        if not isinstance(getattr(module, name, None), kind):
            raise ShemError(f"{path} must set the name '{name}' to a shem.{kind.__name__}(…).")
    arrays = {name: value for name, value in vars(module).items() if isinstance(value, np.ndarray | jax.Array)}
    numeric = {
        name: np.asarray(value) for name, value in arrays.items() if jax.numpy.issubdtype(value.dtype, np.number)
    }
    sources.large_data("arrays", f"the arrays of {path}", numeric)
    return module.system, module.task


def pictures(shown: list[str], experiment: MonteCarlo, designs: Designs) -> dict[str, "Figure"]:
    """The first outputs over time, on a few chips."""
    if experiment.solver.name == "laplace":
        return {}
    times = np.linspace(0, experiment.system.readout.max(), _POINTS + 1)[1:]
    traces = {}
    for stage, design in designs.items():
        y = experiment.simulate(design, _CHIPS, times=times).y
        y = jax.tree.map(lambda leaf: leaf[:, 0], y) if experiment.task.trials else y
        named = {jax.tree_util.keystr(key, simple=True) or "output": leaf for key, leaf in jax.tree.leaves_with_path(y)}
        traces[stage] = {name: named[name] for name in list(shown or named)[:_OUTPUTS]}
    figure, axes = panels(len(traces["final"]), len(traces), 4.6, 2.2)
    for column, (stage, outputs) in zip(axes.T, traces.items(), strict=True):
        for axis, (name, values) in zip(column, outputs.items(), strict=True):
            lines = values.reshape(_CHIPS, _POINTS, -1)
            # One chip for an array of outputs, and several for a single one.
            axis.plot(times, lines[0, :, :_ELEMENTS] if lines.shape[2] > 1 else lines[:, :, 0].T, linewidth=0.8)
            axis.set_ylabel(name, parse_math=False)
        column[0].set_title(TITLES[stage])
        column[-1].set_xlabel("time")
    return {"waveforms": figure}
