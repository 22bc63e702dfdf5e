"""Small imitations of the layouts that real tools write, each with its right reading in cases/expected.json."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from shem.errors import ShemError
from shem.files.datasets.images import read_images
from shem.files.datasets.patterns import read_patterns
from shem.files.waveforms.reader import parse_waveform
from shem.notices import ShemWarning

FOLDER = Path(__file__).with_name("cases")
RIGHT = {name: case["right"] for name, case in json.loads((FOLDER / "expected.json").read_text()).items()}


def cases(key):
    return [name for name, right in RIGHT.items() if key in right]


@pytest.mark.parametrize("name", cases("times"))
def test_waveforms(name):
    waveform = parse_waveform((FOLDER / name).read_bytes(), name)
    assert waveform.times.tolist() == RIGHT[name]["times"] and not waveform.doubts
    assert list(waveform.columns) == list(RIGHT[name]["columns"])
    np.testing.assert_allclose(list(waveform.columns.values()), list(RIGHT[name]["columns"].values()), rtol=1e-15)


@pytest.mark.parametrize("name", cases("refused"))
def test_sweeps_are_refused(name):
    with pytest.raises(ShemError, match=".*".join(map(re.escape, RIGHT[name]["refused"]))):
        parse_waveform((FOLDER / name).read_bytes(), "f")


@pytest.mark.parametrize("name", cases("shapes"))
def test_images(name):
    images = read_images(FOLDER / name)
    assert {split: list(stack.shape) for split, stack in images.items()} == RIGHT[name]["shapes"]
    for split, right in np.load(FOLDER / RIGHT[name]["values"]).items():
        # Nothing in that file shows which way round its images are.
        turned = name == "images-in-columns.mat"
        np.testing.assert_allclose(images[split], right.transpose(0, 2, 1) if turned else right, atol=1e-6)


@pytest.mark.parametrize("name", cases("patterns"))
def test_patterns(name):
    assert read_patterns(FOLDER / name).tolist() == RIGHT[name]["patterns"]


@pytest.mark.parametrize("name", cases("warned"))
def test_stacked_patterns(name):
    with pytest.warns(ShemWarning, match=RIGHT[name]["warned"]):
        assert read_patterns(FOLDER / name).shape == (1, 20, 5)
    assert read_patterns(FOLDER / name, "image").shape == (1, 20, 5)


def test_no_case_is_left_out():
    assert sum(len(cases(key)) for key in ("times", "refused", "shapes", "patterns", "warned")) == len(RIGHT)
