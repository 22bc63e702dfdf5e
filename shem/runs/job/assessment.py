"""The test of a run's starting and final design, with its checks and warnings."""

from typing import Any

from shem import notices
from shem.engines.base import UNSTABLE
from shem.model.parameters.named import Design, same_design
from shem.montecarlo.cautions import at_corners, unexplained, warn_of_cautions
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.failures import Divergence, remedy
from shem.montecarlo.missed_features import missed_feature_warning
from shem.montecarlo.statistics import Score
from shem.paradigms.study import Designs, Findings, Study
from shem.runs.config import Config, TestConfig
from shem.runs.job.datasheet import datasheet
from shem.runs.job.outcome import Trained, warn_of_outcome


def _where_failed(score: Score) -> str:
    return at_corners(score.chips, score.chips.status != 0)


def warn_of_divergence(experiment: MonteCarlo, score: Score, where: str) -> None:
    samples = f"of {len(score.samples)} test samples {where}"
    if score.failed:
        notices.warn(
            f"{score.failed} {samples} failed{_where_failed(score)}. They are left out of the mean, and count "
            f"against the yield. {remedy(experiment, score.status)}"
        )
    if score.runaway:
        notices.warn(
            f"{score.runaway} {samples} have over a million times the median loss, and may be diverging. A few "
            f"of them decide the mean, so prefer the yield and the quantiles. {UNSTABLE}"
        )


def _warn_of_missing(score: Score) -> None:
    """A measure with a spec shows in its yield."""
    sheet = score.chips
    for name, values in sheet.measures.items():
        missing = int(unexplained(sheet, name).any(0).sum())
        if missing and name not in sheet.specs:
            notices.warn(
                f"The measure '{name}' is missing on {missing} of {values.shape[1]} test samples of the final design, "
                "and they are left out of its mean. It does not occur within the run, or has no finite value."
            )


def score_aside(experiment: MonteCarlo, design: Design, test: TestConfig, where: str) -> Score:
    """Score a design other than the run's own result. Its steps are checked only where Shem chooses them."""
    samples, converge = test.covering(experiment.task.test_rows), None if test.check_step else False
    score = experiment._tested(design, samples, "test", False, converge, test.refinement_budget)
    if score.convergence and score.convergence.warning:
        notices.warn(f"For the samples {where}: {score.convergence.warning}")
    return score


def _checks(experiment: MonteCarlo, design: Design, final: Score) -> dict[str, float]:
    if final.convergence is None:
        return {}
    if not final.convergence.warning and (message := missed_feature_warning(experiment, design)):
        notices.warn(message)
    return {"halved_step_loss": final.convergence.finer_loss}


def assess(
    experiment: MonteCarlo, study: Study, config: Config, designs: Designs, trained: Trained | None
) -> dict[str, Any]:
    """The results, as they are stored."""
    test, task = config.test, experiment.task
    samples = test.covering(task.test_rows)
    final = experiment.test(designs["final"], samples, converge=test.check_step, budget=test.refinement_budget)
    same = same_design(designs["initial"], designs["final"])
    initial = final if same else score_aside(experiment, designs["initial"], test, "of the initial design")
    scores = {"initial": initial, "final": final}
    if final.failed == samples and (final.chips.status.any() or not task.specs):
        raise Divergence(f"All {samples} test samples failed{_where_failed(final)}. {remedy(experiment, final.status)}")
    for stage, score in scores.items():
        warn_of_divergence(experiment, score, f"of the {stage} design")
    warn_of_cautions(final.chips, task, "test samples of the final design")
    _warn_of_missing(final)
    if trained is not None:
        warn_of_outcome(experiment, scores, designs["final"], trained)
    checks = _checks(experiment, designs["final"], final)
    findings = study.review(experiment, designs, samples) if test.review else Findings()
    for message in findings.warnings:
        notices.warn(message)
    stages = {}
    for stage, score in scores.items():
        stages[stage] = datasheet(score, test.spec, task.loss is not None, config.train.target_yield)
        stages[stage]["metrics"] |= {name: each._asdict() for name, each in findings.metrics.get(stage, {}).items()}
    solver = experiment.engine.solver_for(designs["final"])
    gradient = trained.gradient if trained else experiment.resolved_gradient
    return {
        "solver": {"name": solver.name, "steps": solver.steps or 0, "gradient": gradient},
        "test": stages,
        "baselines": {
            name: {"loss": loss.value, "stderr": loss.stderr, **settings}
            for name, (loss, settings) in findings.baselines.items()
        },
        "checks": checks | findings.checks,
    }
