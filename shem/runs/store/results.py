"""The format of results.h5: a tree of dictionaries, numbers, arrays and text. docs/results-file.md lists its paths."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np
import yaml

from shem.errors import ShemError

FORMAT_VERSION = 1
FILE_NAME = "results.h5"
STATUSES = ("running", "finished", "interrupted", "failed")

_PACKAGES = ("shem", "jax", "jaxlib", "diffrax", "optax", "numpy", "h5py", "hydra-core")
_SIGNS_OF_DAMAGE = OSError, KeyError, RuntimeError, ValueError, TypeError, AttributeError, OverflowError, yaml.YAMLError
_LARGEST_DATASET = 4 * 2**30  # bytes, unless the file itself is larger
_DEEPEST_GROUP = 12
_UNSTORABLE = re.compile(r"\A\.?\Z|[/\0\ud800-\udfff]")  # in a name, for HDF5 as for a file system
_TRUE_NAME = "quoted_name"  # the attribute of an item that is stored under another name than its own

Tree = dict[str, Any]  # its values are numbers, arrays, text and further trees


@dataclass(frozen=True)
class Run:
    """A stored run, as `read_run` and `run` return it.

    Attributes:
        folder: The folder that holds its results.h5.
        status: "running", "finished", "interrupted" or "failed". A run that was killed outright says "running".
        paradigm: The paradigm's name, or "python" for a run of `shem.run`.
        versions: Those of the format and of the programs that wrote it, under keys such as "jax_version".
        config: The resolved config, as nested dictionaries.
        tree: The whole file as nested dictionaries: `run.tree["test"]["final"]["loss"]`. docs/results-file.md lists
            its paths.
    """

    folder: Path
    status: str
    paradigm: str
    versions: dict[str, str]
    config: Tree
    tree: Tree

    def get(self, path: str | Sequence[str], default: Any = None) -> Any:
        """Return the number, array, text or dictionary at a path of the tree.

        Args:
            path: Names between slashes, such as "test/final/loss", or a tuple of names. Only a tuple reaches a name
                that has a slash of its own: `("sensitivity", "p/n", "share")`.
            default: What to return where the run has no such path.
        """
        node: Any = self.tree
        for name in path.split("/") if isinstance(path, str) else path:
            if not isinstance(node, dict) or name not in node:
                return default
            node = node[name]
        return node

    @property
    def design(self) -> dict[str, np.ndarray]:
        """The chosen value of each trainable, in its own shape and unit. Until the run finishes, the latest one."""
        if "design" not in self.tree:
            raise ShemError(f"{self.folder} holds no design: its run stopped before it began ({self.status}).")
        return {name: np.asarray(value) for name, value in self.tree["design"].items()}


@cache
def _versions() -> dict[str, str]:
    return {f"{package.replace('-', '_')}_version": metadata.version(package) for package in _PACKAGES}


def encode(status: str, paradigm: str, tree: Tree, programs: Mapping[str, str] | None = None) -> bytes:
    """Return the whole file. It is built in memory, so that a full disk is an ordinary error when it is written.

    `programs` has the versions of outside programs, such as ngspice.
    """
    buffer = io.BytesIO()
    # From version 1.10 on, HDF5 checksums its own structures.
    with h5py.File(buffer, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format_version=FORMAT_VERSION, status=status, paradigm=paradigm, **_versions())
        file.attrs.update({f"{name}_version": version for name, version in (programs or {}).items()})
        _write_group(file, tree)
    return buffer.getvalue()


def storable(name: str) -> str:
    """Return the name under which HDF5 or a folder can hold `name`: itself, with "_" for what they cannot take."""
    return _UNSTORABLE.sub("_", name)


def _write_group(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        link = storable(name)
        while link != name and (link in tree or link in group):
            link += "_"
        if isinstance(value, Mapping):
            _write_group(group.create_group(link, track_order=True), value)
        elif isinstance(value, str):
            group[link] = value.replace("\0", "").encode(errors="backslashreplace").decode()
        else:
            array = np.asarray(value)
            group.create_dataset(link, data=array, fletcher32=array.ndim > 0 and array.size > 0)
        if link != name:
            group[link].attrs[_TRUE_NAME] = quote(name, errors="surrogatepass")


def _read_group(group: h5py.Group, largest: int, depth: int = 0) -> Tree:
    tree: Tree = {}
    for link in group:
        if depth > _DEEPEST_GROUP or not isinstance(group.get(link, getlink=True), h5py.HardLink):
            raise ValueError(f"{link} is a link")
        item = group[link]
        name = unquote(item.attrs[_TRUE_NAME], errors="surrogatepass") if _TRUE_NAME in item.attrs else link
        if isinstance(item, h5py.Group):
            tree[name] = _read_group(item, largest, depth + 1)
        elif item.nbytes > largest or item.external or item.is_virtual:
            raise ValueError(f"{item.name} is too large, or lies in another file")
        else:
            tree[name] = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
    return tree


def _find_file(path: Path) -> Path:
    file_path = path if path.is_file() else path / FILE_NAME
    if file_path.is_file():
        return file_path
    if not path.exists():
        raise ShemError(f"{path} does not exist. Give a run folder, which holds {FILE_NAME}.")
    inner = next(path.glob(f"*/{FILE_NAME}"), None)
    hint = f" It holds runs, such as {inner.parent}: name one of them." if inner else ""
    raise ShemError(f"{path} is no run folder: it has no {FILE_NAME}.{hint}")


def read_run(path: str | Path) -> Run:
    """Read a stored run, also while it is still training or is open in h5py. Does not load JAX.

    Args:
        path: The run's folder, or its results.h5.

    Returns:
        The `Run`, with all of its file in memory.

    Raises:
        ShemError: There is no run, or its file is unreadable, damaged, or of a newer format.

    Example:
        >>> import shem
        >>> system = shem.System({"g": shem.AnalogTrainable(0.5, (0, 2))}, lambda t, x, p, u: p["g"], 0.0, readout=1.0)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: (y - 1) ** 2), shem.Solver("rk4", steps=8))
        >>> _ = shem.run(experiment, "ramp", shem.Training(steps=0), samples=4, quiet=True)
        >>> run = shem.read_run("ramp")
        >>> print(run.status, run.design["g"], round(run.get("test/final/loss"), 6))
        finished 0.5 0.25
    """
    try:
        file_path = _find_file(Path(path))
        # A copy in memory meets none of HDF5's locks and open handles. It is whole, as the file is only ever replaced.
        content = file_path.read_bytes()
    except OSError as error:
        raise ShemError(f"{error.filename or path} cannot be read: {str(error.strerror).lower()}.") from None
    if not content:
        raise ShemError(f"{file_path} is empty: its run is only just beginning, or it is damaged.")
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            attributes = dict(file.attrs)
            version = int(attributes["format_version"])
            largest = max(_LARGEST_DATASET, len(content))
            tree = _read_group(file, largest) if version <= FORMAT_VERSION else {"config": "{}"}
        config = dict(yaml.safe_load(tree["config"]))
        status, paradigm = (str(attributes.get(key, "")) for key in ("status", "paradigm"))
    except _SIGNS_OF_DAMAGE as error:
        reason = " ".join(str(error).split())[:120]
        raise ShemError(f"{file_path} is damaged, or is not one of Shem's results ({reason}).") from None
    if version > FORMAT_VERSION:
        raise ShemError(
            f"{file_path} has format_version {version}, but this Shem reads up to {FORMAT_VERSION}. Upgrade Shem."
        )
    versions = {key: str(value) for key, value in attributes.items() if key.endswith("_version")}
    return Run(file_path.parent, status, paradigm, versions, config, tree)
