"""Array expressions mean what they do in NumPy and SciPy, and mistakes in them are answered before JAX loads."""

import contextlib
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

from shem import ShemError
from shem.circuit.entry import Entry
from shem.circuit.export.elements import Elements
from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.jax_values import number
from shem.circuit.expressions.tree import ARRAY_FUNCTIONS
from shem.circuit.scope import ANY, INPUT, STATE, Scope

RANDOM = np.random.default_rng(0)
A, x, y, T, K = (RANDOM.normal(size=shape) for shape in ((3, 4), 4, 3, (2, 3, 4), (3, 3, 3, 4)))
VALUES = {"A": A, "x": x, "y": y, "T": T, "K": K, "k": np.float64(2)}
PADDED = np.pad(A, 1)
CASES = {
    "A @ x + y": A @ x + y,
    "y @ A": y @ A,
    "x @ x": x @ x,
    "T @ x": T @ x,
    "y @ T": y @ T,
    "T @ A.T": T @ A.T,
    "eye(3) @ A - (y[:, None] > x)": A - (y[:, None] > x),
    "A[-1, 1:3] * x[::-2]": A[-1, 1:3] * x[::-2],
    "T[..., None, 0]": T[..., None, 0],
    "T[[0, 1], :, [3, 2]]": T[[0, 1], :, [3, 2]],
    "A[k, k - 3] + x[[k, 0]]": A[2, -1] + x[[2, 0]],
    "x[[[0, 1], [1, len(y)]]]": x[[[0, 1], [1, 3]]],
    "sum(T, axis=[0, -1]) + mean(A, 1) + mean(T)": T.sum((0, 2)) + A.mean(1) + T.mean(),
    "max(A) + min(A, axis=0) + max(x, 0)": A.max() + A.min(0) + np.maximum(x, 0),
    "argmax(A) + argmin(A, axis=1)": A.argmax() + A.argmin(1),
    "softmax(A, 0) + softmax(1000 * x)": special.softmax(A, 0) + special.softmax(1000 * x),
    "cross_entropy(1000 * x, k)": -special.log_softmax(1000 * x)[2],
    "roll(A, 1) + roll(A, -1, axis=0)": np.roll(A, 1) + np.roll(A, -1, 0),
    "shift(x, 1) + shift(x, -2) + shift(x, 9)": np.array([x[2], x[0] + x[3], x[1], x[2]]),
    "diff(pad(A, 2, 0, axis=0), axis=0)": np.diff(np.pad(A, [(2, 0), (0, 0)]), axis=0),
    "concatenate(1, x, y)": np.concatenate([[1], x, y]),
    "concatenate(A, y[:, None], axis=1)": np.column_stack([A, y]),
    "reshape(A, 2, -1) * range(1, 7)": A.reshape(2, -1) * np.arange(1, 7),
    "transpose(T, 1, 2, 0)": T.transpose(1, 2, 0),
    "[x[0], sum(x > 0), mod(-7, 3) + mod(x[1], 0.3)]": np.array([x[0], (x > 0).sum(), 2 + x[1] % 0.3]),
    "convolve(y, x)": np.convolve(x, y, "same"),
    "convolve(A[:, :3], A)": signal.convolve2d(A, A[:, :3], "same"),
    "convolve(K, A)": sum(K[i, j] * PADDED[2 - i : 5 - i, 2 - j : 6 - j] for i, j in np.ndindex(3, 3)),
}


def checked(text, constant=False):
    scope = Scope(Entry({}, "net.yaml"), None)
    for name, value in VALUES.items():
        scope.kinds[name] = INPUT if constant else STATE
        scope.define_constant(name, np.asarray(value)) if constant else scope.define(name, value.shape)
    return scope.term(Entry(text, "net.yaml", "loss"), ANY)


@pytest.mark.parametrize("text", CASES)
def test_numpy_constants_and_written_out_elements_agree(text):
    term, expected = checked(text), CASES[text]
    assert term.shape == np.shape(expected)
    np.testing.assert_allclose(numpy_values.value(term.expression, VALUES), expected, atol=1e-12)
    np.testing.assert_allclose(checked(text, constant=True).constant, expected, atol=1e-12)
    elements = Elements({name: value.shape for name, value in VALUES.items()}, VALUES)
    scalars = {word: each for k, v in VALUES.items() for word, each in zip(elements.names(k).flat, v.flat, strict=True)}
    written = [numpy_values.value(each.expression, scalars) for each in elements.elements(term.expression).flat]
    np.testing.assert_allclose(written, np.ravel(expected), atol=1e-12)


def test_jax_agrees_and_a_position_that_does_not_exist_is_no_number():
    outside = ["x[k + 2]", "x[k - 7]", "x[k / 4]", "cross_entropy(x, 2 * k)"]
    found = jax.jit(lambda values: [number(checked(text).expression, values) for text in (*CASES, *outside)])(VALUES)
    for text, value in zip(CASES, found, strict=False):
        np.testing.assert_allclose(value, CASES[text], atol=1e-12, err_msg=text)
    assert np.isnan(found[len(CASES) :]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 * (A @ x - x)", r"in '2 \* \(A @ x - x\)', 'A @ x' has the shape \(3,\) and '-x' has the shape \(4,\)"),
        ("A @ y", r"'A' has the shape \(3, 4\) and 'y' has the shape \(3,\)"),
        ("x[4]", "from 0 to 3"),
        ("x[1.5]", "whole number"),
        ("x[0, 0]", "too many indices"),
        ("x[x > 0]", "cannot index"),
        ("x[k:]", "must be a constant, but 'k' is a state"),
        ("x[3:1]", r"shape \(0,\)"),
        ("A[[0, 1], [0, 1, 2]]", "do not fit"),
        ("max(k)", r"needs an array.*highest\(x\)"),
        ("sum(A, 2)", "axis '2'"),
        ("shift(A, 1)", "needs an axis"),
        ("sin(A, axis=0)", "takes no axis"),
        ("reshape(A, 5, -1)", "cannot be reshaped"),
        ("convolve(x, x)", "odd size"),
        ("cross_entropy(y, 3)", "from 0 to 2"),
        ("eye(1e9)", "4,000,000 elements"),
        ("range(3000)[:, None] * range(3000)", "4,000,000 elements"),
        ("[x, y]", "same shape"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(ShemError, match=f"net.yaml: loss: .*{message}"):
        checked(text)


ATOMS = st.sampled_from([*VALUES, "0", "1", "-1", "2", "[0, 1]", "axis=0", "axis=-1", "None", ":", "1:", "::2", "..."])
FORMS = [
    *(f"{name}({{}})" for name in (*ARRAY_FUNCTIONS, "max", "min")),
    "T[{}]",
    "A[{}]",
    "[{}]",
    "A @ ({})",
    "x + ({})",
]


@settings(max_examples=1000)
@given(
    st.recursive(
        ATOMS,
        lambda inner: st.builds(
            str.format, st.sampled_from(FORMS), st.lists(inner, min_size=1, max_size=3).map(", ".join)
        ),
        max_leaves=5,
    )
)
def test_whatever_is_accepted_has_the_shape_that_was_foretold(text):
    with contextlib.suppress(ShemError), np.errstate(all="ignore"):
        term = checked(text)
        assert np.shape(numpy_values.value(term.expression, VALUES)) == term.shape


FILE = """
readout: {from: 0, to: 1, count: 3}
parameters:
  n: 3
  G: {shape: [n, n + 1], init: {normal: [0, 1]}, bounds: [-2, 2], mismatch: 0.1}
inputs:
  u: {shape: [len(G.T)], uniform: [0, 1]}
  pick: {choice: [0, 2]}
states:
  v: {shape: [n], drift: G @ u - v}
loss: v[pick]
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("v: {shape: [n], drift: G @ u - v}", "v: {drift: G @ u}", r"is one number. Give it shape: \[3\]"),
        ("v[pick]", "v**2", r"loss needs one number for a sample, but 'v \*\* 2' has the shape \(3,\)"),
        ("[0, 2]", "[1, 3]", "'pick' can be 3.*pick - 1"),
        ("n: 3", "n: {value: 3, mismatch: 0.1}", "must be a constant, but 'n' differs between chips"),
        ("n: 3", "n: 2.5", "whole number"),
        ("n: 3", "n: 1e5", "4,000,000 elements"),
        ("n: 3", "n: len(G)", "cycle"),
        ("{normal: [0, 1]}", "[1, 2]", r"G.init: .*shape \(2,\), but 'G' has the shape \(3, 4\)"),
        ("{normal: [0, 1]}", "[[1], [1, 2]]", "same shape"),
        ("{normal: [0, 1]}", "{file: absent.csv}", "does not exist"),
        ("count: 3", "count: 1", "readout.count must be from 2"),
    ],
)
def test_mistakes_in_a_file(read, old, new, message):
    assert old in FILE
    with pytest.raises(ShemError, match=f"net.yaml.*{message}"):
        read(FILE.replace(old, new))


def test_shapes_are_checked_before_jax_loads(tmp_path):
    (tmp_path / "net.yaml").write_text(FILE.replace("G @ u", "G @ v"))
    program = (
        "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules)); import shem.cli.train as t; t.main()"
    )
    words = [sys.executable, "-c", program, "paradigm=circuit", "paradigm.file=net.yaml"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "False\n")
    assert "(3, 4)" in done.stderr


def test_a_files_own_names_win_over_keywords(read):
    circuit = read(
        "readout: 1\nparameters: {None: 1, sum: [1, 2], axis: 0}\nstates: {v: {}}\nloss: sum[None] + sum(sum, axis)"
    )
    assert numpy_values.value(circuit.goals.loss, {}) == 5


def test_arrays_from_files_and_fixed_random_ones(read, tmp_path):
    np.savetxt(tmp_path / "J.csv", A, delimiter=",")
    np.savetxt(tmp_path / "row.csv", [x], delimiter=",")
    text = """
    readout: 1
    parameters:
      J: {file: J.csv, mismatch: 0.1}
      b: {shape: [4], init: {file: row.csv}, bounds: [-9, 9]}
      W: {shape: [99, 99], value: {normal: [1, 2]}}
    states: {v: {}}
    loss: v
    """
    first, second = read(text).parameters, read(text).parameters
    np.testing.assert_array_equal(first["J"].value.array, A)
    np.testing.assert_array_equal(first["b"].init, x)
    np.testing.assert_array_equal(first["W"].value.array, second["W"].value.array)
    assert (first["W"].value.array.mean(), first["W"].value.array.std()) == pytest.approx((1, 2), abs=0.06)


def test_many_scalars_are_told_of_arrays(read):
    def notes(count):
        return read(f"readout: 1\nloss: v0\nstates: {{{', '.join(f'v{i}: {{drift: 1}}' for i in range(count))}}}").notes

    assert not notes(32)
    assert "Arrays would be much faster" in notes(33)[0]


@pytest.mark.parametrize("page", ["circuit-file.md", "networks.md"])
def test_the_manuals_circuits_are_accepted(read, examples, page):
    blocks = re.findall(r"```yaml\n(.*?)```", (examples.parent / "docs" / page).read_text(), re.S)
    assert [bool(read(block).states) for block in blocks].count(True) >= 2
