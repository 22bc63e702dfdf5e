"""The waveforms of the user's own circuit, for the starting and the final design on the same scales."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from shem import MonteCarlo, System
from shem.engines.ode.compiled.programs import SLOTS
from shem.model.parameters.named import Design
from shem.paradigms.figures import TITLES, Pictures, label_with_prefixes, panels
from shem.paradigms.study import Designs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHIPS, _OUTPUTS, _POINTS = 8, 6, SLOTS  # as many times as the test's own program has room for
_MOST_LINES = 10  # as many as there are colours
_LONGEST_NAME = 20
_LARGEST = 1e100  # Matplotlib's arithmetic overflows on the values of a chip that diverged

Traces = Mapping[str, np.ndarray]  # by name; chips, then times, then the output's own axes


def pictures(shown: list[str], experiment: MonteCarlo, designs: Designs) -> Pictures:
    """Draw the first few of the outputs `shown`, or of all of them, over time."""
    if experiment.solver.name == "laplace" or not isinstance(experiment.system, System):
        return {}
    times = np.linspace(0, experiment.system.readout.max(), _POINTS + 1)[1:]
    traces = {stage: _traces(shown, experiment, design, times) for stage, design in designs.items()}
    return {"waveforms": waveforms(times, traces)} if traces["final"] else {}


def _traces(shown: list[str], experiment: MonteCarlo, design: Design, times: np.ndarray) -> Traces:
    y = experiment.simulate(design, _CHIPS, times=times).y
    y = jax.tree.map(lambda leaf: leaf[:, 0], y) if experiment.task.trials else y
    named = {jax.tree_util.keystr(key, simple=True) or "output": leaf for key, leaf in jax.tree.leaves_with_path(y)}
    over_time = [name for name in shown or named if np.shape(named.get(name, ()))[1:2] == times.shape]
    return {name: named[name] for name in over_time[:_OUTPUTS]}


def waveforms(times: np.ndarray, traces: Mapping[str, Traces]) -> "Figure":
    """Draw a row for each output and a column for each design: a scalar for every chip, an array for the first."""
    figure, axes = panels(len(traces["final"]), len(traces), 4.6, 1.9, shared=True)
    for row, name in zip(axes, traces["final"], strict=True):
        stages = [_drawable(outputs[name]) for outputs in traces.values()]
        chips, _, *shape = stages[0].shape
        first_chips = [values[0].reshape(len(times), -1) for values in stages]
        label = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        if math.prod(shape) == 1:
            for axis, values in zip(row, stages, strict=True):
                lines = axis.plot(times, values.reshape(chips, -1).T, color="C0", alpha=0.35, linewidth=0.8)
                lines[0].set(alpha=1, linewidth=1.1)  # so that the eye can follow one chip among the others
            _label_lines(row, f"{label}\n{chips} chips")
        elif math.prod(shape) <= _MOST_LINES:
            for axis, values in zip(row, first_chips, strict=True):
                axis.plot(times, values, linewidth=0.9)
            indices = [str(list(index)) for index in np.ndindex(*shape)]
            row[-1].legend(indices, fontsize="x-small", ncols=2, loc="center left", bbox_to_anchor=(1, 0.5))
            _label_lines(row, f"{label}\none chip")
        else:
            _heat_maps(figure, row, times, first_chips, f"{label}\nelement, one chip")
        row[0].set_xlim(0, times[-1])
        label_with_prefixes(row[0].xaxis)
    for column, stage in zip(axes.T, traces, strict=True):
        column[0].set_title(TITLES[stage])
        column[-1].set_xlabel("time")
    return figure


def _drawable(values: np.ndarray) -> np.ndarray:
    real = np.abs(values) if np.iscomplexobj(values) else np.asarray(values, float)
    return np.where(abs(real) < _LARGEST, real, np.nan)


def _label_lines(row: np.ndarray, label: str) -> None:
    row[0].set_ylabel(label, parse_math=False)
    label_with_prefixes(row[0].yaxis)
    for axis in row:
        axis.grid(color="0.92")


def _heat_maps(figure: "Figure", row: np.ndarray, times: np.ndarray, stages: list[np.ndarray], label: str) -> None:
    """Draw time across and the elements down. Values of both signs are blue and red around a white zero."""
    finite = np.concatenate([values[np.isfinite(values)] for values in stages])
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    colours = {"cmap": "viridis", "vmin": low, "vmax": high}
    if low < 0 < high:
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    for axis, values in zip(row, stages, strict=True):
        extent = (0, times[-1], values.shape[1] - 0.5, -0.5)
        image = axis.imshow(values.T, aspect="auto", extent=extent, interpolation="nearest", **colours)
    row[0].set_ylabel(label, parse_math=False)
    row[0].yaxis.get_major_locator().set_params(integer=True)
    bar = figure.colorbar(image, cax=row[-1].inset_axes((1.03, 0, 0.04, 1)))
    label_with_prefixes(bar.ax.yaxis)
