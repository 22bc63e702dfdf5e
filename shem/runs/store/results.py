"""The format of results.h5: a tree of dictionaries, numbers, arrays and text. docs/results-file.md lists its paths."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from shem.errors import ShemError

FORMAT_VERSION = 1
FILE_NAME = "results.h5"
STATUSES = ("running", "finished", "interrupted", "failed")

_PACKAGES = ("shem", "jax", "jaxlib", "diffrax", "optax", "numpy", "h5py", "hydra-core")
_LARGEST_DATASET = 4 * 2**30  # bytes
_DEEPEST_GROUP = 12


@dataclass(frozen=True)
class Run:
    """A stored run. `tree` mirrors the file: `run.tree["test"]["final"]["loss"]`."""

    folder: Path
    status: str
    paradigm: str
    versions: dict[str, str]
    config: dict[str, Any]
    tree: dict[str, Any]

    def get(self, path: str, default: Any = None) -> Any:
        """The value at a path such as "test/final/loss"."""
        node: Any = self.tree
        for name in path.split("/"):
            if not isinstance(node, dict) or name not in node:
                return default
            node = node[name]
        return node

    @property
    def design(self) -> dict[str, np.ndarray]:
        if "design" not in self.tree:
            raise ShemError(f"{self.folder} holds no design: its run stopped before it began ({self.status}).")
        return {name: np.asarray(value) for name, value in self.tree["design"].items()}


@cache
def _versions() -> dict[str, str]:
    return {f"{package.replace('-', '_')}_version": metadata.version(package) for package in _PACKAGES}


def encode(status: str, paradigm: str, tree: Mapping[str, Any], programs: Mapping[str, str] | None = None) -> bytes:
    """The whole file. It is built in memory, so that a full disk is an ordinary error when it is written.

    `programs` has the versions of outside programs, such as ngspice.
    """
    buffer = io.BytesIO()
    # From version 1.10 on, HDF5 checksums its own structures.
    with h5py.File(buffer, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format_version=FORMAT_VERSION, status=status, paradigm=paradigm, **_versions())
        file.attrs.update({f"{name}_version": version for name, version in (programs or {}).items()})
        _write_group(file, tree)
    return buffer.getvalue()


def _write_group(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write_group(group.create_group(name, track_order=True), value)
        elif isinstance(value, str):
            group[name] = value.replace("\0", "").encode(errors="backslashreplace").decode()
        else:
            array = np.asarray(value)
            group.create_dataset(name, data=array, fletcher32=array.ndim > 0 and array.size > 0)


def _read_group(group: h5py.Group, depth: int = 0) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name in group:
        if depth > _DEEPEST_GROUP or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            tree[name] = _read_group(item, depth + 1)
        elif item.nbytes > _LARGEST_DATASET or item.external or item.is_virtual:
            raise ValueError(f"{item.name} is too large, or lies in another file")
        else:
            tree[name] = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
    return tree


def read_run(path: str | Path) -> Run:
    """Read a run folder, or its results.h5. No lock is needed, since the file is only ever replaced whole."""
    path = Path(path)
    file_path = path if path.is_file() else path / FILE_NAME
    if not file_path.is_file():
        if not path.exists():
            raise ShemError(f"{path} does not exist. Give a run folder, which holds {FILE_NAME}.")
        inner = next(path.glob(f"*/{FILE_NAME}"), None)
        hint = f" It holds runs, such as {inner.parent}: name one of them." if inner else ""
        raise ShemError(f"{path} is no run folder: it has no {FILE_NAME}.{hint}")
    try:
        with h5py.File(file_path, "r", locking=False) as file:
            attributes = dict(file.attrs)
            version = int(attributes["format_version"])
            tree = _read_group(file) if version <= FORMAT_VERSION else {"config": "{}"}
        config = dict(yaml.safe_load(tree["config"]))
        status, paradigm = (str(attributes.get(key, "")) for key in ("status", "paradigm"))
    except PermissionError:
        raise ShemError(f"{file_path} cannot be read: permission denied.") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, AttributeError, yaml.YAMLError) as error:
        reason = " ".join(str(error).split())[:120]
        raise ShemError(f"{file_path} is damaged, or is not one of Shem's results ({reason}).") from None
    if version > FORMAT_VERSION:
        raise ShemError(
            f"{file_path} has format_version {version}, but this Shem reads up to {FORMAT_VERSION}. Upgrade Shem."
        )
    versions = {key: str(value) for key, value in attributes.items() if key.endswith("_version")}
    return Run(file_path.parent, status, paradigm, versions, config, tree)
