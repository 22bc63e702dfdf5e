"""Edge detection: a mismatched or noisy network should give the ideal classic template's output."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem import Draw, MonteCarlo, Task
from shem.files.stored import StoredInputs
from shem.paradigms.cnn import data
from shem.paradigms.cnn.model import ideal_edges, network
from shem.paradigms.cnn.options import Options
from shem.paradigms.figures import TITLES, Pictures, image_grid
from shem.paradigms.study import Designs, Findings, Study

_SHOWN = 6


def build(options: Options, sources: StoredInputs) -> Study:
    found = data.load(options, sources)
    sources.large_data("images", options.data, found)
    splits = data.split(found)
    signs = 2 if options.invert else 1

    def pick(draw: Draw) -> Array:
        """Training draws its images. A test cycles through them, each followed by its inverse."""
        count = signs * len(splits[draw.split])
        return draw.integers(count) if draw.split == "train" else draw.index % count

    def sample(draw: Draw) -> Array:
        number = pick(draw)
        return jnp.asarray(splits[draw.split])[number // signs].astype(float) * (1 - 2 * (number % signs)).astype(float)

    def loss(y: Array, p: dict[str, Array], u: Array) -> Array:
        return jnp.mean((y - ideal_edges(u)) ** 2)

    shared = splits["test"] is splits["train"]
    warnings = ["There are too few images to hold any out, so the test uses the training images."] if shared else []
    return Study(
        network(options, splits["train"].shape[1:]),
        Task(loss, sample, item=lambda draw: pick(draw) // signs),
        example={"image": splits["test"][0]},
        review=lambda *_: Findings(warnings=warnings),
        pictures=pictures,
    )


def pictures(experiment: MonteCarlo, designs: Designs) -> Pictures:
    outcomes = {stage: experiment.simulate(design, _SHOWN) for stage, design in designs.items()}
    images = outcomes["final"].u
    rows = {"input": images, "ideal": np.asarray(jax.jit(jax.vmap(ideal_edges))(images))}
    return {"edges": image_grid(rows | {TITLES[stage]: outcome.y for stage, outcome in outcomes.items()}, -1, 1)}
