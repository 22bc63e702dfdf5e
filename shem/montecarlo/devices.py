"""Each device's share of a measure's variance, from the gradient in each of a netlist's own random numbers.

One draw at a time is moved by half a deviation, on a few chips, and the squared gradients are averaged. For a measure
that is linear in the draws, this is exact. Taking them on random chips, and not on the nominal one, makes it hold for
a measure such as the absolute value of an offset too.
"""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from shem import notices
from shem.engines import runtime
from shem.engines.spice.engine import SpiceEngine
from shem.engines.spice.netlist.random_functions import Distribution
from shem.engines.spice.normals import SOURCE, distributed
from shem.engines.spice.system import with_draws
from shem.model.parameters.named import Design
from shem.model.task import LOSS
from shem.montecarlo.experiment import MonteCarlo

_STEP, _MOST_CHIPS = 0.5, 16
_MANY = 200  # chips, from which the user is told of a ranking that takes much longer than the test
_VARIANCES = {Distribution.NORMAL: 1.0, Distribution.UNIFORM: 1 / 3, Distribution.SIGN: 1.0}


def device_variances(
    experiment: MonteCarlo, design: Design, corners: Mapping[str, int], budget: int
) -> dict[str, dict[str, float]]:
    """Return the variance that each device adds to some measures, each at its corner, in about `budget` chips."""
    if not isinstance(experiment.engine, SpiceEngine) or not experiment.flaws.mismatch:
        return {}
    if experiment.engine.system.seeded:
        other = experiment.replace(system=with_draws(experiment.engine.system, seeded=False))
        try:
            return device_variances(other, design, corners, budget)
        finally:
            other.engine.close()
    engine, draws = experiment.engine, experiment.engine.own_draws
    if not draws:
        return {}
    count = max(2, runtime.workers(), min(budget // len(draws), _MOST_CHIPS))
    normals = dict(zip(draws, np.random.default_rng(experiment.seed).standard_normal((len(draws), count)), strict=True))
    occasion = experiment.occasion("test")._replace(flaws=replace(experiment.flaws, sources=(SOURCE,)), normals=normals)
    used = sorted(set(corners.values()))
    taken = np.concatenate([corner * count + np.arange(count) for corner in used])
    rows = jax.tree.map(lambda column: column[taken], experiment.rows(design, np.arange(count), occasion))

    if (chips := (len(draws) + 1) * len(taken)) > max(4 * budget, _MANY):
        notices.note(f"Ranking the devices by their {len(draws):,} random numbers takes {chips:,} more chips.")

    def measured(changes: Mapping[str, np.ndarray]) -> np.ndarray:
        results = engine.run(design, occasion._replace(normals={**normals, **changes}), rows)
        values = {**results.measures, LOSS: results.loss}
        return np.array([values[name].reshape(len(used), count)[used.index(at)] for name, at in corners.items()])

    before, variances = measured({}), dict[str, np.ndarray]()
    for name, draw in draws.items():
        old = normals[name]
        new = -old if draw.distribution == Distribution.SIGN else old - _STEP * np.sign(old)
        moves = np.diff(distributed([draw], np.array([old, new])[..., None])[..., 0], axis=0) ** 2
        changes = (measured({name: new}) - before) ** 2
        found = np.isfinite(changes)
        moved = np.where(found, moves, 0).sum(1)
        added = _VARIANCES[draw.distribution] * np.where(found, changes, 0).sum(1) / np.where(moved > 0, moved, 1)
        variances[draw.device] = variances.get(draw.device, 0) + added
    return {name: {device: float(each[row]) for device, each in variances.items()} for row, name in enumerate(corners)}
