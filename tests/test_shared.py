"""Reference data is skipped without its folder and required with it, in CI or not."""

import pytest

from tests import shared


@pytest.mark.parametrize("ci", ["", "true"])
@pytest.mark.parametrize(
    ("folder", "outcome", "reason"),
    [("absent", pytest.skip.Exception, "is absent"), (".", pytest.fail.Exception, "is missing")],
)
def test_without_a_file(tmp_path, monkeypatch, ci, folder, outcome, reason):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(shared, "DATA", tmp_path / folder)
    ((name, _),) = shared.cases("list.json", "numpy", "numba")
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match=reason) as raised:
        shared.entry("list.json", name)
    assert raised.type is outcome
