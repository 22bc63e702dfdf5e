"""The options of the CNN study."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shem.errors import check_choice, check_range
from shem.files.datasets.download import caltech_path
from shem.files.datasets.images import read_images
from shem.files.datasets.layout import LAYOUTS
from shem.files.stored import StoredInputs
from shem.paradigms.options import MAX_STATES, FlawLevels, path_or

READOUT = 1.5


@dataclass(frozen=True)
class Options(FlawLevels):
    amplitude: float = 0.1
    data: str = path_or("shapes", "caltech", default="shapes")
    symmetric: bool = True
    invert: bool = True
    height: int = 16
    width: int = 16
    layout: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("paradigm.layout", self.layout, LAYOUTS)
        check_range("paradigm.height", self.height, 1)
        check_range("paradigm.width", self.width, 1)
        check_range("paradigm.height × paradigm.width", self.height * self.width, 1, MAX_STATES)

    def check(self, sources: StoredInputs) -> None:
        if self.data not in ("shapes", "caltech"):
            self.images(sources)

    def images(self, sources: StoredInputs) -> dict[str, np.ndarray]:
        """Return the images that `data` names, by split."""
        if "images" not in sources.parsed:
            path = caltech_path() if self.data == "caltech" else Path(self.data)
            sources.parsed["images"] = read_images(path, self.layout, (self.height, self.width))
        return sources.parsed["images"]
