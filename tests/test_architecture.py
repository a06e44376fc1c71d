"""The code follows docs/architecture.md, and the docs list what is public."""

import ast
import graphlib
import importlib
import pickle
import re
import sys
from collections import Counter
from pathlib import Path

import pytest

import bayesboot as bb
from bayesboot._diagnostics.warning import KINDS, for_command
from tests.support import decay, sample

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bayesboot"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path):
    """The package's own modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayesboot."):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in MODULES else node.module


def test_imports_follow_the_layers():
    table = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("| Layer |")[1]
    rows = table.split("\n\n")[0].splitlines()[2:]
    layer = {
        name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    for module, path in MODULES.items():
        own = module.partition(".")[2].split(".")[0]
        for other in (name.split(".")[1] for name in imports(path)):
            assert own in ("", "__main__", other) or layer[other] < layer[own], (module, other)


def test_imports_have_no_cycle():
    graph = {module: set(imports(path)) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in MODULES.values() if path.name != "__init__.py")
    assert not [name for name, count in names.items() if count > 1]


def test_a_call_of_sample_crosses_few_files():
    model, files = decay(start=None), set()
    sys.setprofile(lambda frame, *event: files.add(Path(frame.f_code.co_filename)))
    try:
        sample(model, cores=1)
    finally:
        sys.setprofile(None)
    ours = [file for file in files if file.is_relative_to(Path(bb.__file__).parent)]
    assert 10 < len(ours) <= 25, sorted(file.name for file in ours)


def test_every_warning_is_listed_by_its_code():
    for module in MODULES:
        if module.startswith("bayesboot._diagnostics"):
            importlib.import_module(module)
    manual = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `([a-z_0-9]+)` \|", manual, re.M)) == set(KINDS)


def test_a_warning_has_its_code_and_both_wordings():
    with pytest.warns(bb.BootstrapWarning) as caught:
        decay(start=None, bounds={"k": (None, 0.4)}).fit()
    (warning,) = [w.message for w in caught]
    assert warning.code == pickle.loads(pickle.dumps(warning)).code == "on_a_bound"
    assert "with fixed=." in str(warning) and "with --fixed." in for_command(warning)


@pytest.mark.parametrize("module", [bb, bb.weights, bb.study])
def test_public_names_are_listed_and_documented(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in manual and getattr(module, name).__doc__ for name in module.__all__)
