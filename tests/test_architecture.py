"""The code follows docs/architecture.md, and the docs list what is public."""

import ast
import re
from pathlib import Path

import pytest

import bayesboot as bb

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bayesboot"


def test_imports_run_one_way():
    table = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("| Layer |")[1]
    rows = table.split("\n\n")[0].splitlines()[2:]
    layer = {
        name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and (node.module or "").startswith("bayesboot.")
                and not own.startswith("__")
            ):
                other = node.module.split(".")[1]
                assert other == own or layer[other] < layer[own], f"{path} imports {other}"


@pytest.mark.parametrize("module", [bb, bb.weights, bb.study])
def test_public_names_are_listed_and_documented(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in manual and getattr(module, name).__doc__ for name in module.__all__)
