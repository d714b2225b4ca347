"""The README, the manual, the docstrings and the notebooks run as written, by `make examples`."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.cli import main
from tests.test_package import public_calls

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```(python\n|sh\n(?=bayesjax ))(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text())
]

DOCSTRINGS = {
    name: text for name, call in public_calls() if ">>>" in (text := inspect.getdoc(call))
}

pytestmark = pytest.mark.examples


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python\n":
            exec(code, names)
            continue
        for command in code.replace("\\\n", " ").splitlines():
            _, *arguments = shlex.split(command, comments=True)
            fewer = ["--panels", "2"] * ("--panels" in arguments)
            assert main(arguments + fewer) == 0, command


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"bj": bj, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_reduced_size(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    def figures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("BAYESJAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    NotebookClient(notebook, timeout=500, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored > 0
