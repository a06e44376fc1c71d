"""Fits and refits against NIST's certified values and against R."""

import numpy as np
import pandas as pd
import pytest

import bayesboot as bb
from bayesboot._results.record import Record
from tests.shared import cases, entry
from tests.support import draws_of, quietly, real_case, sample

NIST, REAL = cases("nist/problems.json"), cases("real/references.json")


@pytest.mark.parametrize(("name", "start"), cases("nist/problems.json", "start1", "start2"))
def test_nist(name, start):
    problem = entry("nist/problems.json", name)
    fit = quietly(bb.Model(problem["formula"], problem["data"], start=problem[start]).fit)
    assert fit.estimate.to_dict() == pytest.approx(problem["certified"], rel=1e-6, abs=0)
    assert fit.dof == problem["dof"]
    if name != "Lanczos1":  # its residuals are rounding
        assert fit.std_error.to_dict() == pytest.approx(problem["certified_sd"], rel=1e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NIST)
def test_nist_without_a_start(name):
    problem = entry("nist/problems.json", name)
    fit = quietly(bb.Model(problem["formula"], problem["data"]).fit)
    assert fit.rss == pytest.approx(problem["rss"], rel=1e-6, abs=1e-24)


@pytest.mark.parametrize("name", REAL)
def test_r_without_a_start(name):
    case, data = real_case(name)
    fit = quietly(bb.Model(case["formula"], data).fit)
    assert fit.estimate.to_dict() == pytest.approx(case["estimate"], rel=1e-6)
    assert fit.std_error.to_dict() == pytest.approx(case["std_error"], rel=1e-5)
    assert (fit.rss, fit.sigma) == pytest.approx((case["rss"], case["sigma"]))


@pytest.mark.parametrize(("name", "engine"), cases("real/references.json", "numpy", "numba"))
def test_weighted_refits_agree_with_r(name, engine):
    case, data = real_case(name)
    weights = np.array([[refit["weights"] for refit in case["weighted"]]])
    result = sample(
        bb.Model(case["formula"], data, start=case["start"]), weights=weights, engine=engine
    )
    expected = pd.DataFrame([refit["estimate"] for refit in case["weighted"]])
    for parameter, error in case["std_error"].items():
        assert draws_of(result, parameter) == pytest.approx(
            expected[parameter].to_numpy(), abs=1e-3 * error
        )
    rss = [refit["weighted_rss"] for refit in case["weighted"]]
    assert draws_of(result, "sigma") ** 2 * case["dof"] == pytest.approx(rss, rel=1e-6)


@pytest.mark.parametrize("name", REAL)
def test_sandwich_errors_agree_with_r(name):
    case, data = real_case(name)
    model = bb.Model(case["formula"], data, start=case["start"])
    for cluster, units, errors in (
        (None, "n", "hc0_se"),
        (case["cluster"], "n_clusters", "cluster_se"),
    ):
        if case[errors] is not None:
            record = Record(sample(model, 1, cluster=cluster))
            scalars = record.scalars(list(case[errors]))
            raw = record.tables.variances(scalars.terms, len(scalars.labels)).raw
            found = np.sqrt(raw * (1 - 1 / case[units]))
            assert found == pytest.approx(list(case[errors].values()), rel=1e-6)


def test_a_parameter_per_group_equals_r_s_indicators(puromycin):
    case = entry("real/references.json", "puromycin_shared_K")
    fit = puromycin.fit().estimate.rename(lambda label: label.replace("[", "_").rstrip("]"))
    assert fit.to_dict() == pytest.approx(case["estimate"], rel=1e-7)
    weights = np.array([[refit["weights"] for refit in case["weighted"]]])
    found = sample(puromycin, weights=weights)["posterior"]["Vm"].sel(state="untreated").values[0]
    expected = [refit["estimate"]["Vm_untreated"] for refit in case["weighted"]]
    assert found == pytest.approx(expected, abs=1e-3 * case["std_error"]["Vm_untreated"])
