"""The metrics of a PUF beside its I2O, and the check of the Laplace sum against the time domain."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Array

from shem import Draw, MonteCarlo, Solver, Task
from shem.model.draws import stream_key
from shem.model.parameters.named import Design
from shem.montecarlo.statistics import Estimate
from shem.paradigms.study import Baseline, Designs, Findings
from shem.paradigms.tln import puf
from shem.paradigms.tln.laplace import Challenges
from shem.paradigms.tln.options import READOUT, Options

_CHIPS, _CHALLENGES = 128, 512
_STEPPED_CHIPS, _STEPPED_CHALLENGES = (4, 32), 32
_STEPPED_WORK = 2**23  # chips × steps × states, which sets the chips between those limits
_PHASE_ERROR = 0.02  # radians, of RK4 at the highest resonance, which few challenges come near
_TOLERATED_DIFFERENCE = 0.01


def common_challenges(count: int, bits: int) -> Array:
    """Return challenges that are the same for every chip. A shorter list begins a longer one."""
    return puf.random_challenges(Draw(stream_key(0, "challenges"), 0), count, bits)


def _common_task(count: int, bits: int) -> Task:
    def sample(_: Draw) -> Challenges:
        return Challenges(common_challenges(count, bits), np.zeros(0, np.int32))

    return Task(lambda y, p, u: puf.responses(y).mean(), sample, trials=puf.challenges_of)


def without_noise(experiment: MonteCarlo, task: Task) -> MonteCarlo:
    solver = experiment.solver if experiment.solver.name == "laplace" else Solver("laplace")
    flaws = dataclasses.replace(experiment.flaws, noise=None)
    return experiment.replace(task=task, solver=solver, gradient="auto", flaws=flaws)


def in_time_domain(options: Options, experiment: MonteCarlo, task: Task) -> Callable[[Design], list[MonteCarlo]]:
    """Return a function of a design, which gives experiments by RK4 on enough steps, without and with noise."""

    @cache
    def pair(steps: int) -> list[MonteCarlo]:
        flaws = dataclasses.replace(experiment.flaws, noise=experiment.flaws.noise or 1.0)
        noisy = experiment.replace(task=task, solver=Solver("rk4", steps), gradient="auto", flaws=flaws)
        return [noisy.replace(flaws=dataclasses.replace(flaws, noise=0.0)), noisy]

    def for_design(design: Design) -> list[MonteCarlo]:
        phase = READOUT * _highest_resonance(design, options.branches)
        return pair(2 ** math.ceil(math.log2(max(256, phase * (phase / (120 * _PHASE_ERROR)) ** 0.25))))

    return for_design


def _highest_resonance(design: Design, branches: int) -> float:
    """Return the highest resonance of a nominal star with every branch connected, in radians a second."""
    inward, outward = design["gc_s"] * design["gl_t"], design["gc_t"] * design["gl_s"]
    links = (np.stack([inward / design["C"][:-1], outward / design["C"][1:]]) / design["L"]).T.ravel()
    links[0] *= branches
    return float(np.linalg.eigvalsh(np.diag(np.sqrt(links), -1))[-1])


def review(options: Options, experiment: MonteCarlo, designs: Designs, samples: int) -> Findings:
    findings, chips, many = Findings(), max(2, min(samples, _CHIPS)), options.many_challenges
    floors = {"ideal_puf": options.challenges} | ({f"ideal_puf_{many}": many} if many else {})
    for name, references in floors.items():
        findings.baselines[name] = Baseline(Estimate(puf.i2o_floor(references), 0.0), {"references": references})
    common = without_noise(experiment, _common_task(_CHALLENGES, options.branches))
    thorough = without_noise(experiment, puf.i2o_task(options, max(many, 1)))
    stepped = in_time_domain(options, experiment, _common_task(_STEPPED_CHALLENGES, options.branches))
    for stage, design in designs.items():
        summed = common.simulate(design, chips)
        answers = puf.responses(summed.y)[summed.finite]
        quiet, noisy = stepped(design)
        work = (quiet.solver.steps or 1) * 4 * options.sections * options.branches
        few = min(chips, int(np.clip(_STEPPED_WORK // work, *_STEPPED_CHIPS)))
        clean, disturbed = quiet.simulate(design, few), noisy.simulate(design, few)
        kept, pairs = clean.finite & disturbed.finite & summed.finite[:few], len(answers) // 2
        findings.metrics[stage] = {
            "uniformity": Estimate.of(answers.mean(1)),
            "bias": Estimate.of(abs(answers.mean(1) - 0.5)),
            "uniqueness": Estimate.of((answers[:pairs] != answers[pairs : 2 * pairs]).mean(1)),
            "bit_error_rate": Estimate.of((puf.responses(clean.y) != puf.responses(disturbed.y)).mean(1)[kept]),
        } | ({f"i2o_{many}": Estimate.of(thorough.test(design, chips).finite)} if many else {})
        if not (kept.all() and summed.finite.all()):
            findings.warnings.append(f"The metrics of the {stage} design leave out chips whose simulation failed.")
        if stage == "final" and kept.any():
            _compare(clean.y[kept], summed.y[:few, :_STEPPED_CHALLENGES][kept], findings)
    before, after = (findings.metrics[stage]["bit_error_rate"] for stage in ("initial", "final"))
    if after.value - before.value > 3 * math.hypot(before.stderr, after.stderr):
        findings.warnings.append(
            f"Training has shrunk the signal: noise now flips {after.value:.0%} of the responses, where it flipped "
            f"{before.value:.0%}. Set paradigm.max_error_rate, as experiment=tln_robust does."
        )
    return findings


def _compare(stepped: np.ndarray, summed: np.ndarray, findings: Findings) -> None:
    difference, signal = (float(np.sqrt(np.mean(volts**2))) for volts in (stepped - summed, summed))
    findings.checks |= {"time_domain_difference": difference, "time_domain_signal": signal}
    if difference > _TOLERATED_DIFFERENCE * signal:
        findings.warnings.append(
            f"RK4 and the Laplace sum differ by {difference:.2g} V on a signal of {signal:.2g} V. Score the design "
            "again with solver=rk4 and more solver.steps."
        )
