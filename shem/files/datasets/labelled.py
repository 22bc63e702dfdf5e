"""Labelled data: a vector of features and a label in each row, from tables, arrays or images."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError, suggest
from shem.files.arrays import is_array_file
from shem.files.datasets.labelled_arrays import Part, parts_of_arrays
from shem.files.datasets.splits import SPLITS
from shem.files.limits import MAX_LABEL_LENGTH
from shem.files.numbers import is_missing, is_plain, looks_like_number
from shem.files.tables.cells import CellGrid
from shem.files.tables.plain import parse_plain_table
from shem.files.text import listed, shorten, unpack

_LABEL_HEADER = re.compile(r"(?i)labels?|class|target|y")
_SUMMARY = re.compile(r"(?i)(grand )?totals?:?|sum:?|mean:?|average:?")


@dataclass(frozen=True)
class LabelledRows:
    features: np.ndarray  # [rows, n], unscaled: float32 where that holds them exactly, and otherwise float64
    labels: np.ndarray  # [rows], float64


@dataclass(frozen=True)
class Labelled:
    splits: dict[str, LabelledRows]  # those of "train", "validation" and "test" that are defined, or else "all"
    classes: tuple[str, ...]  # the text for which each number stands; empty where the labels were numbers
    description: str


def parse_labelled(files: Mapping[str, tuple[bytes, str]], label: str | None = None) -> Labelled:
    """Read features and labels.

    `files` has the bytes and the name for each split, or for "all": one file, which may define splits of its own.
    `label` is a header, an array's name, "first" or "last". It may be None where the names make it plain.
    """
    parts: dict[str, Part] = {}
    for split, (data, name) in files.items():
        data = unpack(data, name)
        found = parts_of_arrays(data, name, label) if is_array_file(data, name) else {"all": _table(data, name, label)}
        if split == "all":
            parts |= found
        elif split in found or list(found) == ["all"]:
            parts[split] = found.get(split) or found["all"]
        elif len(found) == 1:
            parts[split] = next(iter(found.values()))
        else:
            raise ShemError(f"{name} holds {listed(found)} rows, but no {split} rows. Give it as the only `file`.")
    parts = {split: parts[split] for split in (*SPLITS, "all") if split in parts}
    first = next(iter(parts.values()))
    labels, classes = _numbered([part.labels for part in parts.values()])
    splits = {
        split: LabelledRows(_compact(_aligned(part, first)), numbers)
        for (split, part), numbers in zip(parts.items(), labels, strict=True)
    }
    names = listed(dict.fromkeys(name for _, name in files.values()))
    return Labelled(splits, classes, f"Read {names}: {_describe(splits, classes, first)}.")


def _table(data: bytes, name: str, label: str | None) -> Part:
    table = parse_plain_table(data, name, header=None if label in ("first", "last") else label, numbered_header=True)
    column = _label_column(table.headers, label, name)
    others = [index for index in table.headers if index != column]
    if not others:
        raise ShemError(f"{name} has one column only. Each row needs its features and its label.")
    for index in others:
        if not table.grid.has_numbers(index):
            raise ShemError(
                f"{table.grid.location(0, index)} is text, but features must be numbers. Remove that column or code it "
                "as numbers; if it holds the labels, name it as `label`."
            )
    origin = f"column {shorten(table.headers[column]) if table.headers[column] else column + 1}{table.left_out}"
    headers = tuple(table.headers[index] for index in others)
    return Part(name, table.numbers(others), _labels(table.grid, column), origin, headers if all(headers) else ())


def _label_column(headers: dict[int, str], label: str | None, name: str) -> int:
    if label is None:
        found = [index for index, header in headers.items() if _LABEL_HEADER.fullmatch(header)]
    else:
        found = [index for index, header in headers.items() if header == label]
        found = found or {"first": [min(headers)], "last": [max(headers)]}.get(label, [])
        found = found or [index for index, header in headers.items() if header.lower() == label.strip().lower()]
    if len(found) == 1:
        return found[0]
    if label is None or not any(headers.values()):
        problem = (
            "does not show which column holds the labels" if label is None else f"has no header to find {label} in"
        )
        raise ShemError(
            f"{name} {problem}. Set `label` to first or last{', or a header' if any(headers.values()) else ''}."
        )
    if found:
        raise ShemError(f"{name} has several columns named {shorten(label)}. Rename all but one.")
    raise ShemError(f"{name} has no column {shorten(label)}. {suggest(label, filter(None, headers.values()))}")


def _labels(grid: CellGrid, column: int) -> np.ndarray:
    """Return a column of labels as numbers, or else as text."""
    words, values = grid.words.get(column, {}), grid.values[:, column]
    distinct, has_numbers = set(words.values()), len(words) < len(values)
    # 1A and 2F name classes, which recur, whereas 4.7k and 1,5 are values.
    recur = len(distinct) <= len(words) / 2 and any(word[-1].isalpha() for word in distinct)
    if all(map(looks_like_number, distinct)) and not recur:
        return grid.numbers(column)
    labels = [words.get(row, "" if value != value else _as_text(value)) for row, value in enumerate(values.tolist())]
    for row, text in enumerate(labels):
        # Among words, "none" and "NA" may well be classes.
        if len(text) > MAX_LABEL_LENGTH:
            raise ShemError(
                f"{grid.location(row, column)}: a label may have {MAX_LABEL_LENGTH} characters. Shorten it."
            )
        if text in ("", "?") or (is_missing(text) and (has_numbers or text.lower() == "nan" or text[-1] in "!?")):
            raise ShemError(f"{grid.location(row, column)}: the label is missing. Fill it in, or remove the row.")
    are_rare = len(words) < len(values) / 100 or len(words) == 1 < len(values) - 2
    if are_rare or (has_numbers and np.nanmax(values % 1) > 0 and len(words) < len(values) / 2):
        return grid.numbers(column)  # a slip among numbers, which this reports
    if _SUMMARY.fullmatch(labels[-1]) and labels.count(labels[-1]) == 1:
        raise ShemError(f"{grid.location(-1)}: the row {shorten(labels[-1])} sums up the others. Remove it.")
    return np.array(labels)


def _as_text(number: float) -> str:
    return repr(number).removesuffix(".0")


def _numbered(labels: list[np.ndarray]) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Return the labels as numbers, and their classes. Text is numbered in sorted order, over all splits together."""
    if all(part.dtype.kind != "U" or all(map(is_plain, set(part.tolist()))) for part in labels):
        return [part.astype(np.float64) for part in labels], ()
    texts = [part if part.dtype.kind == "U" else np.array(list(map(_as_text, part.tolist()))) for part in labels]
    # A Mac spells an accent in a folder's name with two characters.
    texts = [np.array([unicodedata.normalize("NFC", text) for text in part.tolist()]) for part in texts]
    classes = np.unique(np.concatenate(texts))
    return [np.searchsorted(classes, part).astype(np.float64) for part in texts], tuple(classes.tolist())


def _aligned(part: Part, first: Part) -> np.ndarray:
    """Return a split's features in the order of the first split's."""
    if part.features.shape[1] != first.features.shape[1]:
        raise ShemError(
            f"{part.name} has {part.features.shape[1]} features in a row, but {first.name} has "
            f"{first.features.shape[1]}. Give every split the same columns."
        )
    if part.headers != first.headers and sorted(part.headers) == sorted(set(first.headers)):
        return part.features[:, [part.headers.index(header) for header in first.headers]]
    for own, other in zip(part.headers, first.headers, strict=False):
        if own.lower() != other.lower():
            raise ShemError(
                f"{part.name} has the column {shorten(own)} where {first.name} has {shorten(other)}. "
                "Give every split the same headers."
            )
    return part.features


def _compact(features: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(features, np.float32)
    return single if np.array_equal(single, features) else np.ascontiguousarray(features, np.float64)


def _describe(splits: dict[str, LabelledRows], classes: tuple[str, ...], first: Part) -> str:
    counts = listed(f"{len(rows.labels):,} {split}".removesuffix(" all") for split, rows in splits.items())
    low = min(rows.features.min() for rows in splits.values())
    high = max(rows.features.max() for rows in splits.values())
    labels = np.unique(np.concatenate([rows.labels for rows in splits.values()]))
    if classes:
        kinds = f"{len(classes):,} classes ({listed(f'{number} is {text}' for number, text in enumerate(classes))})"
    else:
        kinds = f"{len(labels):,} different labels from {labels[0]:g} to {labels[-1]:g}"
    features = f"{first.features.shape[1]:,} features from {low:g} to {high:g}"
    return f"{counts} rows of {features}, and {kinds} in {first.origin}"
