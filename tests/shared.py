"""Reference data, read in place from the folder beside the project."""

import json
import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def reference(name):
    """The path of a reference file. Without it a test skips, except in CI, where it fails."""
    path = DATA / name
    if not path.exists():
        reason = f"reference data not found: ../shared/data/{name}"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return path


def cases(name):
    """One pytest parameter per entry of a JSON list, for a test that calls `entry`."""
    path = DATA / name
    names = [case["name"] for case in json.loads(path.read_text())] if path.exists() else ["all"]
    return names


def entry(name, case):
    """The entry called `case` of a JSON list."""
    return next(item for item in json.loads(reference(name).read_text()) if item["name"] == case)
