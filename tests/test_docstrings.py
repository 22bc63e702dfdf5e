"""Each public name is documented, with all its arguments and an example that runs."""

import doctest
import inspect
import re
from importlib.metadata import version
from pathlib import Path

import pytest

import shem


@pytest.mark.parametrize("name", shem.__all__)
def test_a_public_name_has_its_arguments_and_an_example(name, tmp_path, monkeypatch):
    public = getattr(shem, name)
    text = inspect.getdoc(public)
    assert public.__name__ == name
    assert f"`{name}" in (Path(__file__).parents[1] / "docs/python.md").read_text()
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        arguments = [each for each in inspect.signature(public).parameters if not each.startswith("_")]
        assert [each for each in arguments if not re.search(rf"(?m)^ +[\w*, ]*\b{each}\b[\w*, ]*:", text)] == []
    assert "Example:" in text

    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for example in doctest.DocTestFinder().find(public, globs={}):
        runner.run(example, out=report.append)
    assert runner.tries
    assert not runner.failures, "".join(report)


def test_the_version_is_the_installed_one():
    assert shem.__version__ == version("shem")
