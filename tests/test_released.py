"""A later release may add names and keywords, but must keep those released, and a seed's draws."""

import json

import numpy as np
import pytest

import bayesboot as bb
from tests import released

RELEASED = json.loads(released.FILE.read_text())


def positional(parameters):
    return [p for p in parameters if not p.startswith("*")]


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_means_the_same(name):
    old, new = RELEASED["signatures"][name], released.signatures()[name]
    assert [p for p in new if p in old] == old
    assert positional(new)[: len(positional(old))] == positional(old)
    assert [p for p in new if p not in old and "=" not in p and not p.startswith("**")] == []


def test_a_fit_keeps_its_fields():
    assert released.fields()[: len(RELEASED["fields"])] == RELEASED["fields"]


def test_the_error_and_the_warning_keep_their_bases():
    assert issubclass(bb.FitError, RuntimeError) and issubclass(bb.BootstrapWarning, UserWarning)


@pytest.mark.parametrize("command", RELEASED["options"])
def test_the_command_keeps_its_options(command):
    old, new = RELEASED["options"][command], released.options()[command]
    assert [n for n in new if n[0] != "-"] == [n for n in old if n[0] != "-"]
    for name, option in old.items():
        kept = [choice for choice in new[name]["choices"] if choice in option["choices"]]
        assert new[name] | {"choices": kept} == option, name


@pytest.mark.parametrize("run", RELEASED["draws"])
def test_a_seed_gives_the_released_draws(run):
    found = released.draws(run)
    assert found.keys() == RELEASED["draws"][run].keys()
    for name, values in RELEASED["draws"][run].items():
        # A refit stops within a thousandth of a standard error of its optimum.
        spread = np.std(values, axis=(0, 1)).min()
        assert np.array(found[name]) == pytest.approx(np.array(values), abs=1e-3 * spread), name
