"""Labelled rows, split into training, validation and test rows that never mix. Does not load JAX."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_TEST_SHARE, _VALIDATION_SHARE = 0.2, 0.1
_MOST_VALIDATION_ROWS = 1024  # which one validation covers by default
_FEWEST_ROWS = 20  # fewer are a list of cases, such as a truth table, and no sample of a population
_COMPARED_ROWS = 1024


class Examples(NamedTuple):
    features: np.ndarray
    labels: np.ndarray

    def take(self, numbers: np.ndarray | slice) -> "Examples":
        return Examples(self.features[numbers], self.labels[numbers])


Splits = dict[str, Examples]  # "train", "validation" and "test"


def _shuffled(rows: Examples) -> Examples:
    """The same whatever the seed, so that runs share their test rows. NumPy keeps this generator's numbers for good."""
    return rows.take(np.random.RandomState(0).permutation(len(rows.labels)))


def _held_out(rows: Examples, count: int) -> tuple[Examples, Examples]:
    return rows.take(slice(count)), rows.take(slice(count, None))


def _repeated_share(test: Examples, train: Examples) -> float:
    """Of the test rows, how many are training rows too. Only rows with the same sum need to be compared."""
    some = test.features[:_COMPARED_ROWS].reshape(min(_COMPARED_ROWS, len(test.labels)), -1).astype(np.float64)
    flat = train.features.reshape(len(train.labels), -1)
    alike = flat[np.isin(flat.sum(1, dtype=np.float64), some.sum(1))]
    seen = {hash(row.astype(np.float64).tobytes()) for row in alike}
    return float(np.mean([hash(row.tobytes()) in seen for row in some]))


def split_rows(given: Mapping[str, Examples]) -> tuple[Splits, str, list[str]]:
    """All three splits, from those that are `given` or from "all"; a sentence that says so; and any doubts."""
    splits = {"train" if name == "all" else name: _shuffled(rows) for name, rows in given.items()}
    if "train" not in splits:
        splits = {"train": Examples(*map(np.concatenate, zip(*splits.values(), strict=True)))}
    doubts, count = [], len(splits["train"].labels)
    if "test" in splits and _repeated_share(splits["test"], splits["train"]) > 0.1:
        doubts.append("Many test rows are training rows too, so the test overrates the design on new data.")
    if "test" not in splits and count < _FEWEST_ROWS:
        doubts.append(f"{count} rows are too few to hold any out, so the test uses the training rows.")
        splits["test"] = splits["train"]
    if "test" not in splits:
        splits["test"], splits["train"] = _held_out(splits["train"], round(_TEST_SHARE * count))
    if "validation" not in splits and count < _FEWEST_ROWS:
        splits["validation"] = splits["train"]
    if "validation" not in splits:
        held = min(round(_VALIDATION_SHARE * len(splits["train"].labels)), _MOST_VALIDATION_ROWS)
        splits["validation"], splits["train"] = _held_out(splits["train"], held)
    train, validation, test = (len(splits[name].labels) for name in ("train", "validation", "test"))
    return splits, f"{train:,} rows train the design, {validation:,} validate it and {test:,} test it.", doubts
