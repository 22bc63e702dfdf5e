"""The manual's links lead somewhere, and its examples run as they are written."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import shem

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


@pytest.mark.parametrize("page", ["circuit-file.md", "networks.md"])
def test_the_manuals_circuit_files_load(page, tmp_path):
    for text in blocks(page, "yaml"):
        (tmp_path / "circuit.yaml").write_text(text)
        assert shem.load_study("circuit", file=str(tmp_path / "circuit.yaml")).task.loss is not None


@pytest.mark.long
def test_the_tutorial_runs_as_written(tmp_path):
    (tmp_path / "rc.yaml").write_text(blocks("tutorial.md", "yaml")[0])
    (tmp_path / "sampler.yaml").write_text(blocks("tutorial.md", "yaml")[1])
    assert blocks("tutorial.md", "yaml")[0] in (ROOT / "examples/rc_sampler.yaml").read_text()
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        name, *words = shlex.split(line)
        if name.startswith("shem-") or shutil.which(name):
            subprocess.run(
                [Path(sys.executable).with_name(name) if name.startswith("shem-") else name, *words],
                cwd=tmp_path,
                check=True,
            )
    trained, noise = (shem.read_run(tmp_path / "outputs" / name) for name in ("rc", "rc-noise"))
    assert 70e-15 < trained.design["C"] < 110e-15
    assert noise.get("test/final/loss") == pytest.approx(4.14e-21 / trained.design["C"], rel=0.05)
    assert shem.read_run(tmp_path / "outputs/sampler").get("test/final/target_met")


@pytest.mark.parametrize("page", ["python.md", pytest.param("graph-language.md", marks=pytest.mark.long)])
def test_the_manuals_python_runs(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["score"].loss < names["experiment"].test().loss / 3
