"""A table of text, which the terminal and the page each lay out in their own way."""

import dataclasses
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from shem.report.spreadsheet import printable
from shem.report.wording import NOTHING

GAP = 2  # characters between columns
_LONGEST_LINE = 26  # of a folded cell


class Styled(str):
    """Text that is shown as "pass", as "fail", as a "block" of aligned lines, or plainly. It may have several lines."""

    style: str

    def __new__(cls, text: str, style: str) -> "Styled":
        made = super().__new__(cls, "\n".join(map(printable, text.split("\n"))))
        made.style = style
        return made


def _folded(cell: str) -> str:
    style = getattr(cell, "style", "")
    if style == "block":
        return cell
    parts = cell.replace(" (", "\n(").split("\n")
    return Styled("\n".join(line for part in parts for line in textwrap.wrap(part, _LONGEST_LINE)), style)


@dataclass(frozen=True)
class Table:
    """A table of text. The first `lead` columns say what a row is about, and are repeated where it is split.

    `groups` names a heading above each column, or none. The `spare` columns may be left out of a narrow terminal.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    lead: int = 1
    groups: Sequence[str] = ()
    spare: Sequence[str] = ()

    def __post_init__(self) -> None:
        def clean(cells: Sequence[str]) -> list[str]:
            return [cell if isinstance(cell, Styled) else printable(cell) for cell in cells]

        object.__setattr__(self, "title", printable(self.title))
        object.__setattr__(self, "header", clean(self.header))
        object.__setattr__(self, "rows", [clean(row) for row in self.rows])

    @classmethod
    def of(cls, title: str, rows: Sequence[Mapping[tuple[str, str], str]]) -> "Table":
        """Build a table from each row's cells by their kind and heading, without the columns that are empty.

        The kind keeps a user's name apart from a heading of ours, and the columns of one kind stay together.
        """
        filled = [key for key in dict.fromkeys(key for row in rows for key in row) if any(r.get(key) for r in rows)]
        kinds = list(dict.fromkeys(kind for row in rows for kind, _ in row))
        keys = sorted(filled, key=lambda key: kinds.index(key[0]))
        cells = [[row.get(key) or NOTHING for key in keys] for row in rows]
        return cls(title, [heading for _, heading in keys], cells)

    @property
    def headings(self) -> list[str]:
        """The header, with each group's name on a line above its first column."""
        if not self.groups:
            return list(self.header)
        firsts = [group if group not in self.groups[:column] else "" for column, group in enumerate(self.groups)]
        return [f"{first}\n{name}" for first, name in zip(firsts, self.header, strict=True)]

    @property
    def widths(self) -> list[int]:
        """The width of each column in characters, with its gap."""
        columns = zip(self.headings, *self.rows, strict=True)
        return [max(cell_len(line) for cell in column for line in cell.split("\n")) + GAP for column in columns]

    @property
    def width(self) -> int:
        return sum(self.widths) - GAP

    def folded(self) -> "Table":
        """Return it narrower: what is in brackets has a line of its own, and long names take several."""
        rows = [list(map(_folded, row)) for row in self.rows]
        return dataclasses.replace(self, header=list(map(_folded, self.header)), rows=rows)

    def only(self, columns: Iterable[int]) -> "Table":
        """Return it with only these columns."""
        kept = list(columns)
        return dataclasses.replace(
            self,
            header=[self.header[column] for column in kept],
            rows=[[row[column] for column in kept] for row in self.rows],
            groups=[self.groups[column] for column in kept] if self.groups else (),
        )

    def by_group(self) -> list["Table"]:
        """Return a table for each group, the last first: the final design before the start."""
        parts = []
        for group in reversed(dict.fromkeys(filter(None, self.groups))):
            part = self.only(column for column, name in enumerate(self.groups) if name in ("", group))
            parts.append(dataclasses.replace(part, title=f"{self.title}: {group}", groups=()))
        return parts or [self]
