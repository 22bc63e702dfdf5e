"""Drawing that the paradigms' pictures share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from shem.prefixes import si_ticks

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

TITLES = {"initial": "start", "final": "final"}

Pictures = Mapping[str, "Figure"]  # by the names of their files


def panels(rows: int, columns: int, width: float, height: float, shared: bool = False) -> tuple["Figure", np.ndarray]:
    """Return a figure, and a 2-D array of its axes, each of this size in inches. Matplotlib loads only now.

    With `shared`, the axes of a row have the same scales.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * width + 0.4, rows * height + 0.4), layout="constrained")
    share: Literal["row", "none"] = "row" if shared else "none"
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=share, sharey=share)


def label_with_prefixes(axis: "Axis") -> None:
    """Make an axis's ticks read 0.5n and 1n, with no factor or offset in the corner."""
    from matplotlib.ticker import Formatter

    class Prefixed(Formatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return si_ticks([float(x)])[0]

        def format_ticks(self, values: Sequence[float]) -> list[str]:
            return si_ticks([float(value) for value in values])

    axis.set_major_formatter(Prefixed())


def image_grid(
    rows: Mapping[str, Sequence[np.ndarray] | np.ndarray], low: float, high: float, titles: Sequence[str] = ()
) -> "Figure":
    """Draw labelled rows of images, in which `high` is black."""
    first = next(iter(rows.values()))
    aspect = np.clip(first[0].shape[0] / first[0].shape[1], 0.5, 2)
    figure, axes = panels(len(rows), len(first), 1.15, 1.15 * aspect)
    for row, (label, images) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(label)
        for axis, image in zip(row, images, strict=True):
            axis.imshow(image, cmap="gray_r", vmin=low, vmax=high, interpolation="nearest")
            axis.set(xticks=[], yticks=[])
    for axis, title in zip(axes[0], titles, strict=False):
        axis.set_title(title, fontsize="medium")
    return figure
