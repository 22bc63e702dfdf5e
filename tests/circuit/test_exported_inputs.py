"""A netlist is always made from the inputs that its run was trained on."""

import dataclasses

import pytest

from shem import ShemError
from shem.files import stored
from shem.paradigms.circuit.options import Options
from shem.report.export import export
from shem.runs.store.results import Run

TABLE = "a,b,kind\n" + "".join(f"{n},7,{n % 2}\n" for n in range(30))
WAVEFORM = "t,w\n0,0\n1,7\n"
# For each kind of input: the sections that name it, a drift that uses it, and the content of its file.
INPUTS = {
    "data": ("data: {file: in.csv, label: kind}", "features[1]", TABLE),
    "test data": ("data: {train: other.csv, test: in.csv, label: kind}", "features[1]", TABLE),
    "waveforms": ("waveforms: in.csv", "w", WAVEFORM),
    "targets": ("targets: in.csv", "w", WAVEFORM),
}


@pytest.fixture
def exporter(tmp_path):
    """Read a circuit as a run does, and return what the run keeps and a function that exports it."""

    def make(sections, drift, content):
        (tmp_path / "in.csv").write_text(content)
        (tmp_path / "other.csv").write_text(TABLE)
        (tmp_path / "net.yaml").write_text(f"readout: 1\nloss: v\n{sections}\nstates: {{v: {{drift: '{drift}'}}}}")
        options, sources = Options(str(tmp_path / "net.yaml")), stored.StoredInputs()
        options.check(sources)
        tree = {"design": {}, "sources": sources.copies, "fingerprints": sources.fingerprints}
        config = {"paradigm": dataclasses.asdict(options)}
        run = Run(tmp_path, "finished", "circuit", {}, config, tree)
        return tree, lambda: export(run, "spice")

    return make


@pytest.mark.parametrize("kind", INPUTS)
def test_a_changed_large_file_is_refused_until_it_is_restored(exporter, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(stored, "MAX_COPY_BYTES", 5)
    _, netlist = exporter(*INPUTS[kind])
    before, content = netlist(), INPUTS[kind][-1]
    assert "7.0" in before
    (tmp_path / "in.csv").write_text(content.replace("7", "8"))
    with pytest.raises(ShemError, match=r"in\.csv have changed since this run was trained.*--format json"):
        netlist()
    (tmp_path / "in.csv").write_text(content)
    assert netlist() == before


@pytest.mark.parametrize("case", [*INPUTS.values(), ("parameters: {W: {file: in.csv}}", "sum(W)", "1,7\n2,3\n")])
def test_the_copy_of_a_small_file_serves_after_it_is_edited(exporter, tmp_path, case):
    _, netlist = exporter(*case)
    before = netlist()
    (tmp_path / "in.csv").write_text(case[-1].replace("7", "8"))
    assert netlist() == before


@pytest.mark.parametrize("role", ["circuit", "targets"])
def test_no_file_takes_the_place_of_an_input_that_the_run_has_lost(exporter, role):
    tree, netlist = exporter(*INPUTS["targets"])
    del tree["sources"][role]
    tree["fingerprints"].pop(role, None)
    with pytest.raises(ShemError, match="is damaged"):
        netlist()
