"""Run the Python blocks of the README and the manual, and the notebooks: ``make examples``."""

import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import sketchlin
from benchmarks.cache import cache_directory

DOCS = Path(__file__).parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
NOTEBOOKS = sorted((DOCS / "examples").glob("*.ipynb"))
# A fragment that cannot run by itself is fenced as `py` instead. A `text` block right after the
# code is its output.
PYTHON_BLOCK = re.compile(
    r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)


def file_name(path):
    return path.name


def text_of(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if PYTHON_BLOCK.search(text_of(page))], ids=file_name
)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = text_of(page), {"__name__": "example"}
    for block in PYTHON_BLOCK.finditer(text):
        lines_above = "\n" * text.count("\n", 0, block.start(1))  # So that tracebacks point right.
        exec(compile(lines_above + block[1], str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert block[2] is None or printed == block[2]
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=file_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", PYTHON_BLOCK.sub("", text_of(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", text_of(DOCS / "reference.rst")))
    assert set(sketchlin.__all__) - listed == set()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
def test_notebook_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
def test_notebook_runs(path, monkeypatch):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    needs = notebook.metadata.get("sketchlin", {})
    if "data" in needs and "SKETCHLIN_DATA" not in os.environ:
        pytest.skip(f"SKETCHLIN_DATA is not set, so {needs['data']} cannot be found")
    if "cache" in needs and not (cache_directory() / needs["cache"]).exists():
        pytest.skip(f"{needs['cache']} is not built; run python -m benchmarks.datasets")
    monkeypatch.setenv("PYTHONPATH", str(Path(sketchlin.__file__).parent.parent))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, cwd=path.parent, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
