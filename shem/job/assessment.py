"""The test of a run's starting and final design, with its checks and warnings."""

from typing import Any, NamedTuple

import numpy as np

from shem import notices
from shem.job.config import TestConfig
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.failures import UNSTABLE, Divergence, remedy
from shem.montecarlo.robustness import missed_feature_warning, step_warning
from shem.montecarlo.statistics import QUANTILES, Estimate, Score
from shem.paradigms.study import Designs, Findings, Study
from shem.train.settings import Training

_CLEARLY = 4  # standard errors


class Trained(NamedTuple):
    """How the final design came about."""

    training: Training
    gradient: str
    slope_fault: str
    losses: list[float]


def scored(score: Score, spec: float | None) -> dict[str, Any]:
    tree: dict[str, Any] = {"loss": score.loss, "stderr": score.stderr, "failed": score.failed}
    if spec is not None:
        share, low, high = score.yield_at(spec)
        tree |= {"yield": share, "yield_interval": np.array([low, high])}
    return tree


def warn_of_divergence(experiment: MonteCarlo, score: Score, where: str) -> None:
    samples = f"of {len(score.samples)} test samples {where}"
    if score.failed:
        notices.warn(
            f"{score.failed} {samples} failed. They are left out of the mean, and count against the yield. "
            f"{remedy(experiment, score.status)}"
        )
    if score.runaway:
        notices.warn(
            f"{score.runaway} {samples} have over a million times the median loss, and may be diverging. A few "
            f"of them decide the mean, so prefer the yield and the quantiles. {UNSTABLE}"
        )


def _likely_cause(experiment: MonteCarlo, trained: Trained) -> str:
    training, task, part = trained.training, experiment.task, max(1, len(trained.losses) // 5)
    if trained.slope_fault and trained.gradient != "perturbation":
        return "its gradient did not describe the loss. Choose gradient=auto or perturbation"
    if np.mean(trained.losses[-part:]) > np.mean(trained.losses[:part]) and not training.validates:
        return "the training loss rose too. Lower optimizer.learning_rate, or raise train.batch_size"
    if task.surrogate or task.penalty or task.train_readout is not None:
        return "training follows a surrogate, a penalty or an early readout, and not the test's own loss"
    if training.validates:
        return "the validation draws differ from the test's. Raise train.validation_samples, or check the data's splits"
    return "the training samples or their soft levels differ from the test's. Set train.select=best"


def _warn_if_worse(experiment: MonteCarlo, initial: Score, final: Score, trained: Trained) -> None:
    """On the same samples, and by the objective that training followed."""
    tail = trained.training.tail
    before, after = (score.tail_terms(tail) for score in (initial, final))
    change, start = Estimate.of_finite(after - before, final.items), Estimate.of_finite(before).value
    if change.value > max(_CLEARLY * np.nan_to_num(change.stderr), 1e-3 * abs(start)):
        notices.warn(
            f"Training has made the design worse: its test {'loss' if tail == 1 else 'CVaR'} went from {start:.4g} to "
            f"{start + change.value:.4g}. The likely cause: {_likely_cause(experiment, trained)}."
        )


def _check_solver(experiment: MonteCarlo, designs: Designs, final: Score) -> dict[str, float]:
    halved = experiment.test(designs["final"], len(final.samples), halved=True)
    if message := step_warning(experiment, final, halved) or missed_feature_warning(experiment, designs["final"]):
        notices.warn(message)
    return {"halved_step_loss": halved.loss}


def _stage(score: Score, spec: float | None, metrics: dict[str, Estimate]) -> dict[str, Any]:
    tree = scored(score, spec) | {
        "samples": score.samples,
        "quantile_levels": QUANTILES,
        "quantiles": score.quantiles(),
    }
    tree["metrics"] = {name: value._asdict() for name, value in metrics.items()}
    return tree if spec is None else tree | {"spec": spec}


def assess(
    experiment: MonteCarlo, study: Study, test: TestConfig, designs: Designs, trained: Trained | None
) -> dict[str, Any]:
    """The results, as they are stored."""
    final = experiment.test(designs["final"], test.samples)
    same = all(np.array_equal(designs["initial"][name], value) for name, value in designs["final"].items())
    scores = {"initial": final if same else experiment.test(designs["initial"], test.samples), "final": final}
    if final.failed == test.samples:
        raise Divergence(f"All {test.samples} test samples failed. {remedy(experiment, final.status)}")
    for stage, score in scores.items():
        warn_of_divergence(experiment, score, f"of the {stage} design")
    if trained is not None and not same:
        _warn_if_worse(experiment, scores["initial"], final, trained)
    checks = _check_solver(experiment, designs, final) if test.check_step and experiment.solver.stepping else {}
    findings = study.review(experiment, designs, test.samples) if test.review else Findings()
    for message in findings.warnings:
        notices.warn(message)
    solver = experiment.plan_for(designs["final"]).solver
    gradient = trained.gradient if trained else experiment.resolved_gradient
    return {
        "solver": {"name": solver.name, "steps": solver.steps or 0, "gradient": gradient},
        "test": {stage: _stage(score, test.spec, findings.metrics.get(stage, {})) for stage, score in scores.items()},
        "baselines": {
            name: {"loss": loss.value, "stderr": loss.stderr, **settings}
            for name, (loss, settings) in findings.baselines.items()
        },
        "checks": checks | findings.checks,
    }
