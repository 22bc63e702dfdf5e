"""Images for the edge detector, split for training, validation and test."""

import numpy as np
from jaxtyping import Float

from shem import notices
from shem.files.datasets.images import describe_images
from shem.files.stored import StoredInputs
from shem.paradigms.cnn.options import Options

Images = Float[np.ndarray, "count height width"]

_SHAPES, _SHAPE_PIXELS = 2048, 2**22
_HELD_OUT = 0.15  # of the images, for each split that the source does not define


def shapes(height: int, width: int) -> Images:
    """Silhouettes made of one to three ellipses, rectangles and triangles. They are the same in every run."""
    count = int(np.clip(_SHAPE_PIXELS // (height * width), 16, _SHAPES))
    generator = np.random.default_rng(0)
    rows, columns = np.meshgrid(*((np.arange(n) + 0.5) / n for n in (height, width)), indexing="ij")
    inside = np.zeros((count, height, width), bool)
    for part in range(3):
        row, column, tall, wide, turn, kind, present = generator.random((7, count, 1, 1))
        down, across = rows - (0.25 + row / 2), columns - (0.25 + column / 2)
        cos, sin = np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)
        a, b = (cos * down + sin * across) / (0.1 + tall / 4), (cos * across - sin * down) / (0.1 + wide / 4)
        outlines = (a**2 + b**2 < 1, np.maximum(abs(a), abs(b)) < 1, (a < 1) & (2 * abs(b) < a + 1))
        inside |= np.choose((3 * kind).astype(int), outlines) & (present < 1 - part / 3)
    return np.where(inside, np.float32(1), np.float32(-1))


def load(options: Options, sources: StoredInputs) -> dict[str, Images]:
    """Return the images under their source's own splits, or under "all"."""
    if options.data == "shapes":
        return {"all": shapes(options.height, options.width)}
    found = options.images(sources)
    notices.note(describe_images(found, options.data))
    return found


def split(found: dict[str, Images]) -> dict[str, Images]:
    """Shuffle each split in one fixed order, and take the missing ones out of the training images.

    Where too few are left, a split shares the training images.
    """
    generator = np.random.default_rng(0)
    shuffled = {name: images[generator.permutation(len(images))] for name, images in sorted(found.items())}
    source = next(name for name in ("train", "all", "validation", "test") if name in shuffled)
    train = shuffled.pop(source)
    held = max(1, round(_HELD_OUT * len(train)))
    for name in ("test", "validation"):
        if name not in shuffled and len(train) > held:
            shuffled[name], train = train[:held], train[held:]
    return {name: shuffled.get(name, train) for name in ("train", "validation", "test")}
