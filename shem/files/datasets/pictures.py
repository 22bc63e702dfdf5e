"""Picture files as arrays of ink: +1 is dark, and -1 is light or transparent."""

import io
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from shem.errors import ShemError
from shem.files.limits import MAX_PICTURE_PIXELS, MAX_PICTURES, MAX_PIXELS
from shem.files.text import natural_order, read_bytes

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pbm", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_SIGNATURES = re.compile(rb"\x89PNG|\xff\xd8\xff|BM(?s:.{4})\0|GIF8|II[*+]\0|MM\0[*+]|RIFF|P[1-6f][\r\n ]+[#\d]")


def list_pictures(folder: Path) -> list[Path]:
    """Return the pictures in a folder and below it, in natural order, without stray files."""
    found: list[Path] = []
    try:
        for path in folder.rglob("*"):
            hidden = any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
            if path.suffix.lower() in PICTURE_SUFFIXES and not hidden and not path.is_dir():
                found.append(path)
            if len(found) > MAX_PICTURES:
                raise ShemError(f"{folder} holds more than the limit of {MAX_PICTURES:,} pictures. Use a part of it.")
    except OSError as error:
        raise ShemError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None
    if not found:
        raise ShemError(f"{folder} holds no readable pictures. Put PNG, JPEG or BMP files in it, or name a file.")
    return sorted(found, key=natural_order)


def is_picture(data: bytes) -> bool:
    return _SIGNATURES.match(data) is not None


def read_pictures(paths: list[Path]) -> np.ndarray:
    """Return float32 [n, height, width], at the commonest size among the pictures."""
    pictures, pixels = [], 0
    for path in paths:
        pictures.append(_ink(path))
        pixels += pictures[-1].size
        check_pixels(pixels, str(path.parent))
    return np.stack(to_one_size(pictures, str(paths[0].parent))) * 2 - 1


def check_pixels(count: int, name: str, limit: int = MAX_PIXELS) -> None:
    if count > limit:
        raise ShemError(f"{name} holds more than the limit of {limit:,} pixels. Use fewer or smaller images.")


def to_one_size(images: list[np.ndarray], name: str) -> list[np.ndarray]:
    """Scale images of ink from 0 to 1 to fit the commonest size, in proportion, centred on background."""
    from PIL import Image

    height, width = Counter(image.shape for image in images).most_common(1)[0][0]
    check_pixels(len(images) * height * width, name)

    def fit(image: np.ndarray) -> np.ndarray:
        scale = min(height / image.shape[0], width / image.shape[1])
        rows, columns = (max(1, round(side * scale)) for side in image.shape)
        canvas = Image.new("F", (width, height))
        scaled = Image.fromarray(image).resize((columns, rows), Image.Resampling.BOX)
        canvas.paste(scaled, ((width - columns) // 2, (height - rows) // 2))
        return np.asarray(canvas)

    return [image if image.shape == (height, width) else fit(image) for image in images]


def _ink(path: Path) -> np.ndarray:
    from PIL import Image, ImageOps

    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(data), formats=_FORMATS) as file:
            check_pixels(file.width * file.height, str(path), MAX_PICTURE_PIXELS)
            picture = ImageOps.exif_transpose(file)
            if picture.mode[0] in "IF":
                # Pillow would clip these to 8 bits, not scale them.
                grey = np.nan_to_num(np.asarray(picture, dtype=np.float32))
                ink = 1 - np.clip(grey / full_scale(float(grey.max())), 0, 1)
                return np.where(grey == picture.info.get("transparency", -1), np.float32(0), ink)
            grey, alpha = np.moveaxis(np.asarray(picture.convert("RGBA").convert("LA"), dtype=np.float32) / 255, -1, 0)
    except ShemError:
        raise
    except Exception as error:  # Pillow's decoders raise many kinds
        cause = "too large" if isinstance(error, Image.DecompressionBombError) else "damaged or of an unknown kind"
        raise ShemError(f"{path} cannot be read as a picture: it is {cause}. Save it again, or remove it.") from None
    ink = (1 - grey) * alpha
    # A light shape on a transparent ground would vanish on white paper.
    return alpha if alpha.min() == 0 and ink.max() < 0.5 else ink


def full_scale(highest: float) -> float:
    """The value that stands for full intensity: 1, 255 or 65535 if the data reach its upper half, or their highest."""
    return next((scale for scale in (255, 65535) if scale / 2 < highest <= scale), max(highest, 1))
