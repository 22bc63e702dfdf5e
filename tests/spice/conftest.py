import re
import shutil
import subprocess

import pytest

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
