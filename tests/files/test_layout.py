"""Two-dimensional arrays and tables of images."""

import numpy as np
import pytest
import scipy.io

from shem import notices
from shem.errors import ShemError
from shem.files.datasets.images import read_images
from shem.files.stored import StoredInputs
from shem.paradigms.cnn import data
from shem.paradigms.cnn.options import Options

IMAGES = np.pad(data.shapes(7, 7)[:30], ((0, 0), (1, 0), (1, 0)), constant_values=-1)
IMAGES[:, -1, -1] = -1
ROWS, LABELS = (IMAGES.reshape(30, 64) + 1) * 8, np.arange(30) % 10
PIXELS = ",".join(f"p{index}" for index in range(64))


def csv(path, array, header=""):
    np.savetxt(path, array, "%g", ",", header=header, comments="")


@pytest.mark.parametrize(
    ("name", "save", "layout"),
    [
        ("a.npy", lambda path: np.save(path, ROWS), "rows"),
        ("a.npy", lambda path: np.save(path, ROWS.T), "columns"),
        ("a.npz", lambda path: np.savez(path, data=ROWS.T, labels=np.eye(10)[LABELS]), "auto"),
        ("a.npz", lambda path: np.savez(path, data=ROWS, images=(IMAGES + 1) * 8, target=LABELS), "auto"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"test": IMAGES.T.reshape(64, 30)}), "auto"),
        ("a.csv.gz", lambda path: csv(path, np.c_[ROWS, LABELS]), "auto"),
        ("a.csv", lambda path: csv(path, np.c_[LABELS, ROWS]), "auto"),
        ("a.csv", lambda path: csv(path, np.c_[LABELS * 0, ROWS], f"label,{PIXELS}"), "auto"),
        ("a.csv", lambda path: csv(path, ROWS, PIXELS), "rows"),
    ],
)
def test_flattened_images(tmp_path, name, save, layout):
    save(tmp_path / name)
    (images,) = read_images(tmp_path / name, layout).values()
    np.testing.assert_array_equal(images, IMAGES)


def test_the_splits_show_which_axis_has_the_pixels(tmp_path):
    np.savez(tmp_path / "a.npz", train=ROWS[:16].T, test=ROWS[:9].T)
    np.testing.assert_array_equal(read_images(tmp_path / "a.npz")["test"], IMAGES[:9])


@pytest.mark.parametrize("array", [ROWS, ROWS.T, ROWS[:5], np.tile(ROWS[:, :60], (30, 1))])
def test_a_bare_data_set_is_not_taken_for_one_image(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ShemError, match=r"paradigm\.layout"):
        read_images(tmp_path / "a.npy")
    assert read_images(tmp_path / "a.npy", "image")["all"].shape == (1, *array.shape)


@pytest.mark.parametrize("size", [(48, 64), (100, 30), (10, 16), (64, 64)])
def test_one_image_stays_one(tmp_path, size):
    rows, columns = np.meshgrid(np.linspace(0, 1, size[0]), np.linspace(-0.5, 0.5, size[1]), indexing="ij")
    for image in (np.sign(0.1 - (rows - 0.4) ** 2 - columns**2), np.sign(rows + columns / 2 - 0.6)):
        np.save(tmp_path / "a.npy", image)
        np.testing.assert_array_equal(read_images(tmp_path / "a.npy")["all"], [image])


def test_the_study_passes_its_keys_and_says_what_it_read(tmp_path):
    class Listener(notices.Listener):
        def note(self, message):
            notes.append(message)

    notes, path = [], tmp_path / "a.npy"
    np.save(path, IMAGES[:, :5].reshape(30, 40))
    with notices.heard_by(Listener()):
        found = data.load(Options(data=str(path), layout="rows", height=5, width=8), StoredInputs())
    np.testing.assert_array_equal(found["all"], IMAGES[:, :5])
    assert notes == [f"Read {path}: 30 images of 5 × 8 pixels."]
    with pytest.raises(ShemError, match=r"paradigm\.height"):
        Options(data=str(path), layout="rows").check(StoredInputs())
