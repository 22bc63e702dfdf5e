import re
import shutil
import subprocess

import pytest

import shem
from shem.engines.spice.netlist.reader import open_netlist, read_netlist


@pytest.fixture
def netlist(tmp_path):
    """Reads a netlist's text or bytes, with other files beside it."""

    def read(text, beside=None, dialect="", sections=None):
        for name, data in {"top.cir": text, **(beside or {})}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        path = tmp_path / "top.cir"
        return read_netlist(open_netlist(path, path.read_bytes(), dialect), dialect, sections)

    return read


@pytest.fixture
def ngspice(tmp_path_factory):
    """What plain ngspice prints as `name = value` for commands on a netlist's text, in a folder of its own."""
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")

    def run(text, commands, dialect=""):
        folder = tmp_path_factory.mktemp("plain")
        (folder / "plain.cir").write_text(text)
        settings = "set numdgt=15\nset num_threads=1\n" + f"set ngbehavior={dialect}\n" * bool(dialect)
        (folder / "script.cir").write_text(f"* script\n.control\n{settings}source plain.cir\n{commands}\nquit\n.endc\n")
        said = subprocess.run(
            ["ngspice", "-n", "-b", "script.cir"],
            capture_output=True,
            text=True,
            cwd=folder,
            timeout=120,
        )
        found = {}
        for name, value in re.findall(r"(?m)^(\S+)\s*=\s*([-+]?\d\S*)", said.stdout):
            found.setdefault(name, []).append(float(value))
        assert found, said.stdout + said.stderr
        return found

    return run


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty home folder, so that no test reads its user's .spiceinit."""
    monkeypatch.setenv("HOME", str(folder := tmp_path / "home"))
    monkeypatch.delenv("SPICE_USERINIT_DIR", raising=False)
    return folder


@pytest.fixture
def files(tmp_path):
    """Writes a netlist, or several benches by name, with other files beside it, and gives its circuit file."""

    def write(netlist, text, beside=None):
        benches = netlist if isinstance(netlist, dict) else {"net": netlist}
        for name, data in ({f"{name}.cir": each for name, each in benches.items()} | (beside or {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(data)
        (tmp_path / "net.yaml").write_text(text if benches is netlist else f"netlist: net.cir\n{text}")
        return str(tmp_path / "net.yaml")

    return write


@pytest.fixture
def bench(files, ngspice):
    """The experiment of such files."""
    made = []

    def build(netlist, text, beside=None, options=None, **arguments):
        study = shem.load_study("circuit", file=files(netlist, text, beside), **(options or {}))
        made.append(shem.MonteCarlo(study.system, study.task, **arguments))
        return made[-1]

    yield build
    for experiment in made:
        experiment.engine.close()


@pytest.fixture
def measured(bench):
    """Each measure of such files on some chips, as [corners, chips] without the axes of length 1."""

    def measure(netlist, text, beside=None, chips=1, **arguments):
        found = bench(netlist, text, beside, **arguments).test(samples=chips).chips
        assert not found.status.any()
        return {name: values.squeeze()[()] for name, values in found.measures.items()}

    return measure
