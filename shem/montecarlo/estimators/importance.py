"""Importance sampling by a shift of the mean: chips are drawn about a failing point, and weighted to make up for it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from shem.engines.chips import list_draws
from shem.model.parameters.named import Design
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Score


def score_about(experiment: MonteCarlo, design: Design, centre: Mapping[str, np.ndarray], samples: int) -> Score:
    """Score test chips whose standard normal draws lie about `centre`, which names some of `list_draws`."""
    occasion = experiment.occasion("test", stream="importance")._replace(final=True)
    shapes = list_draws(experiment.system.parameters, experiment.task, design, occasion)
    generator = np.random.default_rng(occasion.key)
    normals = {name: shift + generator.standard_normal((samples, *shapes[name])) for name, shift in centre.items()}
    log_ratios = [(shift * (shift / 2 - normals[name])).reshape(samples, -1).sum(1) for name, shift in centre.items()]
    score = experiment.score(design, np.arange(samples), occasion._replace(normals=normals))
    return replace(score, weights=np.exp(np.sum(log_ratios, axis=0)))
