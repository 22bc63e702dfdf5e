"""What a two-dimensional array is: one image, or a flattened image in each row or in each column."""

import math
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError

LAYOUTS = ("auto", "image", "rows", "columns")
_USUAL_SIZES = (784, 256)  # MNIST's; USPS's and the Caltech silhouettes'


@dataclass(frozen=True)
class Evidence:
    """What the rest of the file says about an array."""

    is_set: bool = False  # its name or its header shows that it is a data set
    label_counts: frozenset[int] = frozenset()  # the lengths of the vectors of labels beside it
    other_shapes: tuple[tuple[int, ...], ...] = ()  # of the other splits


def judge_layout(array: np.ndarray, evidence: Evidence, where: str) -> str:
    """Return "image", "rows" or "columns", or refuse an array that shows too little."""
    rows, columns = array.shape
    sizes = {layout: size for layout, size in (("rows", columns), ("columns", rows)) if is_square(size)}
    counted = [layout for layout, count in (("rows", rows), ("columns", columns)) if count in evidence.label_counts]
    if counted and rows != columns:
        return counted[0]
    if evidence.is_set or counted:
        for shape in evidence.other_shapes:
            if (shape[0] == rows) != (shape[-1] == columns) and sizes:
                return "rows" if shape[-1] == columns else "columns"
        if len(sizes) == 1 or (sizes and (rows not in _USUAL_SIZES or columns in _USUAL_SIZES)):
            return next(iter(sizes))
        if not sizes and _is_one_image(array):
            return "image"
    elif columns == 784 != rows:
        return "rows"
    elif rows == columns or (columns != 256 and _is_one_image(array)):
        return "image"
    elif rows == 784 and not is_square(columns):
        return "columns"
    sets = "".join(f", or {array.size // size:,} of {math.isqrt(size)} × {math.isqrt(size)}" for size in sizes.values())
    raise ShemError(
        f"{where}: an array of {rows:,} × {columns:,} is ambiguous: it may be one image{sets or ', or a data set'}. "
        "Say which with paradigm.layout=image, rows or columns."
    )


def unflatten(array: np.ndarray, layout: str, size: tuple[int, int] | None, by_column: bool, where: str) -> np.ndarray:
    """Images [n, height, width] of the given size if that fits, or else square. MATLAB flattens `by_column`."""
    flat = array if layout == "rows" else array.T
    pixels = flat.shape[1]
    if size is None or math.prod(size) != pixels:
        if not is_square(pixels):
            remedy = "Set paradigm.height and paradigm.width, or save" if size else "Save"
            raise ShemError(
                f"{where} has {pixels:,} pixels in each of its {layout}, which make no square image. {remedy} it with "
                "the shape [images, rows, columns]. If it is one image, set paradigm.layout=image."
            )
        size = (math.isqrt(pixels), math.isqrt(pixels))
    return flat.reshape(-1, *size[::-1]).transpose(0, 2, 1) if by_column else flat.reshape(-1, *size)


def is_square(count: int) -> bool:
    return count > 1 and math.isqrt(count) ** 2 == count


def _is_one_image(array: np.ndarray) -> bool:
    if max(array.shape) >= max(100, 10 * min(array.shape)):
        return False
    for flat in (array, array.T):
        count, pixels = flat.shape
        # Small patterns such as 10 × 16 are common, and data sets of such small images are not.
        may_be_set = is_square(pixels) and (pixels >= 64 or (pixels >= 16 and max(count / pixels, pixels / count) >= 3))
        if may_be_set and count > 1:
            # In one image, a pixel is more like the one below it than like the one a side's length along its row.
            # In flattened images, it is the latter that lies below it.
            values, side = flat.astype(np.float32), math.isqrt(pixels)
            if np.abs(np.diff(values, axis=0)).mean() > 0.7 * np.abs(values[:, side:] - values[:, :-side]).mean():
                return False
    return True
