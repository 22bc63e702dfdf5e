"""The report in a terminal. No cell is cut short, and no text is read as markup."""

import dataclasses
import io
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.segment import Segments
from rich.table import Table as RichTable
from rich.text import Text

from shem.report import setting_tables
from shem.report.design import design_table
from shem.report.robustness import curve_tables, ranking_tables
from shem.report.setting import Setting, by_family, heading
from shem.report.spreadsheet import printable
from shem.report.summary import LEGEND, shown_keys, tables
from shem.report.table import GAP, Table

_MOST_NAMES, _MOST_SOURCES, _MOST_DATASHEETS = 30, 8, 6
_ROOM_TO_FOLD = 60  # in fewer characters, a line for each cell reads better than folded ones
_STYLES = {"pass": "green", "fail": "bold red"}


def standard_console() -> Console:
    """Return a console on standard output, which spells out any character that its encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    return Console(force_jupyter=False)


def show_report(found: Sequence[Setting], console: Console) -> None:
    """Print one setting in full, or several side by side after the datasheets of a few."""
    if len(found) == 1 and found[0].finished:
        show_setting(found[0], console)
        for warning in found[0].warnings:
            _say(console, f"The run warned: {warning}", "yellow")
        if len(found[0].runs) > 1:
            _say(console, f"{found[0].jobs}. The design, curves and rankings are of {found[0].first.folder}.", "dim")
            _say(console, LEGEND, "dim")
        return
    with_specs = [(each, family) for family in by_family(found) for each in family if each.names("test/final/specs")]
    for each, family in with_specs if len(with_specs) <= _MOST_DATASHEETS else ():
        keys = "".join(f" {key}={text}" for key, text in shown_keys(each, family).items())
        _say(console, f"{each.number}. {heading([each])}{keys}", "bold underline")
        show([dataclasses.replace(setting_tables.spec_table(each), note="")], console)
    show(tables(found), console)
    if len(with_specs) > _MOST_DATASHEETS:
        _say(console, "For a datasheet, name one run's folder, or write the page with -o report.html.", "dim")
    if found:
        _say(console, LEGEND, "dim")


def show_setting(setting: Setting, console: Console, trainables: Sequence[str] | None = None) -> None:
    """Print one setting's verdict, design and tables."""
    _say(console, heading([setting]), "bold underline")
    if verdict := setting_tables.verdict(setting):
        console.print(_text(verdict), soft_wrap=not console.is_terminal)
    console.print()
    parts = [design_table(setting.first, trainables, _MOST_NAMES), setting_tables.spec_table(setting)]
    parts += [setting_tables.corner_table(setting), setting_tables.result_table(setting)]
    if setting.values("test/final/spec"):
        parts.append(setting_tables.quantile_table(setting, least=0.5))
    show([*parts, *curve_tables(setting), *ranking_tables(setting, _MOST_SOURCES)], console)


def show(tables: Iterable[Table], console: Console) -> None:
    """Print tables, each split to fit a terminal. In a file or a pipe, each row stays on one line."""
    for table in (table for table in tables if table.rows):
        parts = _fitted(table, console.width) if console.is_terminal else [table]
        for number, part in enumerate(parts):
            if not number or part.title != parts[number - 1].title:
                _say(console, part.title, "bold")
            lay_out = _stacked if console.is_terminal and part.width > console.width else _grid
            lay_out(part, console)
            if table.note and part is parts[-1]:
                _say(console, table.note, "dim")
            console.print()


def _say(console: Console, text: str, style: str) -> None:
    console.print(Text(printable(text), style), soft_wrap=not console.is_terminal)


def _text(cell: str) -> Text:
    return Text(cell, _STYLES.get(getattr(cell, "style", ""), ""))


def _fitted(table: Table, room: int) -> list[Table]:
    """Split a table to fit: by its groups, then without its spare columns, then a few columns at a time."""
    lean = table.only(column for column, name in enumerate(table.header) if name not in table.spare)
    for parts in ([table], table.by_group()):
        if all(part.width <= room for part in parts):
            return parts
    return [piece for part in lean.by_group() for piece in _narrowed(part, room)]


def _narrowed(table: Table, room: int) -> list[Table]:
    """Split a table by columns. Its cells are folded only if that saves a piece, since it doubles the rows."""
    forms = [table, table.folded()] if room >= _ROOM_TO_FOLD else [table]
    choices = [pieces for each in forms if (pieces := _in_pieces(each, room))]
    return min(choices, key=len, default=[table])


def _in_pieces(table: Table, room: int) -> list[Table]:
    """Return pieces that each repeat the leading columns, or none if some column does not fit beside those."""
    widths, lead = table.widths, range(table.lead)
    left = room + GAP - sum(widths[: table.lead])
    if max(widths[table.lead :], default=0) > left:
        return []
    pieces: list[list[int]] = [[]]
    for column in range(table.lead, len(widths)):
        if sum(widths[each] for each in pieces[-1]) + widths[column] > left:
            pieces.append([])
        pieces[-1].append(column)
    return [table.only([*lead, *piece]) for piece in pieces]


def _grid(table: Table, console: Console) -> None:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, GAP - 1, 0, 0))
    for name in table.headings:
        grid.add_column(Text(name), no_wrap=True)
    for row in table.rows:
        grid.add_row(*map(_text, row))
    console.print(Segments(console.render(grid, console.options.update_width(table.width + GAP))), crop=False)


def _stacked(table: Table, console: Console) -> None:
    """Print a line for each cell, for when not even one column fits beside the first."""
    for first, *cells in table.rows:
        console.print(Text(f"{table.header[0]} {first}".strip()), soft_wrap=True)
        for name, cell in zip(table.header[1:], cells, strict=True):
            if cell:
                console.print(Text.assemble(f"  {name}:", "\n" if "\n" in cell else " ", _text(cell)), soft_wrap=True)
