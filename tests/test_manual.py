"""The examples of the README and the docs, and every notebook, run as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bayesboot._formula.named_curves import CURVES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M
            )
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_table_of_curves_is_the_code_s():
    rows = re.findall(
        r"^\| `(.*)` \| `(.*)` \|", (ROOT / "docs/curves.md").read_text("utf-8"), re.M
    )
    assert dict(rows) == {f"{name}({c.arguments})": c.formula for name, c in CURVES.items()}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_holds_clean_output(path):
    text = path.read_text(encoding="utf-8")
    assert "image/png" in text and path.stat().st_size < 500_000
    assert not re.findall(r'"stderr"|"ename"|/tmp/|/home/|site-packages', text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples(page, tmp_path):
    path = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]
    options = {"cwd": tmp_path, "env": {**os.environ, "PATH": path, "MPLBACKEND": "Agg"}}
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    commands = [line for block in blocks(page, "sh") for line in block.splitlines()]
    for command in [
        "python example.py",
        *(line for line in commands if line.startswith("bayesboot ")),
    ]:
        done = subprocess.run(command, shell=True, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        if command.startswith("python") and page.name in ("README.md", "tutorial.md"):
            assert "BootstrapWarning" not in done.stderr
            assert all(shown in done.stdout for shown in blocks(page, "text")), done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
