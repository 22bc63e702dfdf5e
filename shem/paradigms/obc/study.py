"""Pattern recall: from a corrupted pattern, the phases should settle on the stored one."""

from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem import Draw, MonteCarlo, Task, notices
from shem.files.datasets.patterns import describe_patterns, read_patterns
from shem.files.stored import StoredInputs
from shem.montecarlo.statistics import Estimate, tail_mean
from shem.paradigms.figures import TITLES, Pictures, image_grid
from shem.paradigms.obc.model import edges_of, hebbian, network
from shem.paradigms.obc.options import READOUT, Options
from shem.paradigms.study import Baseline, Designs, Findings, Study

_LOCKS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0)
_SWEEP_SAMPLES = 4096
_FRAMES = READOUT * np.array([0, 0.04, 0.1, 0.2, 0.5, 1])
_SHOWN_PATTERNS = 12


def fold(phase: Array) -> Array:
    """Return the distance from an even phase, in [0, 1]."""
    return abs((phase + 1) % 2 - 1)


def build(options: Options, sources: StoredInputs) -> Study:
    path = Path(__file__).with_name("digits.txt") if options.patterns == "digits" else Path(options.patterns)
    patterns = sources.small_data("patterns", path, lambda: read_patterns(path, options.layout))
    if options.patterns != "digits":
        notices.note(describe_patterns(patterns, str(path)))
    shape = patterns.shape[1:]
    edges = edges_of(shape, options.connectivity)
    flips = options.corruption == "flip"

    def sample(draw: Draw) -> dict[str, Array]:
        pattern = jnp.asarray(patterns, float)[draw.integers(len(patterns))]
        if flips:
            phases = jnp.where(draw.uniform(shape) < options.flip_probability, 1 - pattern, pattern)
        else:
            phases = pattern + draw.uniform(shape, -0.5, 0.5)
        return {"phases": phases, "pattern": pattern}

    def loss(x: Array, p: dict[str, Array], u: dict[str, Array]) -> Array:
        pattern = u["pattern"]
        if flips:
            return jnp.mean((fold(x) - pattern) ** 2)
        # Oscillator 0 is the reference, so its own error is 0.
        return jnp.sum((fold(x - x[0, 0]) - abs(pattern - pattern[0, 0])) ** 2) / (x.size - 1)

    couplings = {"hebbian": hebbian(patterns, edges, options.bits), "no_couplings": np.zeros(len(edges))}
    return Study(
        network(options, patterns, edges),
        # Under a strong lock every phase has long settled at the readout, where the loss has no gradient left.
        Task(loss, sample, train_readout=options.train_readout),
        frozen=() if options.train_lock else ("lock",),
        labels={"edges": edges},
        example={"phases": patterns[0] + np.random.default_rng(0).uniform(-0.4, 0.4, shape)},
        review=partial(review, couplings),
        pictures=partial(pictures, patterns),
    )


def review(couplings: dict[str, np.ndarray], experiment: MonteCarlo, designs: Designs, samples: int) -> Findings:
    """Score the baselines. Each takes the lock that is best on validation draws, and meets the design's own test."""
    findings = Findings()
    for name, k in couplings.items():
        sweep = [
            experiment.test({"k": k, "lock": lock}, min(samples, _SWEEP_SAMPLES), split="validation") for lock in _LOCKS
        ]
        lock = _LOCKS[int(np.argmin([tail_mean(score.samples, 1.0) for score in sweep]))]
        score = experiment.test({"k": k, "lock": lock}, samples)
        findings.baselines[name] = Baseline(Estimate(score.loss, score.stderr), {"lock": lock})
        if score.failed:
            findings.warnings.append(f"The baseline {name} leaves out {score.failed} samples that failed.")
    return findings


def pictures(patterns: np.ndarray, experiment: MonteCarlo, designs: Designs) -> Pictures:
    outcomes = {stage: experiment.simulate(design, 1, times=_FRAMES) for stage, design in designs.items()}
    rows = {TITLES[stage]: [*fold(outcome.y[0]), outcome.u["pattern"][0]] for stage, outcome in outcomes.items()}
    return {
        "patterns": image_grid({"stored": patterns[:_SHOWN_PATTERNS]}, 0, 1),
        "recall": image_grid(rows, 0, 1, [*(f"t = {time:g}" for time in _FRAMES), "stored"]),
    }
