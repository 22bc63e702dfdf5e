"""A score as it is stored: its loss, measures and yields, in all and at each corner."""

from typing import Any

import numpy as np

from shem.montecarlo.doubts import Convergence
from shem.montecarlo.statistics import QUANTILES, Estimate, Score, Yield


def _yield(passing: Yield) -> dict[str, Any]:
    return {"yield": passing.share, "yield_interval": np.array([passing.low, passing.high])}


def _metrics(score: Score, place: int) -> dict[str, Any]:
    return {
        name: Estimate.of_finite(values[place], score.items)._asdict()
        | {"samples": values[place], "missing": int(np.isnan(values[place]).sum())}
        for name, values in score.chips.measures.items()
    }


def _yields(score: Score, corner: str | None) -> dict[str, Any]:
    specs = {name: _yield(score.passing(name, corner)) | spec.limits for name, spec in score.chips.specs.items()}
    return _yield(score.passing(corner=corner)) | {"specs": specs} if specs else {}


def _corner(score: Score, corner: str, has_loss: bool) -> dict[str, Any]:
    chips, place = score.chips, score.chips.place(corner)
    losses = chips.losses[place] if has_loss else 1.0 - chips.passed(corner=corner)
    loss, stderr = Estimate.of_finite(losses, score.items)
    return {"loss": loss, "stderr": stderr, "samples": losses, "metrics": _metrics(score, place)} | _yields(
        score, corner
    )


def _convergence(convergence: Convergence) -> dict[str, Any]:
    doubts = {str(number): doubt._asdict() | {"text": str(doubt)} for number, doubt in enumerate(convergence.doubts, 1)}
    return {"refinement": convergence.refinement, "converged": not convergence.warning} | (
        {"doubts": doubts} if doubts else {}
    )


def headline(score: Score, spec: float | None) -> dict[str, Any]:
    """`spec` is the config's limit on the loss. Where there are specs, it is among them."""
    tree: dict[str, Any] = {"loss": score.loss, "stderr": score.stderr, "failed": score.failed}
    if score.chips.specs:
        return tree | _yield(score.passing())
    return tree if spec is None else tree | _yield(score.yield_at(spec))


def datasheet(score: Score, spec: float | None, has_loss: bool, target_yield: float) -> dict[str, Any]:
    chips = score.chips
    tree = headline(score, spec) | _yields(score, None) | {"metrics": _metrics(score, 0), "samples": score.samples}
    tree |= {"quantile_levels": QUANTILES, "quantiles": score.quantiles()}
    if score.convergence is not None:
        tree |= _convergence(score.convergence)
    if spec is not None:
        tree["spec"] = spec
    if chips.specs:
        met = score.passing().share >= target_yield
        tree |= {"has_loss": has_loss, "target_yield": target_yield, "target_met": met}
    if chips.corners:
        tree["corners"] = {corner: _corner(score, corner, has_loss) for corner in chips.corners}
    return tree | ({"trims": chips.codes} if chips.codes else {})
