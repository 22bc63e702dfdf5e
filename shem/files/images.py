"""A data set of images, from an array file, a picture or a folder of pictures. +1 is the object, -1 the background."""

import math
import os
import re
from pathlib import Path

import numpy as np

from shem.errors import ShemError
from shem.files.arrays import ARRAY_SUFFIXES, is_numpy, parse_arrays
from shem.files.pictures import check_pixels, full_scale, list_pictures, read_pictures, to_one_size
from shem.files.text import read_bytes

_SPLITS = {"train": "train|training", "validation": "val|valid|validation", "test": "test|testing"}
_CALTECH_KEYS = {"train_data", "val_data", "test_data", "X"}
_LUMA = np.array([299, 587, 114])  # thousandths of red, green and blue in grey, after ITU-R BT.601


def read_images(path: Path) -> dict[str, np.ndarray]:
    """Float32 [n, height, width] in [-1, 1] under "train", "validation" and "test" as defined, or else under "all"."""
    if os.path.isdir(path):  # noqa: PTH112  # Path.is_dir raises where access is denied
        return _from_folder(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return _from_arrays(read_bytes(path), str(path))
    return {"all": read_pictures([path])}


def _split_of(name: str) -> str:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    pattern = "(?i)x?(?:{})(?:x|set|data)?"
    return next(
        (key for key, ways in _SPLITS.items() if any(re.fullmatch(pattern.format(ways), w) for w in words)), "all"
    )


def _from_folder(folder: Path) -> dict[str, np.ndarray]:
    paths = list_pictures(folder)
    splits = ["all" if path.parent == folder else _split_of(path.relative_to(folder).parts[0]) for path in paths]
    if len(set(splits)) > 1 and "all" in splits:
        stray = paths[splits.index("all")]
        raise ShemError(f"{stray} is in none of the sub-folders train, validation and test. Move it into one, or away.")
    images = read_pictures(paths)
    return {split: images[np.array(splits) == split] for split in (*_SPLITS, "all") if split in splits}


def _from_arrays(data: bytes, name: str) -> dict[str, np.ndarray]:
    arrays = parse_arrays(data, name)
    keys = _choose(arrays, name)
    chosen = [arrays[key] for key in keys.values()]
    check_pixels(sum(array.size for array in chosen), name)
    low, high = min(float(array.min()) for array in chosen), max(float(array.max()) for array in chosen)
    if not all(np.isfinite(array).all() for array in chosen) or max(high, -low) > 1e30:
        raise ShemError(f"{name} holds NaN, infinite or huge values. Replace them with the background's value.")
    matlab = not is_numpy(data)
    # SciPy signs its files with os.name. Its users put the image's number first, and MATLAB's put it last.
    number_last = matlab and not re.search(rb"Platform: (posix|nt)\b", data[:116])
    stacks = {}
    for split, key in keys.items():
        array = arrays[key]
        flat = _is_flat(array, split != "all" or (key == "X" and len(arrays) > 1), matlab and key == "X", name)
        if flat:
            side = math.isqrt(array.shape[1])
            array = array.reshape((-1, side, side)).transpose((0, 2, 1) if matlab else (0, 1, 2))
        else:
            array = _stack(array, matlab, number_last, f"{name}: {key}")
        ink: np.ndarray = array.astype(np.float32)
        ink = (ink / max(1, high, -low) + 1) / 2 if low < -0.01 * high else ink / full_scale(high)
        caltech = matlab and flat and key in _CALTECH_KEYS and low >= 0 and high <= 1
        stacks[split] = np.clip(1 - ink if caltech else ink, 0, 1)
    if len({stack.shape[1:] for stack in stacks.values()}) > 1:
        fitted = iter(to_one_size([image for stack in stacks.values() for image in stack], name))
        stacks = {split: np.stack([next(fitted) for _ in stack]) for split, stack in stacks.items()}
    return {split: np.ascontiguousarray(stack * 2 - 1) for split, stack in stacks.items()}


def _choose(arrays: dict[str, np.ndarray], name: str) -> dict[str, str]:
    """The key of the array that holds each split's images."""
    labels = re.compile(r"(?i)label|target|class|^y(_|$|train|test|val)|_y$")
    keys = [
        key
        for key, array in arrays.items()
        if array.size and (array.ndim > 2 or (array.ndim == 2 and (min(array.shape) > 1 or key in _CALTECH_KEYS)))
    ]
    keys = [key for key in keys if not labels.search(key)] or keys
    if not keys:
        raise ShemError(f"{name} holds no images. Save a numeric array of shape [images, rows, columns].")
    chosen = {}
    for split in [split for split in _SPLITS if any(_split_of(key) == split for key in keys)] or ["all"]:
        found = [key for key in keys if _split_of(key) == split]
        named = [key for key in found if key.lower() in ("x", "images", "data", "patterns")]
        found = named or [key for key in found if arrays[key].ndim > 2] or found
        if len(found) > 1:
            raise ShemError(f"{name} holds several arrays of images: {', '.join(found[:10])}. Name one 'images'.")
        chosen[split] = found[0]
    return chosen


def _is_flat(array: np.ndarray, is_set: bool, matlab_x: bool, name: str) -> bool:
    """Whether each row is a square image. `is_set` says that the file's names show it to be a data set."""
    if array.ndim != 2 or math.isqrt(array.shape[1]) ** 2 != array.shape[1]:
        return False
    rows, columns = array.shape
    if is_set or (rows != columns and (columns == 784 or (matlab_x and columns >= 256))):
        return True
    if rows != columns == 256:
        raise ShemError(
            f"{name}: an array of {rows} × 256 is ambiguous: it may be one image, or {rows} of 16 × 16. "
            "Save it with the shape [images, rows, columns]."
        )
    return False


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
