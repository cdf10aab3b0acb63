"""The examples of the README and the manual, the notebooks and the reproduction all run."""

import ast
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import quiet, save
from nbclient import NotebookClient

import ccremover as ccr
from ccremover.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    return [line for block in blocks(page, "bash") for line in block.splitlines() if line.startswith("ccremover run")]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch, request):
    code, scope = "\n".join(blocks(page, "python")), {}
    if "lung_lines()" in code:
        request.getfixturevalue("downloads")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    exec(compile(code, page.name, "exec"), scope)
    assert scope["adata"].n_obs


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_line_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(ccr.datasets.simulate_counts(200, 1000), tmp_path / "counts.h5ad")
    for command in commands(page):
        with quiet():
            assert main(shlex.split(command)[1:]) == 0


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, tmp_path, request):
    notebook = nbformat.read(path, as_version=4)
    if re.search(r"lung_lines\(\)|t_helper\(\)", "".join(cell.source for cell in notebook.cells)):
        request.getfixturevalue("downloads")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_reproduction(data_dir, downloads, tmp_path, capsys):
    import reproduce_paper

    with quiet():
        reproduce_paper.reproduce(tmp_path, data_dir / "reference" / "t_helper.h5ad")
    output = capsys.readouterr().out
    odds = dict(re.findall(r"^\| (\w+) \|[^|]*\| ([\d.]+) \(", output, re.MULTILINE))
    assert float(odds["uncorrected"]) < 1 < 2.5 < float(odds["paper"])
    assert len(list(tmp_path.glob("figure_*.png"))) == 3


@pytest.mark.parametrize(
    ("layer", "below"),
    [
        ("_runtime", set()),
        ("_genes", set()),
        ("_linalg", {"_runtime"}),
        ("_methods", {"_linalg", "_runtime"}),
        ("_front", {"_genes", "_linalg", "_methods", "_runtime"}),
    ],
)
def test_imports_point_down(layer, below):
    for path in (ROOT / "src" / "ccremover" / layer).rglob("*.py"):
        top = len(path.relative_to(ROOT / "src" / "ccremover").parts)
        imports = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        assert {node.module.split(".")[0] for node in imports if node.level == top} <= below | {"_errors", "_types"}
        assert layer == "_front" or not {node.module for node in imports} & {"anndata", "scanpy"}
