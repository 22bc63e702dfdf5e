"""MNIST's IDX format: two zero bytes, a type code, the number of axes, their sizes, and the values, all big-endian."""

import math
import re
from pathlib import Path

import numpy as np

from shem.errors import ShemError
from shem.files.datasets.splits import split_of

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def is_idx(data: bytes) -> bool:
    return len(data) >= 8 and data[:2] == b"\0\0" and data[2] in _TYPES and 1 <= data[3] <= 4


def parse_idx(data: bytes, name: str) -> np.ndarray:
    dtype, start = np.dtype(_TYPES[data[2]]), 4 + 4 * data[3]
    shape = [int.from_bytes(data[offset : offset + 4]) for offset in range(4, start, 4)]
    if len(data) != start + math.prod(shape) * dtype.itemsize or not all(shape):
        raise ShemError(f"{name} is cut short or damaged: it does not hold the {shape} values that it announces.")
    return np.frombuffer(data, dtype, offset=start).reshape(shape).astype(dtype.newbyteorder("="))


def idx_in_folder(folder: Path) -> dict[str, Path]:
    """Return the IDX images of each split. torchvision keeps each file both packed and unpacked."""
    found: dict[str, Path] = {}
    for path in sorted(folder.glob("[!.]*idx[34][-.]*")):
        other = found.setdefault(split_of(path.name), path)
        if path.name.removesuffix(".gz") != other.name.removesuffix(".gz"):
            raise ShemError(f"{folder} holds both {other.name} and {path.name}. Name one file, or move one away.")
    return found


def labels_beside(images: Path) -> Path:
    """Return the file of labels, such as train-labels-idx1-ubyte for train-images-idx3-ubyte, packed or not."""
    plain = re.sub(r"idx\d", "idx1", images.name.replace("images", "labels")).removesuffix(".gz")
    for name in (plain, f"{plain}.gz"):
        if name != images.name and images.with_name(name).is_file():
            return images.with_name(name)
    raise ShemError(f"{images} has no labels beside it. Put them in {images.with_name(plain)}, or name the images.")
