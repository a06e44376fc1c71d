import numpy as np
import pytest
import xarray as xr

import bayesboot as bb
from tests.support import DECAY, decay, decay_data, draws_of, messages, quietly, said, sample


def posterior(model, chains=2, shift=0.0, scale=1.0, apart=0.0):
    """What a sampler with flat priors would give: normal draws with the classical errors."""
    fit, rng = model.fit(), np.random.default_rng(0)
    z = rng.standard_normal((chains, 1500)) * scale + shift + apart * np.arange(chains)[:, None]
    draws = {k: (("chain", "draw"), v + fit.std_error[k] * z) for k, v in fit.estimate.items()}
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset({**draws, "extra": (("chain", "draw"), z)})}
    )


def test_figures():
    model = decay(1000)
    ours, theirs = sample(model, 1000), posterior(model, shift=2, scale=0.5)
    table = bb.compare({"bootstrap": ours, "nuts": theirs}, 0.9)
    assert list(table.index) == [(q, f) for q in "ak" for f in ("bootstrap", "nuts")]
    a, b, row = draws_of(ours, "k"), draws_of(theirs, "k"), table.loc["k", "nuts"]
    assert row["shift"] == pytest.approx((b.mean() - a.mean()) / a.std())
    assert [row.lower, row.upper] == pytest.approx(np.quantile(b, [0.05, 0.95]))
    assert row.width_ratio == pytest.approx(
        (row.upper - row.lower) / np.ptp(np.quantile(a, [0.05, 0.95]))
    )
    assert "strong prior" in row.note


def notes(model, **options):
    table = bb.compare({"bootstrap": sample(model, 1000), "nuts": posterior(model, **options)})
    return " ".join(table.xs("nuts", level="fit").note)


def test_notes_name_the_cause(chwirut):
    assert notes(decay(1000)) == "agrees agrees"
    assert "unequal noise, which the residuals show" in notes(chwirut)
    assert "few rows" in notes(decay(7), scale=1.4)
    bent = decay_data(300).assign(y=lambda d: d.y + 1.5 * np.exp(-8 * d.x))
    assert "a wrong curve, as the residuals" in notes(bb.Model(DECAY, bent))


@pytest.mark.parametrize("chains", [1, 3])
def test_a_run_that_did_not_converge_is_flagged(chains):
    model = decay()
    lost = posterior(model, chains, apart=2)
    if chains == 1:
        lost["posterior"]["k"].values[0, :700] += 1
    with messages() as told:
        table = bb.compare({"bootstrap": sample(model), "nuts": lost})
    assert said(told, "'nuts' did not converge", "r_hat")
    assert table.converged.tolist() == [True, False] * 2


def test_bad_fits(chwirut_result):
    with pytest.raises(ValueError, match="share no quantity"):
        bb.compare({"a": chwirut_result, "b": posterior(decay())})
    with pytest.raises(TypeError, match="dict of results"):
        bb.compare(chwirut_result)


@pytest.mark.parametrize("kind", ["density", "forest"])
def test_fits_of_different_shapes_both_appear(kind):
    model = decay()
    axes = bb.plot_compare(
        {"boot": sample(model, 60), "nuts": posterior(model, 1, shift=10)}, kind=kind
    )
    centres = {line.get_color(): np.mean(line.get_xdata()) for line in axes[1].lines}
    fit = model.fit()
    expected = fit.estimate["k"] + fit.std_error["k"] * np.array([0, 10])
    assert [centres["C0"], centres["C1"]] == pytest.approx(expected, abs=fit.std_error["k"])
    assert [text.get_text() for text in axes[0].figure.legends[0].get_texts()] == ["boot", "nuts"]


def test_plot_fit_shows_data_bands_and_residuals():
    model, data = decay(12), decay_data(12)
    result = sample(model, 1000)
    top, bottom = bb.plot_fit(model, result)
    a, k = model.fit().estimate
    assert np.array_equal(top.lines[1].get_xydata(), data)
    assert bottom.lines[0].get_ydata() == pytest.approx(
        (data.y - a * np.exp(-k * data.x)).to_numpy()
    )
    for band, kind in zip(top.collections, ("response", "mean"), strict=True):
        vertices = band.get_paths()[0].vertices
        drawn = vertices[vertices[:, 0] == 4, 1]
        expected = bb.interval(
            model.predict(result, {"x": [4]}, kind=kind, random_seed=1), var_names="y"
        ).iloc[0]
        assert [drawn.min(), drawn.max()] == pytest.approx(
            [expected.lower, expected.upper], abs=0.06 * np.ptp(drawn)
        )


def test_plot_fit_layouts(puromycin, puromycin_result):
    labels = [
        text.get_text()
        for text in bb.plot_fit(puromycin, puromycin_result)[0].get_legend().get_texts()
    ]
    assert labels[:2] == ["state = treated", "state = untreated"]
    data = decay_data().assign(z=np.random.default_rng(0).random(40))
    plane = bb.Model("y ~ a*exp(-k*x) + c*z", data)
    assert quietly(bb.plot_fit, plane, sample(plane))[1].get_xlabel() == "fitted value"
    dnase = bb.Model("density ~ V*conc/(K + conc)", bb.load_example("dnase"))
    top = quietly(bb.plot_fit, dnase, sample(dnase, 50, by="Run").sel(Run=[3, 4]))[0]
    assert top.get_xscale() == "log" and len(top.collections) == 4
