import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shem.errors import ShemError
from shem.files.limits import MAX_FILE_BYTES
from shem.files.numbers import parse_number
from shem.files.text import decode, read_bytes

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman", "cp850"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(encoding, newline):
    text = "C: 10µF\n\ntime (µs)\n"
    assert decode(text.replace("\n", newline).encode(encoding), "f") == text


@pytest.mark.parametrize("encoding", ["cp932", "gbk"])
def test_east_asian_micro(encoding):
    assert parse_number(decode("10μ".encode(encoding), "f"), "C") == 1e-5


def test_a_stray_byte_does_not_spoil_utf_8():
    assert decode("10µ # ".encode() + b"\xe9", "f").startswith("10µ #")


def test_binary_is_refused():
    with pytest.raises(ShemError, match=r"a\.xlsx is not a text file"):
        decode(b"PK\x03\x04\x14\x00\x06\x00", "a.xlsx")


def test_unreadable_paths(tmp_path):
    (tmp_path / "données 1.csv").write_bytes(b"1")
    os.mkfifo(tmp_path / "pipe")
    with (tmp_path / "big").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert read_bytes(tmp_path / "données 1.csv") == b"1"
    causes = {"donnees 1.csv": "Did you mean 'données 1.csv'", ".": "folder", "pipe": "regular", "big": "too large"}
    for name, cause in (causes | {"no/a": "Check the folder", "x" * 300: "cannot be read"}).items():
        with pytest.raises(ShemError, match=cause):
            read_bytes(tmp_path / name)


NUMBERS = {"1e-9": 1e-9, "-.5": -0.5, "1n": 1e-9, "2.2MEG": 2.2e6, "10µ": 1e-5, "10μ": 1e-5, "−3K": -3e3, "3F": 3e-15}
NUMBERS |= {"4.7 nF": 4.7e-9, "1,5": 1.5, "0,250": 0.25, "1,500e3": 1500, "1m": 1e-3, "010": 10, "1.": 1, 7: 7}
NUMBERS |= {"1f": 1e-15, "10fF": 1e-14, "2.5p": 2.5e-12, "1e3k": 1e6, "1e3fF": 1e-12, "1e-3mV": 1e-6, "0.5F": 5e-16}


@pytest.mark.parametrize(("text", "value"), NUMBERS.items())
def test_numbers(text, value):
    assert parse_number(text, "x") == value


@pytest.mark.parametrize(
    "value", ["1M", "1MHz", "1,500", "4,700k", "1e-12F", "1E-9 f", "1 F", "0.001F", "2e-6m", "3e2K"]
)
def test_ambiguous_numbers(value):
    with pytest.raises(ShemError, match=r"key.*ambiguous"):
        parse_number(value, "key")


@pytest.mark.parametrize("value", [True, None, [1], "nan", "inf", "1e999", 10**400, "", "1 2", "1_0", "1.2,3", "4k7"])
def test_other_values_are_refused(value):
    with pytest.raises(ShemError, match="key must be"):
        parse_number(value, "key")


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_survives(value):
    assert parse_number(repr(value), "x") == value


def test_a_null_in_a_name(tmp_path):
    with pytest.raises(ShemError, match="single quotes"):
        read_bytes(tmp_path / "runs\0.csv")
