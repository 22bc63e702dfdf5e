"""Binary patterns for an oscillator network to store: uint8 [patterns, rows, columns] of 0 and 1."""

import os
import re
from pathlib import Path

import numpy as np

from shem.errors import ShemError
from shem.files.arrays import ARRAY_SUFFIXES
from shem.files.images import read_images
from shem.files.pictures import PICTURE_SUFFIXES
from shem.files.text import decode, read_bytes, shorten

_SEPARATORS = " \t,;|\"'[]"
_PIXELS = {"0": 0, "1": 1, "+1": 1, "+": 1, "-1": -1, "-": -1, "-0": 0, "+0": 0}


def read_patterns(path: Path) -> np.ndarray:
    """From a text file, an array file, a picture or a folder of pictures."""
    if os.path.isdir(path) or path.suffix.lower() in ARRAY_SUFFIXES + PICTURE_SUFFIXES:  # noqa: PTH112
        return (np.concatenate(list(read_images(path).values())) > 0).astype(np.uint8)
    return parse_patterns(read_bytes(path), str(path))


def parse_patterns(data: bytes, name: str) -> np.ndarray:
    """Rows of 0 and 1, or of -1 and 1, with a blank line or a title between patterns."""
    blocks = _blocks(decode(data, name), name)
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


def _blocks(text: str, name: str) -> list[dict[int, list[int]]]:
    """Each pattern's rows, by line number."""
    blocks: list[dict[int, list[int]]] = [{}]
    # Dashes are pixels in a file of + and -, and a ruled line in any other.
    rule = "=+" if re.search(r"(?m)^[ \t,;-]*\+[ \t,;+-]*$", text) else "=+|--+"
    for number, line in enumerate(text.replace("−", "-").replace("–", "-").split("\n"), 1):
        content = line.split("#")[0].strip(_SEPARATORS)
        if content and not re.fullmatch(rule, content) and not _is_title(content):
            blocks[-1][number] = _row(content, f"{name}, line {number}")
        elif blocks[-1]:
            blocks.append({})
    return [block for block in blocks if block]


def _is_title(content: str) -> bool:
    """A title has a word in it. A row with a slip, such as the letter O for 0 or l for 1, has none."""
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
