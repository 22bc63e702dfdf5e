"""The waveforms that a netlist's measures read, on a few chips."""

import re
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from shem import MonteCarlo, NetlistSystem, System
from shem.engines.spice.engine import SpiceEngine
from shem.engines.spice.measuring.simulation import ChipSimulation
from shem.errors import ShemError
from shem.paradigms.circuit.pictures import pictures, waveforms
from shem.paradigms.figures import Pictures
from shem.paradigms.study import Designs

_CHIPS, _PROBES, _POINTS = 8, 6, 1000


def pictures_of(system: System | NetlistSystem) -> Callable[[MonteCarlo, Designs], Pictures]:
    """Return the function that draws a system which a Python program has built."""
    return netlist_pictures if isinstance(system, NetlistSystem) else partial(pictures, [])


def netlist_pictures(experiment: MonteCarlo, designs: Designs) -> Pictures:
    """Draw the waveforms that the measures read, for each design."""
    assert isinstance(experiment.engine, SpiceEngine)
    figures = {}
    for bench in experiment.engine.system.benches:
        if (drawn := _traces(experiment, experiment.engine, designs, bench)) is None:
            continue
        figures[f"waveforms_{bench}".rstrip("_")] = figure = waveforms(drawn.scale, drawn.traces)
        for axis in figure.axes:
            axis.set_xlim(drawn.scale[0], drawn.scale[-1])
            if axis.get_xlabel():
                axis.set_xlabel(drawn.label, parse_math=False)
    return figures


class _Drawn(NamedTuple):
    """Waveforms on one `scale`, whose name is `label`. `traces` has the chips' values by stage and name."""

    label: str
    scale: np.ndarray
    traces: dict[str, dict[str, np.ndarray]]


class _Chip(NamedTuple):
    scale: np.ndarray
    waveforms: dict[str, np.ndarray]


def _traces(experiment: MonteCarlo, engine: SpiceEngine, designs: Designs, bench: str) -> _Drawn | None:
    """Return the waveforms at the first corner, or None without a transient or a sweep of a single source."""
    system, netlist = engine.system, engine.system.benches[bench].netlist
    probes, results = system.readings[bench]
    analysis = netlist.analyses.get("tran") or netlist.analyses.get("dc")
    if analysis is None or (analysis.kind == "dc" and len(analysis.arguments) > 4):
        return None
    lines = [netlist.meas[name] for name in netlist.dot_results(results)]
    measured = [each.card.text.lower() for each in lines if each.kind == analysis.kind]
    commands = netlist.script.program(filter(netlist.script.computes, results)).commands
    measured += [each.text for each in commands if each.name == "meas" and each.text.startswith(analysis.kind)]
    wanted = [*probes, *re.findall(r"\bv\([\w.]+\)", " ".join(measured))]
    if not wanted and not system.keeps_all:
        return None

    def read(chip: ChipSimulation) -> _Chip:
        scale, vectors = chip.swept
        known = [name for name in wanted if name in probes or name in vectors]
        names = known or [
            name for name in vectors if system.keeps_all and name.startswith("v(") and name != "v(v-sweep)"
        ]
        return _Chip(scale, {name: chip.waveform(name).x for name in list(dict.fromkeys(names))[:_PROBES]})

    try:
        netlist.script.program(kinds=[analysis.kind])
    except ShemError:  # no result needs that part of the script
        return None
    occasion, found = experiment.occasion("test"), {}
    for stage, design in designs.items():
        rows = jax.tree.map(itemgetter(slice(_CHIPS)), experiment.rows(design, np.arange(_CHIPS), occasion))
        found[stage] = engine.observed(read, design, occasion, rows, bench)[0]
    simulated = [chip for stage in found.values() for chip in stage if chip is not None]
    if not simulated or not simulated[0].waveforms:
        return None
    scale = np.linspace(min(chip.scale[0] for chip in simulated), max(chip.scale[-1] for chip in simulated), _POINTS)

    def resampled(chip: _Chip | None, name: str) -> np.ndarray:
        if chip is None:
            return np.full(_POINTS, np.nan)
        return np.interp(scale, chip.scale, chip.waveforms[name], np.nan, np.nan)

    traces = {
        stage: {name: np.array([resampled(chip, name) for chip in found[stage]]) for name in simulated[0].waveforms}
        for stage in found
    }
    return _Drawn("time" if analysis.kind == "tran" else analysis.arguments[0], scale, traces)
