"""Reference data, read in place from the folder beside the project.

It adds to tests that stand alone. Without the folder its tests skip; with it, every file is needed.
"""

import json
from pathlib import Path

import pandas as pd
import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def reference(name):
    """The path of a reference file. A test skips without the folder, and fails without the file."""
    if not DATA.is_dir():
        pytest.skip("no reference data: the folder ../shared/data is absent")
    if not (DATA / name).exists():
        pytest.fail(f"reference data is incomplete: ../shared/data/{name} is missing")
    return DATA / name


def if_present(parameters):
    """Parameters for a test that calls `reference`; without the folder one, so it skips once."""
    return parameters if DATA.is_dir() else parameters[:1]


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


def field_cases(*topics):
    """The topic and name of each of the field's worked examples."""
    if not (DATA / "field/references.json").exists():
        return [(topics[0], "absent")]
    found = json.loads((DATA / "field/references.json").read_text())
    return [(topic, name) for topic in topics for name in found[topic]]


def field_case(topic, name):
    """R's answers for one worked example, and its rows."""
    case = json.loads(reference("field/references.json").read_text())[topic][name]
    return case, pd.read_csv(reference(f"field/{case.get('small', case)['data']}"))
