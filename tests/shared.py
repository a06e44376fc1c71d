"""Reference data, read in place from the folder beside the project.

It adds to tests that stand alone. Without the folder its tests skip; with it, every file is needed.
"""

import json
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def reference(name):
    """The path of a reference file. A test skips without the folder, and fails without the file."""
    if not DATA.is_dir():
        pytest.skip("no reference data: the folder ../shared/data is absent")
    if not (DATA / name).exists():
        pytest.fail(f"reference data is incomplete: ../shared/data/{name} is missing")
    return DATA / name


def cases(name, *variants):
    """Parameters for a test that calls `entry`: each name in a JSON list, with each variant.

    Without the file there is only one, with which `entry` skips or fails the test once.
    """
    if not (DATA / name).exists():
        return [("absent", variants[0]) if variants else "absent"]
    names = [case["name"] for case in json.loads((DATA / name).read_text())]
    return [(case, variant) for case in names for variant in variants] if variants else names


def entry(name, case):
    """The entry called `case` of a JSON list."""
    return next(item for item in json.loads(reference(name).read_text()) if item["name"] == case)
