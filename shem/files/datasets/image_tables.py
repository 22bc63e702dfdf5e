"""Images in a text table: one image, or one in each row, perhaps with a label, as MNIST's CSV has them."""

import numpy as np

from shem.errors import ShemError
from shem.files.datasets.layout import Evidence, is_square
from shem.files.datasets.splits import names_labels
from shem.files.tables.plain import PlainTable, parse_plain_table


def pixels_in_table(data: bytes, name: str, layout: str, size: tuple[int, int] | None) -> tuple[np.ndarray, Evidence]:
    """Return the table without its labels, and what they show of its layout."""
    table = parse_plain_table(data, name, numbered_header=True)
    columns, rows = list(table.headers), len(table.grid.lines)
    ends = dict.fromkeys((columns[0], columns[-1]))
    labels = [index for index in ends if names_labels(table.headers[index]) or not table.grid.has_numbers(index)]
    has_one_more = is_square(len(columns) - 1) or (size is not None and size[0] * size[1] == len(columns) - 1)
    has_image_in_each_row = layout == "rows" or (layout == "auto" and len(columns) > 64 and rows != len(columns))
    if not labels and has_one_more and has_image_in_each_row:
        labels = [_label_column(table, name)]
    pixels = [index for index in columns if index not in labels]
    if not pixels:
        raise ShemError(f"{name} holds no images. Give each row of the table the pixels of one image.")
    return table.numbers(pixels), Evidence(label_counts=frozenset([rows] if labels else []))


def _label_column(table: PlainTable, name: str) -> int:
    """Return the first column or the last. The other is a corner of the images, and nearly always background."""

    def commonest_share(column: int) -> float:
        return float(np.unique(table.grid.values[:, column], return_counts=True)[1].max() / len(table.grid.lines))

    label, corner = sorted((min(table.headers), max(table.headers)), key=commonest_share)
    if commonest_share(corner) >= 0.9 and commonest_share(label) <= commonest_share(corner) - 0.2:
        return label
    raise ShemError(
        f"{name} seems to have an image and a label in each row, but does not show whether the label is first or last. "
        "Add a header that names its column `label`. If the table is one image, set paradigm.layout=image."
    )
