"""Labelled data as a task's inputs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem import notices
from shem.errors import ShemError
from shem.model.aliases import Loss
from shem.model.data.splits import Examples, Splits, split_rows
from shem.model.draws import Draw
from shem.model.task import Task
from shem.model.values import as_numbers


def _compact(values: np.ndarray) -> np.ndarray:
    """In the smallest type that holds them exactly, since each compiled program keeps a copy."""
    for kind in (np.uint8, np.float32):
        with np.errstate(all="ignore"):
            smaller = values.astype(kind)
        if np.array_equal(smaller, values):
            return smaller
    return values


def _checked(name: str, features: ArrayLike, labels: ArrayLike) -> Examples:
    rows = Examples(as_numbers(features, f"The {name}features"), as_numbers(labels, f"The {name}labels"))
    if not (rows.features.ndim and rows.labels.ndim and 0 < len(rows.labels) == len(rows.features)):
        raise ShemError(
            f"The {name}features and labels need the same rows along their first axis, but they have the shapes "
            f"{rows.features.shape} and {rows.labels.shape}."
        )
    return rows


class Dataset:
    """Labelled rows, of which each sample gets one as u["features"] and u["label"].

    Training draws its rows at random, and a test covers each of its own equally often.

    Args:
        features: Numbers of shape [rows, ...].
        labels: Numbers of shape [rows, ...].
        test: The features and labels of the test. None holds out a fifth of the rows, after a fixed shuffle.
        validation: Those that compare designs. None holds out a tenth of the rest.

    Example:
        >>> import numpy as np, shem
        >>> features = np.random.default_rng(0).normal(size=(1000, 3))
        >>> data = shem.Dataset(features, labels=features[:, 0] > 0)
        >>> task = data.task(lambda y, p, u: (y - u["label"]) ** 2)
        >>> task.test_rows
        200
    """

    def __init__(
        self,
        features: ArrayLike,
        labels: ArrayLike,
        *,
        test: tuple[ArrayLike, ArrayLike] | None = None,
        validation: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        given = {"train": _checked("", features, labels)}
        for name, pair in (("test", test), ("validation", validation)):
            if pair is not None:
                given[name] = _checked(f"{name} ", *pair)
                if [each.shape[1:] for each in given[name]] != [each.shape[1:] for each in given["train"]]:
                    raise ShemError(f"The {name} rows must have the same shapes as the training rows.")
        splits, note, doubts = split_rows(given)
        notices.note(note)
        for doubt in doubts:
            notices.warn(doubt)
        self._keep(splits)

    @classmethod
    def of(cls, splits: Splits) -> "Dataset":
        """For rows that are split already."""
        dataset = cls.__new__(cls)
        dataset._keep(splits)
        return dataset

    def _keep(self, splits: Splits) -> None:
        self.splits = {name: Examples(*map(_compact, rows)) for name, rows in splits.items()}

    @property
    def test_rows(self) -> int:
        return len(self.splits["test"].labels)

    def row(self, draw: Draw) -> Array:
        """The number of a sample's row, within its split."""
        count = len(self.splits[draw.split].labels)
        return draw.fork("row of the data").integers(count) if draw.split == "train" else draw.index % count

    def sample(self, draw: Draw) -> dict[str, Array]:
        row = self.row(draw)
        features, label = (jnp.asarray(part)[row].astype(float) for part in self.splits[draw.split])
        return {"features": features, "label": label}

    def task(self, loss: Loss | None, **arguments: Any) -> Task:
        """A Task on these rows, with any of its other `arguments`. A `sample` among them draws further inputs."""
        more = arguments.pop("sample", lambda draw: {})

        def sample(draw: Draw) -> dict[str, Array]:
            return self.sample(draw) | more(draw)

        return Task(loss, sample, item=self.row, test_rows=self.test_rows, **arguments)
