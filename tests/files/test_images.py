import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

from shem.errors import ShemError
from shem.files.datasets.images import read_images

INK = np.zeros((16, 24), bool)
INK[:8, :16] = True
STACK = np.stack([INK, ~INK, INK[::-1]])


def signs(mask):
    return np.where(mask, 1, -1)


def paper(mask, dark=0, light=255, dtype=np.uint8):
    return Image.fromarray(np.where(mask, dark, light).astype(dtype))


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            file[key] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64")


PICTURES = {mode + ".png": paper(INK).convert(mode) for mode in ("1", "L", "P", "RGB", "RGBA", "LA")} | {
    "deep.png": paper(INK, 257, 65535, np.uint16),
    "black on clear.png": Image.merge("LA", [paper(INK, 0, 0), paper(~INK)]),
    "white on clear.png": Image.merge("LA", [paper(INK, 255), paper(~INK)]),
    "é.JPG": paper(INK).convert("CMYK"),
    "a.BMP": paper(INK),
}


@pytest.mark.parametrize("name", PICTURES)
def test_pictures(tmp_path, name):
    PICTURES[name].save(tmp_path / name)
    images = read_images(tmp_path / name)["all"]
    assert images.dtype == np.float32
    np.testing.assert_allclose(images, [signs(INK)], atol=0.02)


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    paper(np.rot90(INK)).save(tmp_path / "a.jpg", exif=exif)
    np.testing.assert_allclose(read_images(tmp_path / "a.jpg")["all"], [signs(INK)], atol=0.02)


def test_folder_with_splits_stray_files_and_mixed_sizes(tmp_path):
    masks = {"Train/10.png": ~INK, "Train/2.PNG": INK, "val/a/1.png": INK.repeat(2, 0).repeat(2, 1)}
    for name, mask in (masks | {"test/1.png": np.ones((4, 4), bool)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        paper(mask).save(tmp_path / name)
    for name in (".DS_Store", "Train/._2.png", "Train/Thumbs.db"):
        (tmp_path / name).write_bytes(b"x")
    images = read_images(tmp_path)
    np.testing.assert_array_equal(images["train"], signs(STACK[:2]))
    np.testing.assert_array_equal(images["validation"], [signs(INK)])
    np.testing.assert_array_equal(images["test"], [np.pad(np.ones((16, 16)), ((0, 0), (4, 4)), constant_values=-1)])
    (tmp_path / "test/2.png").write_bytes(b"x")
    with pytest.raises(ShemError, match=r"2\.png cannot be read"):
        read_images(tmp_path)


WRITERS = {
    "a.npy": np.save,
    "colour.npy": lambda path, array: np.save(path, np.stack([array] * 3, -1)),
    "channel.npy": lambda path, array: np.save(path, array[:, None]),
    "a.npz": lambda path, array: np.savez(path, pictures=array, labels=np.eye(3), notes=np.array([{}])),
    "v5.MAT": lambda path, array: scipy.io.savemat(path, {"X": array, "note": "text"}),
    "v73.mat": lambda path, array: save_v73(path, images=np.moveaxis(array, 0, -1) * 1),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("array", [STACK, STACK * 1.0, STACK * np.uint8(255), STACK * np.uint16(4095), signs(STACK)])
def test_arrays(tmp_path, name, array):
    WRITERS[name](tmp_path / name, array)
    images = read_images(tmp_path / name)["all"]
    assert images.dtype == np.float32
    np.testing.assert_array_equal(images, signs(STACK))


def test_the_range_is_judged_for_the_whole_file(tmp_path):
    np.savez(tmp_path / "a.npz", x_train=STACK * 255, x_test=STACK * 1, y_train=np.arange(3))
    assert read_images(tmp_path / "a.npz")["test"].max() == pytest.approx(2 / 255 - 1)


@pytest.mark.parametrize("save", [lambda path, **arrays: scipy.io.savemat(path, arrays), save_v73])
@pytest.mark.parametrize(("key", "split"), [("val_data", "validation"), ("X", "all")])
def test_caltech_layout(tmp_path, save, key, split):
    masks = STACK[:, :, 4:20]
    save(tmp_path / "a.mat", **{key: np.array([~mask.ravel("F") for mask in masks], np.uint8)})
    np.testing.assert_array_equal(read_images(tmp_path / "a.mat")[split], signs(masks))


def test_a_damaged_type_code_in_a_mat_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": np.eye(4)})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    assert data[176] == 9  # double
    data[176] = 14
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(ShemError, match="damaged"):
        read_images(tmp_path / "a.mat")


@pytest.mark.skipif("SHEM_DATA_DIR" not in os.environ, reason="SHEM_DATA_DIR is unset")
def test_real_caltech_data():
    images = read_images(Path(os.environ["SHEM_DATA_DIR"], "caltech101_silhouettes_16_split1.mat"))
    assert {key: len(value) for key, value in images.items()} == {"train": 4082, "validation": 2257, "test": 2302}
    mean = images["train"].mean(0)
    assert mean[8, 8] > 0.5 > -0.5 > mean[0, 0]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "never unpickled"),
        (np.full((2, 4, 4), np.nan), "NaN"),
        (np.zeros((0, 4, 4)), "no images"),
        (np.zeros((5, 256)), "ambiguous"),
        (np.zeros((2,) * 5), "shape"),
    ],
)
def test_bad_arrays(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ShemError, match=message):
        read_images(tmp_path / "a.npy")
