"""The robustness curves and the ranking of mismatch, as shem-eval stores them."""

import dataclasses
from typing import Any

import numpy as np

from shem.errors import ShemError
from shem.job.assessment import scored, warn_of_divergence
from shem.job.session import Session
from shem.model.parameters import Design
from shem.montecarlo.robustness import rank_mismatch


def curves(session: Session, design: Design, levels: list[float]) -> dict[str, Any]:
    """For each flaw that is on, the score at each multiple of it, while the other flaw stays as it is."""
    experiment, test = session.experiment, session.config.test
    mismatched = experiment.flaws.mismatch is not None and bool(experiment.system.parameters.mismatches)
    flaws = [flaw for flaw, present in (("mismatch", mismatched), ("noise", experiment.noisy)) if present and levels]
    if levels and not flaws:
        raise ShemError("eval.levels needs a flaw to vary, but none is on. Set nonideality=mismatch, noise or both.")
    found = {}
    for flaw in flaws:
        points = []
        for level in levels:
            changed = dataclasses.replace(experiment.flaws, **{flaw: level * getattr(experiment.flaws, flaw)})
            score = experiment.replace(flaws=changed).test(design, test.samples)
            warn_of_divergence(experiment, score, f"at {level:g} times the {flaw}")
            points.append(scored(score, test.spec))
        found[flaw] = {"levels": np.array(levels)} | {
            key: np.array([each[key] for each in points]) for key in points[0]
        }
    return found


def ranking(session: Session, design: Design) -> dict[str, Any]:
    ranked = rank_mismatch(session.experiment, design, session.config.test.samples)
    added = [source.alone for source in ranked.values()]
    # Shares of nothing but sampling error would mislead.
    total = sum(max(each.value, 0) for each in added) if any(each.value > 2 * each.stderr for each in added) else 0
    return {
        name: {
            "alone": alone.value,
            "alone_stderr": alone.stderr,
            "removed": removed.value,
            "removed_stderr": removed.stderr,
            "share": max(alone.value, 0) / total if total else np.nan,
        }
        for name, (alone, removed) in ranked.items()
    }
