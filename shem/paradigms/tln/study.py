"""The switchable-star PUF: every challenge bit should flip the response half of the time."""

import dataclasses
import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from shem import Draw, Flaws, MonteCarlo, Solver, Task
from shem.model.draws import stream_key
from shem.paradigms.figures import TITLES, panels
from shem.paradigms.sources import Sources
from shem.paradigms.study import Baseline, Designs, Findings, Study
from shem.paradigms.tln import puf
from shem.paradigms.tln.model import stars
from shem.paradigms.tln.options import READOUT, Options
from shem.train.statistics import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METRIC_CHIPS, _COMMON_CHALLENGES = 128, 512
_STEPPED_CHIPS, _STEPPED_CHALLENGES = 32, 32
_PHASE_ERROR = 0.02  # radians, of RK4 at the highest resonance, which carries little of the signal
_TOLERATED_DIFFERENCE = 0.01
_TIMES = np.linspace(0, READOUT, 257)[1:]


def build(options: Options, sources: Sources) -> Study:
    return Study(
        stars(options),
        puf.i2o_task(options.challenges, options.branches, options.slope),
        example={"challenge": (np.arange(options.branches) % 3 != 2).astype(np.uint8)},
        review=partial(review, options),
        pictures=partial(pictures, options),
    )


def _common_task(options: Options, count: int) -> Task:
    """Every chip gets the same challenges."""

    def sample(_: Draw) -> object:
        return puf.random_challenges(Draw(stream_key(0, "challenges"), 0), count, options.branches)

    return Task(lambda y, p, u: puf.responses(y).mean(), sample, trials=True)


def _noiseless(experiment: MonteCarlo, task: Task) -> MonteCarlo:
    solver = experiment.solver if experiment.solver.name == "laplace" else Solver("laplace")
    return experiment.replace(task=task, solver=solver, gradient="auto", flaws=_with_noise(experiment, None))


def _with_noise(experiment: MonteCarlo, noise: float | None) -> Flaws:
    return dataclasses.replace(experiment.flaws, noise=noise)


def _stepped(options: Options, experiment: MonteCarlo, designs: Designs, task: Task) -> tuple[MonteCarlo, MonteCarlo]:
    """The time domain without and with noise, on enough steps for each of the designs."""
    phase = READOUT * max(_highest_resonance(design, options.branches) for design in designs.values())
    steps = 2 ** math.ceil(math.log2(max(256, phase * (phase / (120 * _PHASE_ERROR)) ** 0.25)))
    flaws = _with_noise(experiment, experiment.flaws.noise or 1.0)
    noisy = experiment.replace(task=task, solver=Solver("rk4", steps), gradient="auto", flaws=flaws)
    return noisy.replace(flaws=_with_noise(experiment, 0.0)), noisy


def _highest_resonance(design: dict[str, np.ndarray], branches: int) -> float:
    """In radians a second, of a nominal star with every branch connected."""
    links = np.stack(
        [design["gc_s"] * design["gl_t"] / design["C"][:-1], design["gc_t"] * design["gl_s"] / design["C"][1:]]
    )
    links = (links / design["L"]).T.ravel() * np.r_[branches, np.ones(links.size - 1)]
    return float(np.linalg.eigvalsh(np.diag(np.sqrt(links), -1))[-1])


def review(options: Options, experiment: MonteCarlo, designs: Designs, samples: int) -> Findings:
    floor = Baseline(Estimate(puf.i2o_floor(options.challenges), 0.0), {"references": options.challenges})
    findings = Findings(baselines={"ideal_puf": floor})
    chips, many = max(2, min(samples, _METRIC_CHIPS)), options.many_challenges
    common = _noiseless(experiment, _common_task(options, _COMMON_CHALLENGES))
    thorough = _noiseless(experiment, puf.i2o_task(max(many, 1), options.branches, options.slope))
    few = _common_task(options, _STEPPED_CHALLENGES)
    quiet, noisy = _stepped(options, experiment, designs, few)
    for stage, design in designs.items():
        outcome = common.simulate(design, chips)
        answers = puf.responses(outcome.y)[outcome.finite]
        clean, disturbed = (each.simulate(design, min(chips, _STEPPED_CHIPS)) for each in (quiet, noisy))
        stable = clean.finite & disturbed.finite
        pairs = len(answers) // 2
        findings.metrics[stage] = {
            "uniformity": Estimate.of(answers.mean(1)),
            "bias": Estimate.of(abs(answers.mean(1) - 0.5)),
            "uniqueness": Estimate.of((answers[:pairs] != answers[pairs : 2 * pairs]).mean(1)),
            "bit_error_rate": Estimate.of((puf.responses(clean.y) != puf.responses(disturbed.y)).mean(1)[stable]),
        }
        if many:
            findings.metrics[stage][f"i2o_{many}"] = Estimate.of(thorough.test(design, chips).finite)
        lost = int((~outcome.finite).sum() + (~stable).sum())
        if lost:
            findings.warnings.append(f"The metrics of the {stage} design leave out {lost} chips that failed.")
    if many:
        findings.baselines[f"ideal_puf_{many}"] = Baseline(Estimate(puf.i2o_floor(many), 0.0), {"references": many})
    # `clean` and `outcome` hold the same chips of the final design, and the few challenges begin the many.
    both = stable & outcome.finite[: len(stable)]
    stepped, summed = clean.y[both], outcome.y[: len(both), :_STEPPED_CHALLENGES][both]
    difference = float(np.sqrt(np.mean((stepped - summed) ** 2))) if both.any() else math.nan
    size = float(np.sqrt(np.mean(summed**2))) if both.any() else math.nan
    findings.checks |= {"time_domain_difference": difference, "time_domain_signal": size}
    if difference > _TOLERATED_DIFFERENCE * size:
        findings.warnings.append(
            f"RK4 with {quiet.solver.steps} steps and the Laplace sum differ by {difference:.2g} V on a signal of "
            f"{size:.2g} V. Score the design again with solver=rk4 and more solver.steps."
        )
    return findings


def pictures(options: Options, experiment: MonteCarlo, designs: Designs) -> dict[str, "Figure"]:
    def one_challenge(_: Draw) -> object:
        return puf.random_challenges(Draw(stream_key(0, "challenges"), 0), 1, options.branches)[0].at[0].set(1)

    quiet, noisy = _stepped(options, experiment, designs, Task(lambda y, p, u: y[0], one_challenge))
    references = max(options.challenges, options.many_challenges)
    flips = _noiseless(experiment, puf.i2o_task(references, options.branches, options.slope))
    figure, axes = panels(2, len(designs), 5.0, 2.8)
    for (above, below), (stage, design) in zip(axes.T, designs.items(), strict=True):
        clean, disturbed = (each.simulate(design, 2, times=_TIMES).y[..., 0] for each in (quiet, noisy))
        for chip, voltages in enumerate(flips.simulate(design, 2).y):
            style = {"color": f"C{chip}", "linewidth": 1}
            above.plot(_TIMES * 1e9, clean[chip], label=f"chip {chip + 1}", **style)
            above.plot(_TIMES * 1e9, disturbed[chip], ":", label="with noise", **style)
            below.plot(puf.flip_shares(puf.responses(voltages), options.branches), "o", markersize=4, **style)
        above.set(title=TITLES[stage], xlabel="time (ns)", ylabel="centre of first star (V)")
        below.axhline(0.5, color="grey", linewidth=0.8)
        below.set(xlabel="challenge bit", ylabel="flip probability", ylim=(0, 1))
    axes[0, 0].legend(fontsize="small", ncols=2)
    return {"puf": figure}
