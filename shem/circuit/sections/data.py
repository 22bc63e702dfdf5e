"""Read a circuit file's labelled data. Does not load JAX."""

from dataclasses import replace

import numpy as np

from shem.circuit.description import Data
from shem.circuit.entry import Entry
from shem.circuit.expressions.shapes import constant_term
from shem.circuit.scope import INPUT, PARAMETER, Scope
from shem.files.datasets.labelled import parse_labelled
from shem.model.data.splits import Examples, split_rows

_ROLES = {"all": "data", "train": "data", "validation": "validation data", "test": "test data"}


def with_label(root: Entry, label: str) -> Entry:
    """Return the whole file, with another column as its data's label."""
    if not isinstance(root.value, dict) or not isinstance(data := root.value.get("data"), dict | str):
        raise root.error("has no data, so paradigm.label has no meaning for it.")
    keys = {"file": data} if isinstance(data, str) else data
    return replace(root, value=root.value | {"data": keys | {"label": label}})


def _named_files(scope: Scope, section: Entry, given: dict[str, Entry]) -> dict[str, str]:
    """Return the file for each split, or for "all". The user's own takes the place of all the circuit's."""
    if "file" in given and given.keys() & {"train", "validation", "test"}:
        raise given["file"].error("is split by a fixed rule, so it stands alone. Beside a test file, call it train.")
    named = {"all" if key == "file" else key: entry.word() for key, entry in given.items() if key != "label"}
    if own := scope.files.replaced("data"):
        named = {"all": own}
    if own := scope.files.replaced("test data"):
        named = {"train" if split == "all" else split: name for split, name in named.items()} | {"test": own}
    if not named.keys() & {"all", "train"}:
        raise section.error("needs a file, or a train and a test file. The key paradigm.data gives one too.")
    return named


def read_data(scope: Scope) -> Data | None:
    """Read the data, and define `features`, `label` and `classes`, unless the file uses those names otherwise."""
    section = scope.section("data")
    if section.value is None:
        return None
    short = isinstance(section.value, str)
    given = {"file": section} if short else section.fields(("file", "train", "validation", "test", "label"))
    named = _named_files(scope, section, given)
    label = None if "label" not in given else str(given["label"].value)
    with section.blamed():
        files = {split: (scope.files.labelled(_ROLES[split], name), name) for split, name in named.items()}
        found = parse_labelled(files, label)
        examples = {key: Examples(each.features, each.labels) for key, each in found.splits.items()}
        splits, note, doubts = split_rows(examples)
    scope.notes += [found.description, note]
    scope.warnings += doubts
    labels = np.unique(np.concatenate([rows.labels for rows in splits.values()]))
    if len(labels) == 1:
        scope.warnings.append(
            f"Every row of the data has the label {labels[0]:g}. If the labels are in another column, name it with "
            "paradigm.label=first, last or a header."
        )
    shapes = {"features": splits["train"].features.shape[1:], "label": ()}
    free = tuple(name for name in shapes if name not in scope.kinds)
    for name in shapes.keys() - free:
        reason = f"the file has {scope.kinds[name]} of that name"
        scope.warnings.append(f"{section.where} gives no '{name}', since {reason}.")
    for name in free:
        scope.kinds[name] = INPUT
        scope.define(name, shapes[name], choices=labels if name == "label" else None)
    if "classes" not in scope.kinds and labels[0] >= 0 and (labels % 1 == 0).all():
        scope.kinds["classes"] = PARAMETER
        scope.terms["classes"] = constant_term(labels[-1] + 1)
    return Data(splits, free)
