"""Binary patterns for an oscillator network to store: uint8 [patterns, rows, columns] of 0 and 1."""

import itertools
import re
from pathlib import Path

import numpy as np

from shem import notices
from shem.errors import ShemError
from shem.files.arrays import is_array_file
from shem.files.datasets.drawings import drawn_rows
from shem.files.datasets.images import read_images
from shem.files.datasets.layout import unflatten
from shem.files.datasets.pictures import PICTURE_SUFFIXES
from shem.files.limits import MAX_PATTERN_BYTES
from shem.files.text import counted, decode, is_folder, listed, read_bytes, shorten, unpack

_SEPARATORS = " \t,;|\"'[]"
_PIXELS = {"0": 0, "1": 1, "+1": 1, "+": 1, "-1": -1, "-": -1, "-0": 0, "+0": 0}


def read_patterns(path: Path, layout: str = "auto") -> np.ndarray:
    """Read patterns from a text file, an array file, a picture or a folder of pictures."""
    if not is_folder(path) and path.suffix.lower() not in PICTURE_SUFFIXES:
        data = unpack(read_bytes(path), str(path))
        if not is_array_file(data, str(path)):
            return parse_patterns(data, str(path), layout)
    return (np.concatenate(list(read_images(path, layout).values())) > 0).astype(np.uint8)


def describe_patterns(patterns: np.ndarray, name: str) -> str:
    count, height, width = patterns.shape
    return f"Read {name}: {counted(count, 'pattern')} of {height} × {width} pixels."


def parse_patterns(data: bytes, name: str, layout: str = "auto") -> np.ndarray:
    """Read rows of 0 and 1, of -1 and 1, or of two signs, with a blank line or a title between patterns."""
    lines = decode(data, name, MAX_PATTERN_BYTES).replace("−", "-").replace("–", "-").split("\n")
    size_line, sizes = _size_line(lines)
    if sizes:
        lines[size_line - 1] = ""
    rows = drawn_rows(lines, name) or _numeric_rows(lines, name)
    runs = itertools.groupby(enumerate(rows, 1), key=lambda item: item[1] is not None)
    patterns = _stacked([{line: row for line, row in run if row is not None} for is_row, run in runs if is_row], name)
    if sizes:
        return _sized(patterns, sizes, f"{name}, line {size_line}")
    if len(patterns) == 1 and layout in ("rows", "columns"):
        return unflatten(patterns[0], layout, None, False, name)
    count, height, width = patterns.shape
    if count == 1 and layout == "auto" and max(height, width) >= 2 * min(height, width) > 4:
        remedy = "Put a blank line between them" if height > width else "If each row is one, set paradigm.layout=rows"
        notices.warn(
            f"{name} was read as one pattern of {height} × {width}, but it may be several with no blank line between "
            f"them. {remedy}, or set paradigm.layout=image if it is one."
        )
    return patterns


def _size_line(lines: list[str]) -> tuple[int, list[int]]:
    """Return the first line's number and sizes, if it gives the height, the width and perhaps the count."""
    for number, line in enumerate(lines, 1):
        content = line.strip(_SEPARATORS)
        if re.fullmatch(r"[1-9]\d{0,5}([ \t,;x×]+[1-9]\d{0,5}){1,2}", content) and re.search("[2-9]", content):
            sizes = [int(size) for size in re.findall(r"\d+", content)]
            return number, sizes if sum(size > 1 for size in sizes) > 1 else []
        if content and not content.startswith("#"):
            break
    return 0, []


def _sized(patterns: np.ndarray, sizes: list[int], where: str) -> np.ndarray:
    """Check the patterns against the `sizes`, which also part those that have no blank line between them."""
    count, height, width = patterns.shape
    for own_height, own_width, *own_count in itertools.permutations(sizes):
        fits = own_width == width and (own_height == height or (count == 1 and height % own_height == 0))
        if fits and own_count in ([], [count * height // own_height]):
            return patterns.reshape(-1, own_height, width)
    raise ShemError(
        f"{where} gives the sizes {listed(map(str, sizes))}, but {count} patterns of {height} × {width} follow. "
        "Mend or remove that line."
    )


def _stacked(blocks: list[dict[int, list[int]]], name: str) -> np.ndarray:
    """Stack the patterns, each of which is given as its rows by line number."""
    if not blocks:
        raise ShemError(f"{name}, line 1: there are no patterns. Write rows of 0 and 1, a blank line between patterns.")
    first_line, first_row = next(iter(blocks[0].items()))
    lows: set[int] = set()
    for block in blocks:
        for line, row in block.items():
            if len(row) != len(first_row):
                raise ShemError(
                    f"{name}, line {line}: the row has {len(row)} pixels, but line {first_line} has {len(first_row)}. "
                    "Give every row the same length."
                )
            lows |= set(row) - {1}
            if len(lows) > 1:
                raise ShemError(f"{name}, line {line}: the file has both 0 and -1. Use either 0 and 1, or -1 and 1.")
        if len(block) != len(blocks[0]):
            raise ShemError(
                f"{name}, line {min(block)}: this pattern has {len(block)} rows, but the first has {len(blocks[0])}. "
                "Give every pattern the same size, with blank lines only between patterns."
            )
    return (np.array([list(block.values()) for block in blocks]) > 0).astype(np.uint8)


def _numeric_rows(lines: list[str], name: str) -> list[list[int] | None]:
    """Each line's pixels, or None for a line between patterns."""
    # Dashes are pixels in a file of + and -, and a ruled line in any other.
    rule = "=+" if any("+" in line and not line.strip(" \t,;+-") for line in lines) else "=+|--+"
    rows: list[list[int] | None] = []
    for number, line in enumerate(lines, 1):
        content = line.split("#")[0].strip(_SEPARATORS)
        is_row = content and not re.fullmatch(rule, content) and not _is_title(content)
        rows.append(_row(content, f"{name}, line {number}") if is_row else None)
    return rows


def _is_title(content: str) -> bool:
    """Return whether a line has a word in it. A row with a slip, such as the letter O for 0 or l for 1, has none."""
    cells = re.split(r"[\s,;]+", content)
    if sum(cell in _PIXELS for cell in cells) > len(cells) / 2:
        return False
    letters = re.sub(r"[\W\d_]|[OolI]|(?<=\d)[eE](?=[-+]\d)", "", content)
    return len(letters) > 1 or (len(letters) == 1 and not re.search("[01]", content))


def _row(content: str, where: str) -> list[int]:
    # With another separator in the row, a comma before zeros is a decimal comma.
    mark = "[.,]" if re.search(r"[;\t]|\d \d|\d -", content) else r"\."
    content = re.sub(rf"(?<=[01]){mark}0*(?:[eE][-+]0+)?(?![\d.])", "", content)
    if re.search(r"[,;] *[,;]", content):
        raise ShemError(f"{where}: a cell is empty. Fill it with 0 or 1.")
    tokens = re.findall(rf"[-+]?[01]|[^{re.escape(_SEPARATORS)}]", content)
    if not _PIXELS.keys() >= set(tokens):
        raise ShemError(f"{where}: {shorten(content)} is no row of pixels. Use 0 and 1, or -1 and 1; # starts a note.")
    return [_PIXELS[token] for token in tokens]
