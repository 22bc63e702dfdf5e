"""A data set of images, from arrays, a table, a picture or a folder. +1 is the object, and -1 the background."""

import re
from pathlib import Path

import numpy as np

from shem.errors import ShemError
from shem.files.arrays import is_array_file, is_matlab, parse_arrays, read_arrays
from shem.files.datasets.idx import idx_in_folder
from shem.files.datasets.image_tables import pixels_in_table
from shem.files.datasets.layout import Evidence, judge_layout, unflatten
from shem.files.datasets.pictures import (
    PICTURE_SUFFIXES,
    check_pixels,
    full_scale,
    is_picture,
    list_pictures,
    read_pictures,
    to_one_size,
)
from shem.files.datasets.splits import SPLITS, names_labels, split_of
from shem.files.text import is_folder, listed, read_bytes, unpack

_CALTECH_KEYS = {"train_data", "val_data", "test_data", "X"}
_LUMA = np.array([299, 587, 114])  # thousandths of red, green and blue in grey, after ITU-R BT.601

Size = tuple[int, int] | None


def read_images(path: Path, layout: str = "auto", size: Size = None) -> dict[str, np.ndarray]:
    """Return float32 [n, height, width] in [-1, 1] under "train", "validation" and "test", or else under "all".

    `layout` says what a two-dimensional array is, and `size` the height and width of flattened images, if it fits.
    """
    name = str(path)
    if is_folder(path):
        found = {split: _from_idx(file) for split, file in idx_in_folder(path).items()}
        return _scaled(found, name) if found else _from_folder(path)
    data = unpack(read_bytes(path), name)
    if path.suffix.lower() in PICTURE_SUFFIXES or is_picture(data):
        return {"all": read_pictures([path])}
    if is_array_file(data, name):
        return _from_arrays(data, name, layout, size)
    pixels, evidence = pixels_in_table(data, name, layout, size)
    layout = judge_layout(pixels, evidence, name) if layout == "auto" else layout
    return _scaled({"all": pixels[None] if layout == "image" else unflatten(pixels, layout, size, False, name)}, name)


def describe_images(found: dict[str, np.ndarray], name: str) -> str:
    counts = listed(f"{len(images):,} {split}".removesuffix(" all") for split, images in found.items())
    height, width = next(iter(found.values())).shape[1:]
    return f"Read {name}: {counts} {'image' if counts == '1' else 'images'} of {height} × {width} pixels."


def _from_idx(path: Path) -> np.ndarray:
    arrays = read_arrays(path)
    return _stack(arrays[next(iter(_choose(arrays, str(path)).values()))], False, False, str(path))


def _from_folder(folder: Path) -> dict[str, np.ndarray]:
    paths = list_pictures(folder)
    splits = ["all" if path.parent == folder else split_of(path.relative_to(folder).parts[0]) for path in paths]
    if len(set(splits)) > 1 and "all" in splits:
        stray = paths[splits.index("all")]
        raise ShemError(f"{stray} is in none of the sub-folders train, validation and test. Move it into one, or away.")
    images = read_pictures(paths)
    return {split: images[np.array(splits) == split] for split in (*SPLITS, "all") if split in splits}


def _from_arrays(data: bytes, name: str, layout: str, size: Size) -> dict[str, np.ndarray]:
    arrays = parse_arrays(data, name)
    keys = _choose(arrays, name)
    check_pixels(sum(arrays[key].size for key in keys.values()), name)
    matlab = is_matlab(data)
    # SciPy signs its files with os.name. Its users put the image's number first, and MATLAB's put it last.
    number_last = matlab and not re.search(rb"Platform: (posix|nt)\b", data[:116])
    stacks, caltech = {}, False
    for split, key in keys.items():
        array, where, own = arrays[key], f"{name}: {key}".removesuffix(": array"), layout
        _check_finite(array, name)
        if array.ndim == 2 and layout == "auto":
            own = judge_layout(array, _evidence(arrays, keys, split, matlab), where)
        if array.ndim == 2 and own != "image":
            stacks[split] = unflatten(array, own, size, matlab, where)
            caltech |= matlab and own == "rows" and key in _CALTECH_KEYS
        else:
            stacks[split] = _stack(array, matlab, number_last, where)
    low, high = (float(bound([bound(arrays[key]) for key in keys.values()])) for bound in (np.min, np.max))
    return _scaled(stacks, name, (low, high), invert=caltech and low >= 0 and high <= 1)


def _evidence(arrays: dict[str, np.ndarray], keys: dict[str, str], split: str, matlab: bool) -> Evidence:
    key = keys[split]
    beside = {other: array for other, array in arrays.items() if other != key and split_of(other) == split}
    labels = [array for other, array in beside.items() if names_labels(other) or other.startswith(key)]
    named_x = key == "X" and (len(arrays) > 1 or (matlab and arrays[key].shape[0] != arrays[key].shape[1] >= 256))
    return Evidence(
        is_set=split != "all" or named_x,
        label_counts=frozenset(
            max(array.shape) for array in labels if array.ndim in (1, 2) and array.shape != arrays[key].shape
        ),
        other_shapes=tuple(arrays[other].shape for other in keys.values() if other != key and arrays[other].ndim == 2),
    )


def _check_finite(array: np.ndarray, name: str) -> None:
    if not -1e30 <= float(array.min()) <= float(array.max()) <= 1e30:
        raise ShemError(f"{name} holds NaN, infinite or huge values. Replace them with the background's value.")


def _scaled(
    stacks: dict[str, np.ndarray], name: str, bounds: tuple[float, float] | None = None, invert: bool = False
) -> dict[str, np.ndarray]:
    """Bring the images to the range -1 to 1, and to one size. The range is judged once for all the splits."""
    check_pixels(sum(stack.size for stack in stacks.values()), name)
    for stack in stacks.values():
        _check_finite(stack, name)
    low, high = bounds or (
        min(float(stack.min()) for stack in stacks.values()),
        max(float(stack.max()) for stack in stacks.values()),
    )
    inks = {}
    for split, stack in stacks.items():
        ink: np.ndarray = stack.astype(np.float32)
        ink = (ink / max(1, high, -low) + 1) / 2 if low < -0.01 * high else ink / full_scale(high)
        inks[split] = np.clip(1 - ink if invert else ink, 0, 1)
    if len({stack.shape[1:] for stack in inks.values()}) > 1:
        fitted = iter(to_one_size([image for stack in inks.values() for image in stack], name))
        inks = {split: np.stack([next(fitted) for _ in stack]) for split, stack in inks.items()}
    return {split: np.ascontiguousarray(stack * 2 - 1) for split, stack in inks.items()}


def _choose(arrays: dict[str, np.ndarray], name: str) -> dict[str, str]:
    """The key of the array that holds each split's images."""
    keys = [
        key
        for key, array in arrays.items()
        if array.size and (array.ndim > 2 or (array.ndim == 2 and (min(array.shape) > 1 or key in _CALTECH_KEYS)))
    ]
    keys = [key for key in keys if not names_labels(key)] or keys
    if not keys:
        raise ShemError(f"{name} holds no images. Save a numeric array of shape [images, rows, columns].")
    chosen = {}
    for split in [split for split in SPLITS if any(split_of(key) == split for key in keys)] or ["all"]:
        found = [key for key in keys if split_of(key) == split]
        named = [key for key in found if key.lower() in ("x", "images", "data", "patterns")]
        found = named or found
        found = [key for key in found if arrays[key].ndim > 2] or found
        if len(found) > 1:
            raise ShemError(f"{name} holds several arrays of images: {', '.join(found[:10])}. Name one 'images'.")
        chosen[split] = found[0]
    return chosen


def _stack(array: np.ndarray, matlab: bool, number_last: bool, where: str) -> np.ndarray:
    """Grey images [n, height, width] from an array in any of the usual layouts."""
    shape = array.shape
    if array.ndim == 2 or (array.ndim == 3 and not matlab and shape[2] == 3 and min(shape[:2]) >= 16):
        array = array[None]
    elif matlab and (
        shape[0] == shape[1] != shape[2] or (number_last and (shape[1] != shape[2] or len(set(shape)) == 1))
    ):
        array = np.moveaxis(array, -1, 0)
    if array.ndim == 4 and array.shape[1] in (1, 3) and array.shape[3] not in (1, 3):
        array = np.moveaxis(array, 1, -1)
    if array.ndim == 4 and array.shape[3] in (1, 3, 4):
        return array[..., 0] if array.shape[3] == 1 else array[..., :3] @ _LUMA / 1000
    if array.ndim != 3:
        raise ShemError(f"{where} has the shape {shape}. Save it with the shape [images, rows, columns].")
    return array
