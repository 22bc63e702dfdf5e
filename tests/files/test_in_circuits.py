"""What a circuit file learns of the waveforms that it names, and the limits on its size."""

import pytest

from shem.errors import ShemError
from shem.files.stored import StoredInputs
from shem.paradigms.circuit.options import Options


def load(folder, table, state, column):
    (folder / "a.csv").write_text(table)
    (folder / "a.yaml").write_text(f"targets: a.csv\nstates: {{{state}: {{drift: 1}}}}\nloss: ({state} - {column})**2")
    return Options(file=str(folder / "a.yaml")).load(StoredInputs())


@pytest.mark.parametrize(("state", "column"), [("v", "out"), ("v", "out_Y"), ("out", "out_Y")])
def test_a_viva_trace_answers_to_both_its_names(tmp_path, state, column):
    circuit = load(tmp_path, "/out X,/out Y\n0,1\n1e-9,2", state, column)
    assert [each.values.tolist() for each in circuit.waveforms.values()] == [[1, 2]]
    assert circuit.notes[0] == "Read a.csv: out in 2 rows from 0s to 1ns."


def test_a_doubtful_axis_is_a_warning(tmp_path):
    assert "no sign" in load(tmp_path, "dose,y\n0,1\n0.5,2", "v", "y").warnings[0]


@pytest.mark.parametrize(
    ("section", "item", "count"),
    [
        ("events", "{every: 1, set: {v: 0}}", 1001),
        ("corners", "{}", 257),
        ("parameters", "{shape: [2000, 2000], init: 1, bounds: [0, 2]}", 5),
    ],
)
def test_limits(tmp_path, section, item, count):
    items = "".join(f"  x{index}: {item}\n" for index in range(count))
    (tmp_path / "a.yaml").write_text(f"readout: 1\nloss: v\nstates: {{v: {{drift: 1}}}}\n{section}:\n{items}")
    with pytest.raises(ShemError, match=f"{section}.* the limit of"):
        Options(file=str(tmp_path / "a.yaml")).load(StoredInputs())
