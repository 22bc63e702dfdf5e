"""A value in a circuit file together with its place, so that every error names the file and the key."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from shem.errors import ShemError, check_choice, suggest
from shem.files.numbers import parse_number
from shem.files.text import shorten


@dataclass(frozen=True)
class Entry:
    """A value as YAML gave it, with the name of its file and its dotted key."""

    value: object
    file: str
    key: str = ""

    @property
    def where(self) -> str:
        return f"{self.file}: {self.key}" if self.key else self.file

    def error(self, problem: str) -> ShemError:
        return ShemError(f"{self.where} {problem}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this place before the message of an error that does not know it."""
        try:
            yield
        except ShemError as error:
            raise ShemError(f"{self.where}: {error}") from None

    def fields(self, allowed: Iterable[str] | None = None, required: Iterable[str] = ()) -> dict[str, "Entry"]:
        """Return the entries of a mapping. If only some keys are `allowed`, an empty one counts as absent."""
        mapping = {} if self.value is None else self.value
        if not isinstance(mapping, dict):
            raise self.error(f"must hold keys and values, as in {{key: value}}, but it is {shorten(mapping)}.")
        known = None if allowed is None else list(allowed)
        if known is not None and (unknown := [key for key in mapping if key not in known]):
            raise self.error(f"has the unknown key {shorten(unknown[0])}. {suggest(unknown[0], known)}")
        for key in required:
            if mapping.get(key) is None:
                raise self.error(f"needs the key '{key}'.")
        return {
            key: Entry(value, self.file, f"{self.key}.{key}".lstrip("."))
            for key, value in mapping.items()
            if value is not None or known is None
        }

    def items(self, count: int | None = None) -> list["Entry"]:
        """Return the entries of a list; a single value is a list of one."""
        values = self.value if isinstance(self.value, list) else [self.value]
        if not values or count not in (None, len(values)):
            raise self.error(f"must be a list of {count or 'one or more'} values, but it has {len(values)}.")
        return [Entry(value, self.file, self.key) for value in values]

    def number(self) -> float:
        return parse_number(self.value, self.where)

    def word(self, *choices: str) -> str:
        """Return a name, which must be one of the `choices` if there are any."""
        if choices:
            check_choice(self.where, self.value, choices)
        if not isinstance(self.value, str):
            raise self.error(f"must be a name, but it is {shorten(self.value)}.")
        return self.value
