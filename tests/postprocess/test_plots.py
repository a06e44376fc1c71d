"""What the figures hold."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesboot as bb
from tests.postprocess.test_inverse import HILL, X, Y
from tests.support import decay, quietly, sample


def test_a_dose_axis_is_logarithmic_and_keeps_the_control():
    model = bb.Model(HILL, {"x": X, "y": Y})
    result = sample(model, 50)
    fit, _ = bb.plot_fit(model, result)
    assert fit.get_xscale() == "symlog" and fit.get_xlim()[0] < 0 == fit.get_xticks()[0]
    assert bb.plot_fit(model, result, xscale="linear")[0].get_xscale() == "linear"
    assert bb.plot_fit(decay(), sample(decay(), 50))[0].get_xscale() == "linear"


def test_panels_are_drawn_on_the_user_s_axes():
    model = bb.Model("rate ~ SSmicmen(conc, V[state], K)", bb.load_example("puromycin"))
    result, (_, axes) = sample(model, 50), plt.subplots(2)
    quietly(bb.plot_fit, model, result, ax=axes, panels=True)
    assert [ax.get_title() for ax in axes] == ["state = treated", "state = untreated"]
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="needs 2 axes"):
        bb.plot_fit(model, result, ax=axes[0], panels=True)


def test_components_add_up_to_the_curve():
    x = np.linspace(0, 10, 60)
    y = 3 * np.exp(-((x - 4) ** 2)) + 1 + np.random.default_rng(0).normal(0, 0.05, 60)
    model = bb.Model("y ~ gaussian(x, h, c, w) + base", {"x": x, "y": y})
    lines = bb.plot_fit(model, sample(model, 50), components=True)[0].lines
    parts = [line.get_ydata() for line in lines if line.get_linestyle() == "--"]
    assert len(parts) == 2 and sum(parts) == pytest.approx(lines[0].get_ydata())


def test_binomial_data_are_proportions():
    data = {"x": [1, 2, 4, 8, 16], "dead": [1, 4, 9, 15, 19]}
    model = bb.Model("dead ~ log_logistic(x, 0, 1, e, b)", data, family="binomial", trials=20)
    dots = bb.plot_fit(model, sample(model, 50))[0].lines[1]
    assert dots.get_ydata() == pytest.approx(np.divide(data["dead"], 20))


def test_a_line_s_leverages_have_their_closed_form():
    x = np.array([0.0, 1, 2, 3, 9])
    model = bb.Model("y ~ a + b*x", {"x": x, "y": [0.1, 0.9, 2.2, 2.8, 9.3]})
    found = bb.plot_residuals(model, sample(model, 50))[1].lines[0].get_xdata()
    assert found == pytest.approx(1 / 5 + (x - 3) ** 2 / 50)
