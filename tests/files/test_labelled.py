import gzip
import io
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

from shem.errors import ShemError
from shem.files.datasets.labelled import parse_labelled
from shem.files.datasets.labelled_arrays import labelled_bytes
from shem.files.matrix import parse_matrix

X = np.array([[0.5, 2], [1.25, -3], [7, 4]])
Y = np.array([1, 0, 1])


def read(data, label=None):
    return parse_labelled({"all": (data.encode() if isinstance(data, str) else data, "f")}, label)


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.astype("u1").tobytes()


FORMS = {
    "bare": ("last", "0.5,2,1\n1.25,-3,0\n7,4,1"),
    "gzipped": ("first", gzip.compress(b"1 0.5 2\n0 1.25 -3\n1 7 4\n")),
    "header": (None, "a,Class,b\n0.5,1,2\n1.25,0,-3\n7,1,4\n"),
    "german excel": ("kind", "Run 3;;\n;;\na;b;kind\n0,5;2;b, wet\n1,250;-3;a\n7;4;b, wet\n;;\n"),
    "margin": ("last", ",a,b,c\n,0.5,2,1\n,1.25,-3,0\n,7,4,1\n"),
    "pandas": ("last", ",0,1,2\n8,0.5,2,1\n3,1.25,-3,0\n5,7,4,1\n"),
    "pandas without index": ("last", "0,1,2\n0.5,2,1\n1.25,-3,0\n7,4,1\n"),
    "numbered features": ("last", "0,1,target\n0.5,2,1\n1.25,-3,0\n7,4,1\n"),
    "kaggle": ("last", "Id,a,b,Species\n1,0.5,2,Iris virginica\n2,1.25,-3,Iris setosa\n3,7,4,Iris virginica\n"),
    "r": ("y", '"a" "b" "y"\n"1" 0.5 2 TRUE\n"2" 1.25 -3 FALSE\n"3" 7 4 TRUE\n'),
    "savetxt": ("c", saved(np.savetxt, np.c_[X, Y], header="a b c")),
    "signs for labels": ("first", "*,0.5,2\n#,1.25,-3\n*,7,4\n"),
    "settings and units": (None, "By,Ann,Lab\na,b,y\nmV,V,-\n0.5,2,1\n1.25,-3,0\n7,4,1\n"),
    "two spellings": ("last", "0.5,2,\u00e9\n1.25,-3,a\n7,4,e\u0301\n"),
    "text first": ("first", "T,0.5,2\nA,1.25,-3\nT,7,4\n"),
    "npy": ("last", saved(np.save, np.c_[X, Y])),
    "unnamed": (None, saved(np.savez, X, Y)),
    "text array": (None, saved(np.savez, X=X, y=np.array(["b", "a", "b"]))),
    "one-hot": (None, saved(np.savez, inputs=X, targets=np.eye(2)[Y])),
    "scikit-learn": (None, saved(np.savez, data=X, images=X[:, None], target=Y, target_names=np.arange(2))),
    "matlab columns": (None, saved(scipy.io.savemat, {"fea": X.T, "gnd": Y})),
}


@pytest.mark.parametrize(("label", "data"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_rows(label, data):
    rows = read(data, label).splits["all"]
    assert (rows.features.tolist(), rows.labels.tolist()) == (X.tolist(), Y.tolist())


def test_files_share_their_classes_and_the_order_of_their_columns():
    data = parse_labelled({"train": (b"a,b,y\n1,2,dog\n3,4,ant", "f"), "test": (b"y,b,a\ndog,6,5\ncat,8,7", "g")})
    assert data.classes == ("ant", "cat", "dog")
    assert [rows.labels.tolist() for rows in data.splits.values()] == [[2, 0], [2, 1]]
    assert data.splits["test"].features.tolist() == [[5, 6], [7, 8]]
    assert "2 train and 2 test rows of 2 features from 1 to 8, and 3 classes" in data.description


def test_real_valued_labels_and_classes_that_look_like_numbers():
    assert read("0.1,0.25\n2,4.7k", "last").splits["all"].labels.tolist() == [0.25, 4700]
    assert read("0.1,0.25\n2,4.7k", "last").splits["all"].features.tolist() == [[0.1], [2]]
    assert read("1,1A\n2,1F\n3,1A\n4,1F", "last").classes == ("1A", "1F")


def test_splits_in_one_file():
    data = read(saved(np.savez, x_train=X, y_train=Y, x_test=X[:1], y_test=Y[:1], valX=X[1:], valY=Y[1:]))
    assert {key: len(rows.labels) for key, rows in data.splits.items()} == {"train": 3, "validation": 2, "test": 1}


def test_folders_by_class(tmp_path):
    for name, grey in {"train/dog/1.png": 10, "train/cat/1.png": 200, "test/dog/1.png": 255}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        Image.new("L", (2, 1), grey).save(tmp_path / name)
    data = read(labelled_bytes(tmp_path))
    assert data.classes == ("cat", "dog")
    assert data.splits["train"].features.tolist() == [[200, 200], [10, 10]]
    assert data.splits["test"].labels.tolist() == [1]


def test_idx_files(tmp_path):
    images = np.arange(12).reshape(3, 2, 2)
    for split in ("train", "t10k"):
        (tmp_path / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(images)))
        (tmp_path / f"{split}-labels-idx1-ubyte").write_bytes(idx(Y))
    assert list(read(labelled_bytes(tmp_path)).splits) == ["train", "test"]
    rows = read(labelled_bytes(tmp_path / "train-images-idx3-ubyte.gz")).splits["all"]
    assert (rows.features.tolist(), rows.labels.tolist()) == (images.reshape(3, 4).tolist(), Y.tolist())


@pytest.mark.skipif("SHEM_DATA_DIR" not in os.environ, reason="SHEM_DATA_DIR is unset")
@pytest.mark.parametrize("name", ["digits.csv.gz", pytest.param("mnist_5k.csv.gz", marks=pytest.mark.long)])
def test_real_tables(name):
    path = Path(os.environ["SHEM_DATA_DIR"], name)
    rows = read(labelled_bytes(path), "last").splits["all"]
    np.testing.assert_array_equal(np.c_[rows.features, rows.labels], np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize(
    ("data", "label", "message"),
    [
        ("", "last", "no table"),
        ("1,2\n3,4", None, "Set `label`"),
        ("a,kind\n1,2", "knid", "Did you mean 'kind'"),
        ("NaN,2,0\n3,4,1", "last", "line 1, column 1"),
        ("1,2,0\n3,,1", "last", "line 2, column 2"),
        ("1,2,0\n3,4,?\n5,6,1", "last", "line 2, column 3: the label is missing"),
        ("1,2,0\n3,4,1\n5,6", "last", "line 3: the row has 2 values for 3"),
        ("a,2\nb,4\nTotal,6", "first", "sums up"),
        ("1,0\n2,1\n3,l\n4,0", "last", "line 3, column 2"),
        ("1e999,0\n2,1", "last", "finite"),
        ("a,2,0\nb,4,1", "last", "features must be numbers"),
        (gzip.compress(b"1,2\n" * 9)[:-9], "last", "cut short"),
        (saved(np.savez, x=X, y=np.arange(5)), None, "one label for each row"),
        (saved(np.savez, x=X * np.nan, y=Y), None, "NaN"),
    ],
)
def test_bad_data(data, label, message):
    with pytest.raises(ShemError, match=message):
        read(data, label)


@pytest.mark.parametrize(
    ("data", "values"),
    [
        (b"0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        (b",0,1\n0,1k,2\n1,3,4\n", [[1000, 2], [3, 4]]),
        (b";a;b\na;0;0,5\nb;0,5;0\n", [[0, 0.5], [0.5, 0]]),
        (b"R (ohm)\n1\n2.5\n", [1, 2.5]),
        (b"R\n1,5\n2\n", [1.5, 2]),
        (b"1 2 3", [[1, 2, 3]]),
        (saved(np.savetxt, X), X.tolist()),
        (saved(np.save, X[None]), [X.tolist()]),
        (saved(np.savez, J=Y), Y.tolist()),
        (saved(scipy.io.savemat, {"J": Y}), Y.tolist()),
    ],
)
def test_matrices(data, values):
    assert parse_matrix(data, "f").values.tolist() == values


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"1,2\n3,4\n5", "line 3"), (saved(np.savez, X, Y), "several"), (saved(np.save, X * 1j), "real numbers")],
)
def test_bad_matrices(data, message):
    with pytest.raises(ShemError, match=message):
        parse_matrix(data, "f")
