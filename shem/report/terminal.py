"""The report's tables in a terminal. Nothing is cut short, and no text is read as markup."""

from collections.abc import Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.segment import Segments
from rich.table import Table as RichTable
from rich.text import Text

from shem.report.summary import LEGEND, Table


def show(tables: Sequence[Table], console: Console) -> None:
    for table in tables:
        console.print(Text(table.title, "bold"), soft_wrap=True)
        width = sum(max(map(cell_len, column)) + 3 for column in zip(table.header, *table.rows, strict=True))
        if width > console.width and console.is_terminal:
            for row in table.rows:
                lines = (f"  {name}: {cell}" for name, cell in zip(table.header, row, strict=True))
                console.print(Text("\n".join(lines) + "\n"), soft_wrap=True)
            continue
        grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name in table.header:
            grid.add_column(Text(name))
        for row in table.rows:
            grid.add_row(*map(Text, row))
        console.print(Segments(console.render(grid, console.options.update_width(width))), crop=False)
        console.print()
    if tables:
        console.print(Text(LEGEND, "dim"))
