"""The waveforms of the user's own circuit, for the starting and the final design."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from shem import MonteCarlo
from shem.paradigms.figures import TITLES, panels
from shem.paradigms.study import Designs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHIPS, _OUTPUTS, _ELEMENTS, _POINTS = 8, 4, 16, 128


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
