"""The robustness curves and the ranking of mismatch, as shem-eval stores them."""

import dataclasses
from typing import Any

import numpy as np

from shem.errors import ShemError
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.montecarlo.cautions import warn_of_cautions
from shem.montecarlo.sensitivity import Ranking
from shem.runs.job.assessment import score_aside, warn_of_divergence
from shem.runs.job.datasheet import headline
from shem.runs.job.session import Session
from shem.runs.store.results import Tree

_USUAL_AGES = [0.0, 60.0, 3600.0, 86400.0, 2592000.0, 31557600.0, 315576000.0]  # from new to ten years


def _curve(session: Session, design: Design, levels: list[float], flaws: list[Flaws], where: str) -> Tree:
    experiment, test, points = session.experiment, session.config.test, []
    for level, each in zip(levels, flaws, strict=True):
        score = score_aside(experiment.replace(flaws=each), design, test, where.format(level))
        warn_of_divergence(experiment, score, where.format(level))
        warn_of_cautions(score.chips, experiment.task, f"test samples {where.format(level)}")
        metrics = {name: score.measure(name)._asdict() for name in score.chips.measures}
        points.append(headline(score, test.spec) | ({"metrics": metrics} if metrics else {}))
    return {"levels": np.array(levels)} | _stacked(points)


def _stacked(points: list) -> Any:
    if not isinstance(points[0], dict):
        return np.array(points)
    return {key: _stacked([each[key] for each in points]) for key in points[0]}


def curves(session: Session, design: Design, levels: list[float], ages: list[float]) -> Tree:
    """Return the score at each multiple of each non-ideality that is on, and at each age. The rest stays as it is."""
    experiment, flaws = session.experiment, session.experiment.flaws
    parameters = experiment.system.parameters
    mismatched = flaws.mismatch is not None and bool(experiment.engine.sources())
    varied = [kind for kind, present in (("mismatch", mismatched), ("noise", experiment.noisy)) if present and levels]
    if levels and not varied:
        raise ShemError("eval.levels needs mismatch or noise to vary, but neither is on. Set nonideality to either.")
    if ages and not parameters.ages:
        raise ShemError("eval.ages needs a parameter that ages, but there is none. Give one the key aging.")
    found = {}
    for kind in varied:
        scaled = [dataclasses.replace(flaws, **{kind: level * getattr(flaws, kind)}) for level in levels]
        found[kind] = _curve(session, design, levels, scaled, f"at {{:g}} times the {kind}")
    if ages := ages or (_USUAL_AGES if parameters.ages else []):
        aged = [dataclasses.replace(flaws, age=age) for age in ages]
        found["age"] = _curve(session, design, ages, aged, "at an age of {:g} s")
    return found


def rankings(session: Session, design: Design) -> Tree:
    """Rank the sources of mismatch, by the loss and for each spec."""
    experiment = session.experiment
    ranking = Ranking(experiment, design, session.config.test.covering(experiment.task.test_rows))
    ranked = ranking.by_loss()
    added = [source.alone for source in ranked.values()]
    # Shares of nothing but sampling error would mislead.
    total = sum(max(each.value, 0) for each in added) if any(each.value > 2 * each.stderr for each in added) else 0
    by_loss = {
        name: {
            "alone": alone.value,
            "alone_stderr": alone.stderr,
            "removed": removed.value,
            "removed_stderr": removed.stderr,
            "share": max(alone.value, 0) / total if total else np.nan,
        }
        for name, (alone, removed) in ranked.items()
    }
    by_spec = {
        spec: {name: each._asdict() for name, each in found.items()} for spec, found in ranking.by_spec().items()
    }
    by_device = {
        spec: {name: {"share": share} for name, share in found.items()} for spec, found in ranking.by_device().items()
    }
    for_specs = {"spec_sensitivity": by_spec, "device_sensitivity": by_device}
    return {"sensitivity": by_loss} | {name: found for name, found in for_specs.items() if found}
