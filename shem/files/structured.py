"""YAML and JSON as plain dicts, lists and scalars, with none of YAML 1.1's surprises."""

import json
import re
from contextlib import suppress
from typing import Any

import yaml

from shem.errors import ShemError
from shem.files.limits import MAX_NESTING, MAX_YAML_BYTES, MAX_YAML_NODES
from shem.files.numbers import is_plain, looks_like_number
from shem.files.text import check_size, decode, shorten

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_COMMA_REMEDY = "Write decimals with a point, and put a space after every comma between items."


def parse_yaml(data: bytes, name: str) -> object:
    check_size(len(data), MAX_YAML_BYTES, name)
    text = decode(data, name)
    _check_indentation(text, name)
    _check_commas(text, name)
    try:
        return _Builder(text, name).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        context = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
        raise ShemError(
            f"{name}, line {line}: not valid YAML: {error.problem}{context}. Check the indentation and the brackets, "
            "and quote text that holds ': ', starts with a symbol, or has a [ or a comma inside { }."
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise ShemError(f"{name} holds a character that YAML forbids. Save it as plain text in UTF-8.") from None


def parse_json(data: bytes, name: str) -> object:
    """Read JSON, also as typed by hand: -.5, 1k, single or curly quotes, comments and trailing commas."""
    text = decode(data, name)
    _check_commas(text, name)
    line, problem = 1, "it is empty"
    try:
        value = json.loads(text, object_pairs_hook=_unique)
        if _is_shallow(value):
            return value
    except json.JSONDecodeError as error:
        line, problem = error.lineno, error.msg.lower()
    except (ValueError, RecursionError):
        pass
    # YAML's flow style is a lenient JSON, and its parser knows the line of a duplicate key or of deep nesting.
    lenient = re.sub(r"(?m)(?:^|(?<=[\s,]))(?://|#).*", "", re.sub("[“”„]", '"', text))
    if lenient.lstrip().startswith(("{", "[")):
        with suppress(yaml.YAMLError, UnicodeError):
            return _Builder(lenient, name).document()
    raise ShemError(f"{name}, line {line}: not valid JSON: {problem}. Check the commas, quotes and brackets.")


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("duplicate key")
    return mapping


def _is_shallow(value: object, depth: int = 0) -> bool:
    if not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return depth < MAX_NESTING and all(_is_shallow(item, depth + 1) for item in items)


def _check_indentation(text: str, name: str) -> None:
    """Refuse tabs beside lines that start with spaces. Tabs alone nest the same at any width."""
    tab = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tab and re.search(r"(?m)^ [ \t]*[^\s#]", text):
        line = text.count("\n", 0, tab.start()) + 1
        raise ShemError(f"{name}, line {line}: the indentation mixes tabs and spaces. Indent with spaces only.")


def _check_commas(text: str, name: str) -> None:
    """Refuse a list such as [0,5, 1,5], which a parser would read as four numbers."""
    text = re.sub(r"(?m)(?:^|(?<=\s))#.*", "", text)
    for match in re.finditer(r"\[([^\[\]]*)\]", text):
        if not re.search(r"\d,\d", match[1]):
            continue
        groups = re.split(r",\s+|;\s*", match[1].strip())
        pairs = [group for group in groups if re.search(r"\d,\d", group) and looks_like_number(group.strip())]
        spaced = len(groups) > 1 and pairs and all(group.count(",") <= 1 for group in groups)
        if spaced or re.search(r"(?<![\w.,])0,0\d", match[1]):
            line = text.count("\n", 0, match.start()) + 1
            raise ShemError(f"{name}, line {line}: {shorten(match[0])} seems to hold decimal commas. {_COMMA_REMEDY}")


def _scalar(text: str) -> object:
    if is_plain(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _WORDS.get(text.lower(), text)


class _Builder:
    """Builds values from the parser's events, so that limits apply before any work and no tag is ever constructed."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.events = yaml.parse(text.replace("\t", "  "), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self.anchors: dict[str, list[Any]] = {}
        self.nodes = 0

    def error(self, event: Any, message: str) -> ShemError:
        return ShemError(f"{self.name}, line {event.start_mark.line + 1}: {message}")

    def document(self) -> object:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                before = self.nodes
                node = self.record(event, 0)
                self.nodes = before  # building counts them again, with aliases expanded
                value = self.build(node, 0)
                if found is not None and value is not None:
                    raise self.error(event, "a second document starts here. Remove the '---' above it.")
                found = found if value is None else value
        return found

    def record(self, event: Any, depth: int) -> list[Any]:
        """A node as its event followed by its children; an alias shares the node that it names."""
        self.check(event, depth)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"*{event.anchor} names no finished anchor. Define &{event.anchor} above it.")
            return self.anchors[event.anchor]
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map)", event.tag):
            raise self.error(event, f"the tag {shorten(event.tag)} is not supported. Write a plain value.")
        node = [event]
        if isinstance(event, yaml.CollectionStartEvent):
            while not isinstance(child := next(self.events), yaml.CollectionEndEvent):
                node.append(self.record(child, depth + 1))
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def check(self, event: Any, depth: int) -> None:
        self.nodes += 1
        if depth > MAX_NESTING:
            raise self.error(event, f"the nesting is deeper than the limit of {MAX_NESTING} levels. Flatten it.")
        if self.nodes > MAX_YAML_NODES:
            raise self.error(event, f"with aliases expanded, the file passes the limit of {MAX_YAML_NODES:,} values.")

    def build(self, node: list[Any], depth: int) -> object:
        event, *children = node
        self.check(event, depth)
        if isinstance(event, yaml.ScalarEvent):
            return event.value if event.style or str(event.tag).endswith(":str") else _scalar(event.value)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self.build(child, depth + 1) for child in children]
        mapping: dict[str, object] = {}
        for (key, *_), child in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, yaml.ScalarEvent):
                raise self.error(key, "a key must be a plain name, not a list or a mapping.")
            value = self.build(child, depth + 1)
            if event.flow_style and value is None and not child[0].value:
                remedy = "Write decimals with a point, and quote an expression that holds a comma."
                raise self.error(key, f"{shorten(key.value)} has no value; a comma inside {{ }} ends an item. {remedy}")
            if key.value in mapping:
                raise self.error(key, f"the key {shorten(key.value)} appears twice. Remove or rename one.")
            mapping[key.value] = value
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.error(event, "'<<' merges mappings only. Give it an alias of a mapping.")
            mapping = defaults | mapping
        return mapping
