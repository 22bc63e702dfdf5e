import numpy as np
import pytest
from PIL import Image

from shem.errors import ShemError
from shem.files.datasets.patterns import parse_patterns, read_patterns
from shem.notices import ShemWarning

PATTERNS = [[[1, 0, 0], [1, 1, 0]], [[0, 0, 1], [1, 1, 1]]]


@pytest.mark.parametrize(
    "text",
    [
        "1 0 0\n1 1 0\n\n0 0 1\n1 1 1\n",
        "\nMy patterns\n\n100\n110\n \n\n001\n111",
        "# a\n1,0,0\n1,1,0\n,,\n0,0,1 # note\n1,1,1\n,,\n",
        "Digit 0\n1\t-1\t-1\n+1\t1\t−1\nDigit 1\n-1-11\n111",
        "A\n+--\n++-\nB\n--+\n+++",
        "1,0;0,0;0,0\n1,00;1;0\n;;\n0;0;1\n1;1;1",
        "1.0e+00 0.0e+00 0.0e+00\n1. 1. 0.\n\n[[0, 0, 1],\n [1, 1, 1]]",
        "1,0,0\n1,1,0\n-----\n0,0,1\n1,1,1",
        "#-----\n100\n110\n#-----\n001\n111",
        "2 x 3\n100\n110\n001\n111",
        "# two of them\n#..\n##.\n\n..#\n###",
        "0\n* . .\n* * .\n1\n. . *\n* * *",
        "X\nXOO\nXXO\nY\nOOX\nXXX",
        "3 2 2\n█--\n██-\n--█\n███",
    ],
)
def test_text(text):
    patterns = parse_patterns(text.encode(), "f")
    assert (patterns.tolist(), patterns.dtype) == (PATTERNS, np.uint8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n", "line 1: there are no patterns"),
        ("10\n101", "line 2: the row has 3"),
        ("10\n10\n\n01", "line 4: this pattern has 1 rows"),
        ("10\n12", "line 2.*no row of pixels"),
        ("1O\n10", "line 1.*no row of pixels"),
        ("1 0\n1 x", "line 2.*no row of pixels"),
        ("1 NaN 0\n1 1 0", "line 1.*no row of pixels"),
        ("1 0.5", "no row of pixels"),
        ("1 0\n1 -1", "line 2.*both 0 and -1"),
        ("1,,1", "empty"),
        ("*..*\n*.+*\n.**.", "line 2.*no row of pixels"),
        ("5 5\n*.\n.*", "line 1 gives the sizes"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ShemError, match=message):
        parse_patterns(text.encode(), "f")


def test_arrays_and_pictures(tmp_path):
    np.save(tmp_path / "a.npy", np.array(PATTERNS) * 2 - 1)
    for index, pattern in enumerate(np.array(PATTERNS)):
        Image.fromarray(pattern == 0).save(tmp_path / f"{index}.png")
    assert read_patterns(tmp_path / "a.npy").tolist() == read_patterns(tmp_path).tolist() == PATTERNS


def test_a_pattern_in_each_row():
    text = b"111101111\n010010010\n100010001"
    with pytest.warns(ShemWarning, match="layout=rows"):
        parse_patterns(text, "f")
    assert parse_patterns(text, "f", "rows")[2].tolist() == np.eye(3).tolist()
