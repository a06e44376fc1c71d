import numpy as np
import pytest
from scipy import stats

import bayesboot as bb
from bayesboot._bootstrap.streams import RandomWeights, Units
from bayesboot.weights import Dirichlet, Exponential, Multinomial
from tests.support import decay, draws_of, messages, said, sample, weights_of


class Poisson:
    def draw(self, rng, size, n):
        return rng.poisson(1.0, (n, size)).T  # filled in an order that depends on `size`

    def variance(self, n):
        return 1.0


@pytest.mark.parametrize(
    ("scheme", "marginal"),
    [
        (Dirichlet(), stats.beta(1, 6, scale=7)),
        (Dirichlet(0.3), stats.beta(0.3, 1.8, scale=7)),
        (Exponential(), stats.expon()),
        (Multinomial(), stats.binom(7, 1 / 7)),
    ],
)
def test_distribution(scheme, marginal):
    weights = scheme.draw(np.random.default_rng(0), 50_000, 7)
    assert scheme.variance(7) == pytest.approx(marginal.var())
    grid = np.linspace(0.01, 5, 30)
    assert (weights[:, :, None] <= grid).mean(0) == pytest.approx(
        np.tile(marginal.cdf(grid), (7, 1)), abs=0.01
    )
    correlation = 0 if isinstance(scheme, Exponential) else -1 / 6
    assert np.corrcoef(weights.T)[np.triu_indices(7, 1)] == pytest.approx(correlation, abs=0.02)


@pytest.mark.parametrize(
    "weights", ["dirichlet", "multinomial", "exponential", Dirichlet(2), Poisson()]
)
@pytest.mark.parametrize("n", [7, 301])
def test_weights_do_not_depend_on_the_draws_that_follow(weights, n):
    short, long = (weights_of(n, draws=k, chains=1, weights=weights) for k in (131, 1100))
    assert np.array_equal(short, long[:131])
    assert len(np.unique(long, axis=0)) > 500


@pytest.mark.parametrize("scheme", [Dirichlet(), Exponential()])
@pytest.mark.parametrize(
    ("n", "first", "count"),
    [(1, 0, 3), (7, 0, 1), (7, 1000, 1101), (214, 256, 513), (40_001, 3, 3), (70_000, 0, 2)],
)
def test_both_engines_draw_the_same_weights(scheme, n, first, count):
    plain, compiled = (
        RandomWeights(scheme, 5, compiled).draw(Units(n, key=(3,)), first, count)
        for compiled in (False, True)
    )
    np.testing.assert_allclose(compiled, plain, rtol=1e-13, atol=1e-13, strict=True)


def test_a_seed_gives_the_same_weights_in_every_release():
    assert weights_of(3, draws=1, chains=1)[0] == pytest.approx(
        [1.1158824946337802, 1.6948439767919414, 0.18927352857427793], rel=1e-12
    )


def test_a_variance_far_from_one_warns_and_is_allowed_for():
    model = decay(300)
    with messages() as told:
        narrow = bb.sample(model, weights=Dirichlet(4), random_seed=1)
    assert len(told) == 1 and said(told, "factor τ", "0.499")
    plain = sample(model, 1000)
    assert draws_of(narrow, "k").std() / draws_of(plain, "k").std() == pytest.approx(0.5, rel=0.05)
    for method in ("calibrated", "basic", "pivot", "bca"):
        widths = [bb.interval(r, method=method).eval("upper - lower")["k"] for r in (narrow, plain)]
        assert widths[0] == pytest.approx(widths[1], rel=0.08)


def test_a_given_array_sets_the_counts_and_its_scale_has_no_effect():
    weights = np.random.default_rng(0).dirichlet(np.ones(40), (3, 200))
    small, large = (sample(decay(), weights=scale * weights) for scale in (1, 40))
    assert small["posterior"]["k"].shape == (3, 200)
    assert bb.interval(small).to_numpy() == pytest.approx(bb.interval(large).to_numpy())
    assert small["linearization"]["bb_tau"].item() ** 2 == pytest.approx(39 / 41, rel=0.05)


def scheme(draw, variance=1.0):
    return type("Own", (), {"draw": staticmethod(draw), "variance": lambda self, n: variance})()


@pytest.mark.parametrize(
    ("weights", "error", "cause"),
    [
        ("dirichlet1", ValueError, "Did you mean 'dirichlet'"),
        (Dirichlet, TypeError, r"Dirichlet\(\)"),
        (object(), TypeError, "draw"),
        (np.ones(40), ValueError, "sigma"),
        (np.ones((1, 2, 39)), ValueError, "40 rows"),
        (-np.ones((1, 2, 40)), ValueError, "non-negative"),
        (np.full((1, 2, 40), np.nan), ValueError, "finite"),
        (np.zeros((1, 2, 40)), ValueError, "zero in chain 0, draw 0"),
        (scheme(lambda rng, size, n: rng.exponential(size=n)), ValueError, "shape"),
        (scheme(lambda rng, size, n: rng.normal(1, 1, (size, n))), ValueError, "non-negative"),
        (scheme(lambda rng, size, n: rng.exponential(3, (size, n))), ValueError, "mean 1"),
        (scheme(lambda rng, size, n: rng.uniform(0, 2, (size, n))), ValueError, "variance of 0.3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_weights(weights, error, cause):
    with pytest.raises(error, match=cause):
        bb.sample(decay(), weights=weights)


@pytest.mark.parametrize("alpha", [0, -1, np.inf, np.nan])
def test_bad_alpha(alpha):
    with pytest.raises(ValueError, match="alpha"):
        Dirichlet(alpha)
