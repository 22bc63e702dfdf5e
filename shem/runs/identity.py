"""Recognise a model that exists only as Python functions, so that a run never continues under another one.

Code cannot be compared from one session or release to the next, but what it computes can: the losses and measures of
some samples, and the arrays from which the task draws them.
"""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from shem.model.draws import Draw
from shem.model.parameters.space import Space
from shem.model.task import Task
from shem.montecarlo.experiment import MonteCarlo

_SAMPLES = 32
_SPLITS = ("train", "test")
_NUDGE = 0.05  # of the way to a random design, so that bounds count, and so do terms that start at 0
_SMALLEST_DATA = 9  # numbers; smaller arrays may be Shem's own
_TOLERANCE = {"float32": 1e-4, "float64": 1e-7}  # for another processor's rounding

Signature = dict[str, np.ndarray]


def signature_of(experiment: MonteCarlo) -> Signature:
    """Return the numbers by which the model is recognised. They do not depend on the seed."""
    experiment = experiment.replace(seed=0)
    space = Space(experiment.system.parameters.trainables)
    far = space.start(1)
    near = space.decode({name: raw + _NUDGE * (far[name] - raw) for name, raw in space.raw.items()})
    index = np.arange(_SAMPLES, dtype=np.int32)
    values = [np.ravel(design[name]) for design in (space.initial, space.decode(far)) for name in sorted(design)]
    scored = [experiment.score(near, index, experiment.occasion(split)).chips for split in _SPLITS]
    results = [np.concatenate([chips.losses, *chips.measures.values()]) for chips in scored]
    return {
        "trainables": np.concatenate([np.zeros(0), *values]),
        "results": np.concatenate(results, axis=1),  # [loss and measures at each corner, samples]
        "data": _data_digest(experiment.task),
    }


def _data_digest(task: Task) -> np.ndarray:
    digests = set()
    for split in _SPLITS:
        for constant in _constants(task, split):
            if jnp.issubdtype(constant.dtype, np.number) and constant.size >= _SMALLEST_DATA:
                digests.add(hashlib.sha256(np.ascontiguousarray(constant).tobytes()).digest())
    return np.frombuffer(hashlib.sha256(b"".join(sorted(digests))).digest(), np.uint8)


def _constants(task: Task, split: str) -> list[jax.Array]:
    """Return the arrays that the task's `sample` reads."""
    sample = task.sample or (lambda draw: None)
    return jax.make_jaxpr(lambda position: sample(Draw((position, position), position, split)))(np.uint32(0)).consts


def difference(old: Signature, new: Signature, precision: str) -> str | None:
    """Return the part of the model in which two signatures differ, if any."""

    def agree(name: str, tolerance: float) -> bool:
        if old[name].shape != new[name].shape:
            return False
        # A result that happens to lie near 0 is rounded as the others of its kind are.
        typical = np.median(np.nan_to_num(abs(old[name])), axis=1, keepdims=True) if old[name].ndim > 1 else 0
        return bool(np.isclose(old[name], new[name], tolerance, tolerance * typical, equal_nan=True).all())

    if not agree("trainables", 1e-9):
        return "the trainables' starting values, bounds or levels"
    if not agree("data", 0):
        return "the task's data"
    return None if agree("results", _TOLERANCE[precision]) else "the system or the task"
