"""Features and labels among the arrays of a file. Folders and IDX files are packed as one, for a run to keep."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shem.errors import ShemError, suggest
from shem.files.arrays import check_finite, is_matlab, parse_arrays, read_arrays
from shem.files.datasets.idx import idx_in_folder, is_idx, labels_beside
from shem.files.datasets.pictures import list_pictures, read_pictures
from shem.files.datasets.splits import SPLITS, names_labels, split_of
from shem.files.text import is_folder, listed, read_bytes, unpack

_FEATURES = re.compile(r"(?i)(^|_)(x|fea|features?|data|images?|inputs?)($|_)")


@dataclass(frozen=True)
class Part:
    """One split as a file has it."""

    name: str
    features: np.ndarray  # [rows, n]
    labels: np.ndarray  # [rows], numbers or text
    origin: str  # where the labels were
    headers: tuple[str, ...] = ()  # of the features


def labelled_bytes(path: Path) -> bytes:
    """Return what `parse_labelled` reads: a file's bytes, or a folder or an IDX file with its labels as one .npz."""
    if is_folder(path):
        found = idx_in_folder(path)
        arrays = _from_idx(found) if found else _from_pictures(path)
    else:
        data = read_bytes(path)
        if not is_idx(unpack(data, str(path))):
            return data
        arrays = _from_idx({"all": path})
    file = io.BytesIO()
    np.savez_compressed(file, allow_pickle=False, **arrays)
    return file.getvalue()


def _from_idx(images: dict[str, Path]) -> dict[str, np.ndarray]:
    paths = {f"x_{split}": path for split, path in images.items()}
    paths |= {f"y_{split}": labels_beside(path) for split, path in images.items()}
    return {key: next(iter(read_arrays(path).values()), np.zeros(0)) for key, path in paths.items()}


def _from_pictures(folder: Path) -> dict[str, np.ndarray]:
    """Read CLASS/a.png, or SPLIT/CLASS/a.png. The features are the pixels' brightness from 0 to 255."""
    paths = list_pictures(folder)
    folders_of_each = [path.relative_to(folder).parts[:-1] for path in paths]
    has_splits = any(len(folders) > 1 and split_of(folders[0]) != "all" for folders in folders_of_each)
    for path, folders in zip(paths, folders_of_each, strict=True):
        if len(folders) < 1 + has_splits or (has_splits and split_of(folders[0]) == "all"):
            layout = "train/cat/1.png and test/cat/2.png" if has_splits else "cat/1.png and dog/2.png"
            raise ShemError(f"{path} is in no folder of a class. Arrange the pictures as in {layout}.")
    splits = np.array([split_of(folders[0]) if has_splits else "all" for folders in folders_of_each])
    classes = np.array([folders[1 if has_splits else 0] for folders in folders_of_each])
    if not has_splits and all(split_of(name) != "all" for name in set(classes.tolist())):
        raise ShemError(f"{folder} has splits, but no classes. Arrange the pictures as in train/cat/1.png.")
    brightness = np.rint((1 - read_pictures(paths)) * 127.5).astype(np.uint8)
    arrays: dict[str, np.ndarray] = {}
    for split in np.unique(splits).tolist():
        arrays |= {f"x_{split}": brightness[splits == split], f"y_{split}": classes[splits == split]}
    return arrays


def parts_of_arrays(data: bytes, name: str, label: str | None) -> dict[str, Part]:
    arrays = {key: array for key, array in parse_arrays(data, name, text=True).items() if array.size and array.ndim}
    arrays = {key: array for key, array in arrays.items() if not key.endswith("_names") or key == label}
    if not arrays:
        raise ShemError(f"{name} holds no arrays. Save the features and labels with numpy.savez(file, x=…, y=…).")
    splits = [split for split in SPLITS if any(split_of(key) == split and arrays[key].ndim > 1 for key in arrays)]
    return {
        split: _part({key: array for key, array in arrays.items() if split_of(key) == split}, name, label, data)
        for split in splits or {split_of(key) for key in arrays}
    }


def _part(arrays: dict[str, np.ndarray], name: str, label: str | None, data: bytes) -> Part:
    named = [key for key in arrays if label and re.search(rf"(^|_){re.escape(label)}($|_)", key)]
    label_keys = [label] if label in named else named or list(filter(names_labels, arrays))
    feature_keys = _feature_keys({key: array for key, array in arrays.items() if key not in label_keys})
    if not feature_keys:
        raise ShemError(f"{name} does not show which of {listed(arrays)} holds the features. Name that array x.")
    features = arrays[feature_keys[0]]
    check_finite(features, f"{name}: {feature_keys[0]}", "Replace it, or remove that row.")
    if label not in (None, "first", "last") and not named:
        raise ShemError(f"{name} has no array {label}. {suggest(label, [*arrays, 'first', 'last'])}")
    if not label_keys and (label is None or len(arrays) == 2):
        label_keys = [key for key in arrays if key not in feature_keys and _paired(features, arrays[key], False)]
    if not label_keys:
        if label is None or features.ndim != 2 or features.shape[1] < 2:
            raise ShemError(
                f"{name} holds no array of labels. Save them beside the features with numpy.savez(file, x=…, y=…), "
                "or set `label` to first or last if they are a column."
            )
        column = 0 if label == "first" else -1
        return Part(name, np.delete(features, column, axis=1), features[:, column], f"the {label} column")
    fitting = {key: fit for key in label_keys if (fit := _paired(features, arrays[key], is_matlab(data)))}
    if len(fitting) > 1:
        raise ShemError(f"{name} holds several arrays of labels: {listed(fitting)}. Set `label` to one of them.")
    if not fitting:
        raise ShemError(
            f"{name}: {label_keys[0]} has the shape {list(arrays[label_keys[0]].shape)} and {feature_keys[0]} has "
            f"{list(features.shape)}. Give one label for each row, as a number, as text or one-hot."
        )
    key, (features, labels) = fitting.popitem()
    check_finite(labels, f"{name}: {key}", "Replace it, or remove that row.")
    return Part(name, features, labels, f"the array {key}")


def _feature_keys(arrays: dict[str, np.ndarray]) -> list[str]:
    """The array of features, with any copies of it: scikit-learn's sets hold both `data` and `images`."""
    keys = sorted((key for key in arrays if arrays[key].dtype.kind != "U"), key=lambda key: arrays[key].ndim)
    usual = [key for key in keys if key.lower() in ("x", "data", "features", "images")]
    likely = list(filter(_FEATURES.search, keys)) or [key for key in keys if _is_table(arrays[key])] or keys
    for found in (likely, usual):
        if all(np.array_equal(arrays[key].ravel(), arrays[found[0]].ravel()) for key in found[1:]):
            return found
    return []


def _paired(features: np.ndarray, labels: np.ndarray, matlab: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows of features and their labels. The labels' number shows which axis counts the rows."""
    for axis in (-1, 0) if matlab and features.ndim > 2 else (0, -1):
        count = features.shape[axis]
        rows = np.moveaxis(features, axis, 0).reshape(count, -1)
        if labels.size == count == max(labels.shape):
            return rows, labels.ravel()
        for hot in (labels, labels.T) if labels.ndim == 2 and labels.dtype.kind != "U" else ():
            if len(hot) == count and np.isin(hot, (-1, 0, 1)).all() and ((hot == 1).sum(axis=1) == 1).all():
                return rows, hot.argmax(axis=1)
    return None


def _is_table(array: np.ndarray) -> bool:
    """Return whether an array is more than a vector, which in MATLAB has two axes too."""
    return array.size > max(array.shape)
