"""A fixed array, such as a circuit's couplings, from a table or an array file."""

from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError
from shem.files.arrays import check_finite, is_array_file, is_matlab, parse_arrays
from shem.files.tables.plain import parse_plain_table
from shem.files.text import unpack


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray  # float64, finite
    description: str


def parse_matrix(data: bytes, name: str) -> Matrix:
    """Read one array. A table of one column is a vector, and so is a MATLAB array of one row or column."""
    data = unpack(data, name)
    if is_array_file(data, name):
        values, left_out = _only_array(data, name), ""
    else:
        table = parse_plain_table(data, name)
        values, left_out = table.numbers(list(table.headers)), table.left_out
        values = values[:, 0] if values.shape[1] == 1 else values
    extent = f"{' × '.join(map(str, values.shape)) or 1} values from {values.min():.4g} to {values.max():.4g}"
    return Matrix(values, f"Read {name}: {extent}{left_out}.")


def _only_array(data: bytes, name: str) -> np.ndarray:
    arrays = {key: array for key, array in parse_arrays(data, name).items() if array.size}
    if len(arrays) != 1:
        found = f"several arrays: {', '.join(list(arrays)[:10])}" if arrays else "no array of real numbers"
        raise ShemError(f"{name} holds {found}. Save one array of real numbers with numpy.save.")
    values = next(iter(arrays.values())).astype(np.float64)
    check_finite(values, name, "Replace it with a number.")
    return values.ravel() if is_matlab(data) and values.ndim == 2 and 1 in values.shape else values
