"""Whatever a file holds, a parser gives a valid result or a ShemError."""

import io
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from shem.errors import ShemError
from shem.files.datasets.images import read_images
from shem.files.datasets.labelled import parse_labelled
from shem.files.datasets.patterns import parse_patterns
from shem.files.design import parse_design
from shem.files.matrix import parse_matrix
from shem.files.structured import parse_yaml
from shem.files.waveforms.reader import parse_waveform

CASES = [path.read_bytes()[:1000] for path in sorted(Path(__file__).with_name("cases").glob("*.*[vtwnm]"))]
FUZZ = settings(derandomize=True, deadline=None, database=None, max_examples=150)
PIECES = [*"\n\r\t ,;:.-+#\"'[]{}()&*!?|\\01eMµ²\0", "1e308", "9" * 30, "<<: ", "*a", "\\ud800", "(ns)", "---\n", ""]


def damaged(*samples):
    """One of the samples, with a few pieces put in or over it."""

    def edit(data, edits):
        for place, length, piece in edits:
            place %= len(data) + 1
            data = data[:place] + piece + data[place + length :]
        return data

    pieces = st.sampled_from([piece.encode() for piece in PIECES]) | st.binary(max_size=2)
    edits = st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 3), pieces), min_size=1, max_size=4)
    return st.builds(edit, st.sampled_from(samples), edits)


@FUZZ
@given(damaged(b'a: &a {b: [1, 2n], c: "x"}\nd:\n  - *a\n  - <<: *a\n'))
def test_yaml(data):
    with suppress(ShemError):
        assert isinstance(parse_yaml(data, "f"), dict | list | str | int | float | None)


@FUZZ
@given(damaged(b'{"A": [[1, 2], [3, -.5]], "z": "1k"}', b'{"z": [1.5]}'))
def test_design(data):
    with suppress(ShemError):
        assert all(np.isfinite(value).all() for value in parse_design(data, "f").values())


@FUZZ
@given(
    damaged(
        b't;"V(a)"\nns;kV\n0;0,5\n1;2\n',
        b"X,CH1,Start,Increment\nSequence,Volt,0,1e-9\n0,1\n1,2\n",
        b" time a (mV) time b\n 0 1 0 2\n 1 1 1 2\n",
        b"Record Length,2,,0,1\n,,,1,2\n",
        *CASES,
    )
)
def test_waveform(data):
    with suppress(ShemError):
        waveform = parse_waveform(data, "f")
        assert waveform.times[0] >= 0 and (np.diff(waveform.times) > 0).all() and waveform.columns
        assert all(key.isidentifier() and v.shape == waveform.times.shape for key, v in waveform.columns.items())


@FUZZ
@given(damaged(b"1 0\n0 1\n\n11\n00\n", b"Title\n1;-1\n", b"2 2 2\n*.\n.*\n\n**\n.."))
def test_patterns(data):
    with suppress(ShemError), warnings.catch_warnings(action="ignore"):
        patterns = parse_patterns(data, "f")
        assert patterns.ndim == 3 and patterns.max() <= 1


@FUZZ
@given(damaged(b",a,b,y\n0,1,2,cat\n1,3,4.5,dog\n", b"1;2,5;0\n3;4;1\n", b"1 2\n3 4"), st.sampled_from(["last", "y"]))
def test_tables(data, label):
    with suppress(ShemError):
        assert np.isfinite(parse_matrix(data, "f").values).all()
    with suppress(ShemError):
        rows = parse_labelled({"all": (data, "f")}, label).splits["all"]
        assert np.isfinite(np.c_[rows.features, rows.labels]).all()


def saved(suffix):
    file, array = io.BytesIO(), np.eye(4, dtype=np.uint8)
    if suffix in ("npy", "npz"):
        {"npy": np.save, "npz": np.savez}[suffix](file, array)
    elif suffix == "csv":
        np.savetxt(file, array, "%d", ",")
    elif suffix == "idx":
        file.write(bytes([0, 0, 8, 3, 0, 0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 4]) + array.tobytes())
    elif suffix == "mat":
        scipy.io.savemat(file, {"X": array})
    else:
        Image.fromarray(array).save(file, suffix)
    return file.getvalue()


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "png", "bmp", "csv", "idx"])
@settings(FUZZ, max_examples=30)
@given(st.data())
def test_images(tmp_path_factory, suffix, data):
    path = tmp_path_factory.getbasetemp() / f"damaged.{suffix}"
    path.write_bytes(data.draw(damaged(saved(suffix))))
    with suppress(ShemError):
        images = read_images(path)["all"]
        assert images.ndim == 3 and np.abs(images).max() <= 1
