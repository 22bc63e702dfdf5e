"""Where a netlist's analysis must step, so that it passes over no edge of a source and no brief condition on time."""

from collections.abc import Iterator, Mapping

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.export import spice
from shem.circuit.export.switching import switches
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import Call, show, sources
from shem.errors import ShemError

Constants = Mapping[str, float]  # the parameters of a circuit of scalars

_STEPS, _STEPS_WITH_SWITCHES, _MOST_HALVINGS = 5000, 50_000, 5
_MOST_PERIODS, _MOST_MARKS = 100_000, 20_000
_STEPS_OF_EDGE = 20  # that ngspice takes to find one
_LONG_LIST = 1000  # ngspice reads through a PWL source at every step, and so many points double the cost of one
_GRID, _MOST_VALUES = 2**20, 2**26  # times at which a condition is looked at, and values in all
_BISECTIONS = 24
_INSTANT = 1e-11  # of the run: changes that are so close are one


def _corners(circuit: Circuit, constants: Constants) -> Iterator[tuple[np.ndarray, float, int]]:
    """Yield the first breakpoints of each source, with the period and the number of times that they come."""
    for key, expression in circuit.dynamic().items():
        for source in sources(expression):
            if source.function == "pwl":
                yield np.array([value(time, constants) for time in source.arguments[::2]]), 0.0, 1
                continue
            delay, rise, fall, width, *period = (value(time, constants) for time in source.arguments[2:])
            periods = max((circuit.readout[-1] - delay) / period[0], 0) if period else 0
            if periods > _MOST_PERIODS:
                raise ShemError(
                    f"{show(source)} in {key} repeats more than {_MOST_PERIODS:,} times, which the netlist cannot "
                    "follow. Export a shorter run, or the design with --format json or csv."
                )
            yield delay + np.cumsum([0, rise, width, fall]), sum(period), int(periods) + 1


def _within(times: list[np.ndarray], span: float) -> np.ndarray:
    shares = np.unique(np.round(np.concatenate([np.zeros(0), *times]) / span, 12))
    return span * shares[(shares > 0) & (shares < 1)]


def _repeated(first: np.ndarray, period: float, count: int) -> np.ndarray:
    return np.add.outer(period * np.arange(count), first).ravel()


def breakpoints(circuit: Circuit, constants: Constants) -> np.ndarray:
    """Return the times within the run at which a source has a breakpoint."""
    return _within([_repeated(*each) for each in _corners(circuit, constants)], circuit.readout[-1])


def _changes(circuit: Circuit, constants: Constants, switch: Call, grid: np.ndarray) -> np.ndarray:
    """Return two times that closely bracket each change of a switch of time alone between neighbours of the `grid`."""
    reached = circuit.reached(switch)

    def mode(t: np.ndarray) -> np.ndarray:
        known = {**constants, "t": t}
        for name, signal in circuit.signals.items():
            known |= {name: value(signal, known)} if name in reached else {}
        return np.nan_to_num(np.broadcast_to(value(switch, known), t.shape))

    modes = mode(grid)
    found = np.flatnonzero(modes[1:] != modes[:-1])
    before, after = grid[found], grid[found + 1]
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        unchanged = mode(middle) == modes[found]
        before, after = np.where(unchanged, middle, before), np.where(unchanged, after, middle)
    return np.concatenate([before, after])


def _switching_times(circuit: Circuit, constants: Constants) -> np.ndarray:
    """Return the times at which the switches of time alone change. Those of sources are left to their breakpoints.

    A switch is also looked at to each side of the changes of those within it, which finds `mod(t, 1) < 1n`.
    """
    sourced = [name for name, signal in circuit.signals.items() if any(sources(signal))]
    driven = circuit.following({*circuit.states, *circuit.waveforms, *sourced})
    order = {name: number for number, name in enumerate(circuit.signals)}
    timed = {
        (circuit.signals[level], each.function): (order[level], each)
        for each in switches(circuit)
        if (level := str(each.arguments[0])) not in driven
    }
    span, found = circuit.readout[-1], np.zeros(0)
    grid = np.linspace(0, span, int(np.clip(_MOST_VALUES / max(len(timed), 1), 2 * _STEPS_WITH_SWITCHES, _GRID)))
    for _, switch in sorted(timed.values(), key=lambda each: each[0]):
        times = np.insert(grid, np.searchsorted(grid, found), found)
        found = np.union1d(found, _changes(circuit, constants, switch, times))
        if len(found) > 4 * _GRID:
            break
    return found[np.diff(found, prepend=-span) > _INSTANT * span]


def _steps_and_marks(circuit: Circuit, constants: Constants) -> tuple[int, np.ndarray]:
    """Return the least number of steps, and a time within each condition on time that is too brief for them.

    ngspice sees a condition that holds for two steps. Where many are briefer, shorter steps cost less than breakpoints.
    """
    span, changes = circuit.readout[-1], _switching_times(circuit, constants)
    usual, gaps = _STEPS_WITH_SWITCHES if circuit.events or switches(circuit) else _STEPS, np.diff(changes)
    middles = changes[:-1] + gaps / 2
    choices = [(steps, middles[gaps < 2 * span / steps]) for steps in (usual * 2**n for n in range(_MOST_HALVINGS + 1))]
    if len(choices[-1][1]) > _MOST_MARKS:
        raise ShemError(
            f"Comparisons, mod or floor of t change more than {_MOST_MARKS:,} times within "
            f"{2 * span / choices[-1][0]:.2g} s of another change, which the netlist cannot follow. Write a clock as a "
            "pulse, export a shorter run, or export the design with --format json or csv."
        )
    return min(choices, key=lambda each: (each[0] + _STEPS_OF_EDGE * len(changes)) * (_LONG_LIST + len(each[1])))


def steps_and_sources(circuit: Circuit, constants: Constants) -> tuple[int, list[str]]:
    """Return the least number of steps of the analysis, and the lines of the sources that give it breakpoints."""
    steps, marks = _steps_and_marks(circuit, constants)
    span, listed, trains = circuit.readout[-1], [marks], set()
    for first, period, count in _corners(circuit, constants):
        if count > 1 and count * len(first) > _LONG_LIST:
            trains |= {(time if time >= 0 else time % period, period) for time in first}
        else:
            listed.append(_repeated(first, period, count))
    shapes = [spice.periodic_breakpoint(*map(spice.number, train)) for train in sorted(trains)]
    if len(times := _within(listed, span)):
        shapes.append(f"PWL(0 0 {' '.join(f'{spice.number(time)} 0' for time in times)})")
    remark = ["* These sources drive nothing. They make the analysis step on each edge."] if shapes else []
    return steps, remark + [f"Vedges{number} edges{number} 0 {shape}" for number, shape in enumerate(shapes)]
