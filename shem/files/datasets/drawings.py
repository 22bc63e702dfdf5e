"""Patterns drawn with two signs, such as * and . or # and -."""

import itertools
import re
from collections import Counter

from shem.errors import ShemError
from shem.files.text import shorten

_INK, _PAPER = "*#Xx@█■●Oo", "._-·□○░Oo"
_SEPARATORS = re.compile(r"[ \t,;|\"']")


def drawn_rows(lines: list[str], name: str) -> list[list[int] | None] | None:
    """Return each line's pixels, with None for a line between patterns; or None if the text is no drawing."""
    bare = [_SEPARATORS.sub("", line) for line in lines]
    signs = _signs(bare)
    if signs is None:
        return None
    ink, paper = signs
    rows: list[list[int] | None] = []
    for number, (line, plain) in enumerate(zip(lines, bare, strict=True), 1):
        pixels = plain.count(ink) + plain.count(paper)
        if pixels == len(plain) > 1:
            rows.append([int(sign == ink) for sign in plain])
        elif pixels > max(1, len(plain) / 2) and not line.startswith("# "):
            raise ShemError(f"{name}, line {number}: {shorten(line)} is no row of pixels. Use only {ink} and {paper}.")
        else:
            rows.append(None)
    return rows


def _signs(lines: list[str]) -> tuple[str, str] | None:
    """The ink and the paper, if more lines are drawn with them than are written with digits."""
    pairs = Counter(
        (ink, paper)
        for signs in map(set, lines)
        if len(signs) == 2
        for ink, paper in itertools.permutations(sorted(signs))
        if ink in _INK and paper in _PAPER
    )
    contents = (line.split("#")[0] for line in lines)
    numeric = sum(bool(re.fullmatch(r"[-+01.e\[\]]{2,}", text) and re.search("[01+]", text)) for text in contents)
    return next((pair for pair, count in pairs.most_common(1) if count > numeric), None)
