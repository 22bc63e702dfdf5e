import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shem.errors import ShemError
from shem.files.design import parse_design
from shem.files.structured import parse_json, parse_yaml

BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(14))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("on: [on, off, no, y, true, False, ~]", {"on": ["on", "off", "no", "y", True, False, None]}),
        ("1: [010, 1:30, 2024-01-02, 1e-9, -.5, 1k, '2']", {"1": [10, "1:30", "2024-01-02", 1e-9, -0.5, "1k", "2"]}),
        ("a:\n\tb:\t1\n\tc:\n\t\td: 2", {"a": {"b": 1, "c": {"d": 2}}}),
        ("a: [1,2,4] # [0,5, 1,5]\nb: [0,1]\nc: 0,5", {"a": [1, 2, 4], "b": [0, 1], "c": "0,5"}),
        ("a: [[1,2], [3,4]]\nb: [1,2,3,\n  4,5]", {"a": [[1, 2], [3, 4]], "b": [1, 2, 3, 4, 5]}),
        ("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
        ("---\na: 1\n---\n", {"a": 1}),
        ("# nothing", None),
    ],
)
def test_yaml(text, value):
    assert parse_yaml(text.encode(), "f") == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2: the key 'a' appears twice"),
        ("a:\n  b: 1\n\tc: 2", "line 3.*tabs"),
        ("\na: [0,5, 1,5]", "line 2.*decimal commas"),
        ("a: [0,5; 1]", "decimal commas"),
        ("a: [0,05]", "decimal commas"),
        ("a: {init: 0,5}", "decimals with a point"),
        ("a: {drift: max(u, v)}", "quote an expression"),
        ("a: !!python/name:len", "tag"),
        ("a: &a [*a]", "anchor"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: 1\nb: c: d", "line 2: not valid YAML"),
        pytest.param("[" * 5000, "nesting", id="deep"),
        pytest.param(BOMB, "aliases expanded", id="aliases"),
    ],
)
def test_bad_yaml(text, message):
    with pytest.raises(ShemError, match=message):
        parse_yaml(text.encode(), "f")


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text("a1 :"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("on1"), inner, max_size=3),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(VALUES, st.sampled_from([None, 2, "\t"]))
def test_both_parsers_agree_with_the_json_module(value, indent):
    data = json.dumps(value, indent=indent).encode()
    assert parse_json(data, "f") == parse_yaml(data, "f") == value


def test_design_typed_by_hand():
    design = parse_design('{"A":[[-.5, 1n], ["2k", "0,5"],], // note\n\t“z”: 1}'.encode("utf-16"), "f")
    assert design["A"].tolist() == [[-0.5, 1e-9], [2e3, 0.5]]
    assert (design["z"], design["z"].shape, design["z"].dtype) == (1, (), np.float64)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1]", "one object"),
        ("", "not valid JSON"),
        ('{"a": 1,\n"a": 2}', "line 2.*twice"),
        ('{"a": 1\n"b": 2}', "line 2: not valid JSON"),
        ('{"a": [[1], [1, 2]]}', "a is ragged"),
        ('{"a": [1, NaN]}', r"a\[1\] must be a finite"),
        ('{"a": [0,5, 1,5]}', "decimal commas"),
        ('{"a": -1,77}', "decimals with a point"),
        pytest.param('{"a": ' + "[" * 99 + "]" * 99 + "}", "nesting", id="deep"),
        pytest.param('{"a": ' + "9" * 5000 + "}", "must be a number", id="long"),
    ],
)
def test_bad_design(text, message):
    with pytest.raises(ShemError, match=message):
        parse_design(text.encode(), "f")
