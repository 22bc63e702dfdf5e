"""The numeric arrays in a NumPy or MATLAB file, by name. Nothing is unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from shem.errors import ShemError
from shem.files.datasets.idx import is_idx, parse_idx
from shem.files.datasets.pictures import check_pixels
from shem.files.limits import MAX_FILE_BYTES
from shem.files.text import check_size, read_bytes, unpack

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_NUMPY, _ZIP, _HDF5 = b"\x93NUMPY", b"PK\x03\x04", b"\x89HDF"


def is_matlab(data: bytes) -> bool:
    return not data.startswith((_NUMPY, _ZIP)) and not is_idx(data)


def is_array_file(data: bytes, name: str) -> bool:
    signed = data.startswith((_NUMPY, _ZIP, _HDF5, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or is_idx(data)
    return signed or name.lower().endswith(ARRAY_SUFFIXES)


def check_finite(array: np.ndarray, where: str, remedy: str) -> None:
    if array.dtype.kind == "f" and len(bad := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        raise ShemError(f"{where} holds NaN or an infinite value at {bad[0].tolist()}. {remedy}")


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    return parse_arrays(unpack(read_bytes(path), str(path)), str(path))


def parse_arrays(data: bytes, name: str, *, text: bool = False) -> dict[str, np.ndarray]:
    """Return a file's arrays by name. Its content tells the format. `text` keeps NumPy's arrays of text too."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if data.startswith(_NUMPY):
                arrays = {"array": np.load(io.BytesIO(data), allow_pickle=False)}
            elif data.startswith(_ZIP):
                arrays = _npz(data, name)
            elif is_idx(data):
                arrays = {"array": parse_idx(data, name)}
            elif _HDF5 in (data[:4], data[512:516]):
                arrays = _mat_v73(data, name)
            else:
                arrays = _mat_v5(data, name)
    except ShemError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        pickled = "allow_pickle" in str(error)
        cause = "holds Python objects, which are never unpickled" if pickled else "is damaged or of another format"
        raise ShemError(f"{name} {cause}. Save arrays of numbers with numpy.save or numpy.savez.") from None
    kinds = "biufUS" if text else "biuf"
    kept = {key: array for key, array in arrays.items() if isinstance(array, np.ndarray) and array.dtype.kind in kinds}
    return {
        key: np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
        for key, array in kept.items()
    }


def _npz(data: bytes, name: str) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise ShemError(f"{name} is a workbook or a document. Save the sheet as CSV.")
        check_size(sum(member.file_size for member in archive.infolist()), MAX_FILE_BYTES, f"{name}, unpacked,")
    arrays, refusal = {}, None
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        for key in file:
            try:
                arrays[key] = file[key]
            except ValueError as error:
                # Pickled labels or notes beside the images are skipped.
                if "allow_pickle" not in str(error):
                    raise
                refusal = error
    if refusal and not arrays:
        raise refusal
    return arrays


def _mat_v5(data: bytes, name: str) -> dict[str, np.ndarray]:
    import scipy.io

    listed = zip(scipy.io.whosmat(io.BytesIO(data)), _are_real(data), strict=True)
    shapes = {key: shape for (key, shape, _), real in listed if real}
    check_pixels(sum(math.prod(shape) for shape in shapes.values()), name)
    return scipy.io.loadmat(io.BytesIO(data), variable_names=list(shapes))


def _are_real(data: bytes) -> Iterator[bool]:
    """Whether each variable is a real array. A damaged type code raises here, because it would crash SciPy's reader."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    start = 128
    while start < len(data):
        kind, size = tag.unpack_from(data, start)
        head = data[start : start + 4096]
        if kind == 15:  # compressed
            head = zlib.decompressobj().decompress(head[8:], 4096)
        flags = tag.unpack_from(head, 16)[0]
        real = 6 <= flags & 0xFF <= 15 and not flags & 0x800
        if real:
            offset = 24
            for _ in ("shape", "name"):
                kind, length = tag.unpack_from(head, offset)
                offset += 8 if kind >> 16 else 8 + math.ceil(length / 8) * 8
            if tag.unpack_from(head, offset)[0] & 0xFFFF not in (1, 2, 3, 4, 5, 6, 7, 9, 12, 13):
                raise ValueError("unknown type code")
        yield real
        start += 8 + size


def _mat_v73(data: bytes, name: str) -> dict[str, np.ndarray]:
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        datasets = {}
        for key in file:
            # Links and external storage would read other files.
            if not isinstance(file.get(key, getlink=True), h5py.HardLink):
                continue
            item = file[key]
            is_own_dataset = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            with suppress(TypeError):  # a type that NumPy lacks
                if is_own_dataset and item.dtype.kind in "biuf":
                    datasets[key] = item
        check_pixels(sum(item.size for item in datasets.values()), name)
        # MATLAB stores its axes in reverse order.
        return {
            key: item[()].T for key, item in datasets.items() if item.attrs.get("MATLAB_class") not in (b"char", "char")
        }
