"""Why a design that was trained for yield misses its target."""

from collections.abc import Iterator, Mapping

import numpy as np

from shem.files.text import listed
from shem.model.parameters.named import Design
from shem.model.parameters.trainables import Trainable
from shem.montecarlo.statistics import Score
from shem.prefixes import si
from shem.train.objectives.yield_direction import Constraints

_NEAR_LIMIT = 0.1  # of the limit's own size


def _tight_specs(score: Score, target: float) -> Iterator[str]:
    """Those that fail too often, and those that pass only just, and so hold the design back."""
    chips, constraints = score.chips, Constraints.of(score.chips)
    typical, spread = constraints.typical_and_spread()
    near = (typical + 3 * spread > -_NEAR_LIMIT * constraints.scales[:, None]).any(1)
    for name in chips.specs:
        share, missing = chips.passed(name).mean(), np.isnan(chips.values(name)).any(0).mean()
        if share < target:
            yield f"'{name}' (met by {share:.1%}{f', and missing on {missing:.1%}' if missing else ''})"
        elif near[np.array(constraints.names) == name].any():
            yield f"'{name}' (near its limit)"


def _at_bounds(trainables: Mapping[str, Trainable], design: Design) -> Iterator[str]:
    for name, trainable in trainables.items():
        value, ends = design[name], trainable.ends(design[name])
        for end, side in (("lower", -1), ("upper", 1)):
            marks = ends == side
            if marks.any():
                what = f"({si(value.item())})" if value.size == 1 else f"in {marks.sum()} of {marks.size} elements"
                yield f"'{name}' ended at its {end} bound {what}"


def shortfall(score: Score, target: float, trainables: Mapping[str, Trainable], design: Design) -> str | None:
    """The warning for a test that has found too little yield. `trainables` are those that were free to move."""
    passing = score.passing()
    if passing.share >= target:
        return None
    found = f"The target yield of {100 * target:g}% was not met: the test finds {passing.share:.2%}"
    if passing.high >= target:
        return f"{found}, within sampling error of it. Raise test.samples to tell, or train.target_yield for a margin."
    specs, bounds = list(_tight_specs(score, target)), list(_at_bounds(trainables, design))
    sentences = [f"{found}."]
    if specs:
        sentences.append(
            f"The specs in conflict are {listed(specs)}." if specs[1:] else f"It is held back by {specs[0]}."
        )
    sentences += [f"{listed(bounds)}."] if bounds else []
    remedies = "Relax a spec, widen those bounds" if bounds else "Relax a spec, start from another design"
    return " ".join([*sentences, f"{remedies}, or raise train.steps."])
