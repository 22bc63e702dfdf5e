"""Long tables are read in bulk, to the same values and errors as cell by cell."""

import gzip
from decimal import Decimal

import numpy as np
import pytest

from shem.errors import ShemError
from shem.files.datasets.labelled import parse_labelled
from shem.files.numbers import even_times, shift_point
from shem.files.tables import scan
from shem.files.text import unpack
from shem.files.waveforms.reader import parse_waveform

LAYOUTS = [
    ("t (ns),a (mV),b", "{},{},{}", "."),
    ("t;a;b", "{};{};{};", ","),
    ("t;a;b", "{};{};{}\n", ","),
    ("t a b", "  {}  {}\t{} ", "."),
    ("t,a,b,note", '"{}", {},{},cold', "."),
    ("t,a,b", '"{}","{}","{}"', ","),
    ("\tt\ta\tb\tnote", "\t{}\t{}k\t{}\tx, y", ","),
]
SLIPS = [
    "",
    "nan",
    "1e999",
    "1,500",
    "1.500",
    "1_0",
    "#N/A",
    "# x",
    "\n",
    "\n\n",
    ",",
    ";",
    '"',
    " ",
    "1k",
    "Step",
    "'",
]


def waveform(data):
    result = parse_waveform(data, "f")
    return result.times.tolist(), {key: values.tolist() for key, values in result.columns.items()}


def labelled(data):
    result = parse_labelled({"all": (data, "f")}, "last")
    return result.splits["all"].features.tolist(), result.splits["all"].labels.tolist(), result.classes


def outcome(read, data):
    try:
        return read(data)
    except ShemError as error:
        return str(error)


def compare(monkeypatch, layout, seed):
    header, form, mark = layout
    random = np.random.default_rng(seed)
    rows = [[f"{value:.4g}".replace(".", mark) for value in (row / 4, *random.normal(size=2))] for row in range(40)]
    for _ in range(seed % 3):
        rows[random.integers(40)][random.integers(3)] = random.choice(SLIPS)
    data = "\n".join([header, *(form.format(*row) for row in rows)]).encode()
    for read in (waveform, labelled):
        monkeypatch.setattr(scan, "STRETCH", 10**6)
        careful = outcome(read, data)
        monkeypatch.setattr(scan, "STRETCH", 150)
        assert outcome(read, data) == careful, data


@pytest.mark.parametrize("layout", LAYOUTS)
def test_bulk_and_careful_reading_agree(monkeypatch, layout):
    for seed in range(12):
        compare(monkeypatch, layout, seed)


def test_a_long_table_is_read_in_bulk():
    text = "t,v\n" + "".join(f"{row},0.5\n" for row in range(200_000))
    assert len(scan.Scan(text, "f", ",").rows) < 20_000
    with pytest.raises(ShemError, match="line 150002, column 2"):
        parse_waveform(text.replace("\n150000,0.5", "\n150000,NaN").encode(), "f")


@pytest.mark.parametrize("power", [-15, -9, -3, 6])
def test_units_round_once(power):
    random = np.random.default_rng(0)
    exact = random.normal(size=1000) * 10.0 ** random.integers(-20, 20, 1000)
    values = [float(f"{value:.{index % 18}e}") for index, value in enumerate(exact)] + [0.0, 1e-320, 1e308]
    assert shift_point(np.array(values), power).tolist() == [float(Decimal(repr(v)).scaleb(power)) for v in values]


@pytest.mark.parametrize(("start", "step"), [(-3e-9, 1e-9), (-0.0123456, 2.5e-7), (1 / 3, 1e-30), (100.0, 20.0)])
def test_even_times_round_once(start, step):
    exact = [float(Decimal(repr(start)) + count * Decimal(repr(step))) for count in range(50)]
    assert even_times(start, step, np.arange(50.0)).tolist() == exact


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_ROWS", 100, "lines"),
        ("MAX_COLUMNS", 2, "columns"),
        ("MAX_CELLS", 500, "cells"),
        ("MAX_TEXT_BYTES", 9, "regular"),
    ],
)
def test_limits(monkeypatch, limit, value, message):
    monkeypatch.setattr(scan, limit, value)
    for read in (waveform, labelled):
        assert message in outcome(read, b"t,a,b\n" + b"0,1,2\n" * 200)


def test_a_gzipped_file_is_unpacked_only_up_to_the_limit():
    with pytest.raises(ShemError, match="when unpacked"):
        unpack(gzip.compress(b"0" * 2000), "f", 1000)
