"""What the names in a data set say: which split a folder or an array belongs to, and which array holds labels."""

import re

SPLITS = {"train": "train|training|trn", "validation": "val|valid|validation", "test": "test|testing|tst"}
_LABELS = re.compile(r"(?i)label|target|class|^gnd|^y(_|$|train|test|val)|_y$|(train|test|val|valid)y$")


def split_of(name: str) -> str:
    """Return the key of SPLITS that a name stands for, or "all"."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name.replace("t10k", "test"))
    for split, ways in SPLITS.items():
        if any(re.fullmatch(f"(?i)[xy]?(?:{ways})(?:[xy]|set|data|images|labels|d|datad)?", word) for word in words):
            return split
    return "all"


def names_labels(key: str) -> bool:
    return _LABELS.search(key) is not None
