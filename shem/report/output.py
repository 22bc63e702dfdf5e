"""Write a report or an export, but never over a run's results."""

from pathlib import Path

import h5py

from shem.errors import ShemError
from shem.runs.store.folder import write_whole
from shem.runs.store.results import FILE_NAME


def save(path: Path, text: str) -> None:
    """Write `text` to the path of the option -o, whole or not at all."""
    target = path.resolve()
    if target.is_dir():
        raise ShemError(f"-o {path} is a folder. Name a file.")
    if FILE_NAME in (path.name.lower(), target.name.lower()) or (target.is_file() and h5py.is_hdf5(target)):
        raise ShemError(f"-o {path} would take the place of a run's results. Choose another name.")
    if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
        path.write_bytes(text.encode())
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    write_whole(target, text.encode())
