"""Each block of the flexible candidates, against a literal version of its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from support import fit, simulate

from mamiss.fitting.family import Family
from mamiss.fitting.losses import Deviance
from mamiss.weighting.solvers.tempered import tempered_weights


def features_of(formula, data, **options):
    estimate = fit(formula, data, candidates="flexible", **options)._estimate
    versions = estimate.versions(estimate.sample.design)
    found = estimate.basis(versions)
    return {name: found[:, at] for name, at in estimate.basis.groups.items()}, estimate, versions


def test_lines_are_standardised_numbers_and_a_dummy_for_every_level():
    data = simulate()
    lines = features_of("y ~ g + a", data)[0]["lines"]
    dummies = pd.get_dummies(data["g"], dtype=float)
    assert_allclose(lines[:, :3], 2 * (dummies - dummies.mean()), atol=1e-12)
    assert_allclose(lines[:, 3], stats.zscore(data["a"]), rtol=0.01)


def test_a_gap_is_filled_by_the_regression_on_the_other_columns():
    data = simulate(4000, gaps="b")
    filled, gaps = features_of("y ~ a + b + c", data)[0]["lines"][:, 1], data["b"].isna()
    X = np.column_stack([np.ones(len(data)), data[["a", "c"]]])
    expected = X[gaps] @ np.linalg.lstsq(X[~gaps], data["b"][~gaps], rcond=None)[0]
    expected = (expected - data["b"].mean()) / data["b"].std()
    assert np.abs(filled[gaps] - expected).max() < 0.03 < np.abs(expected).mean() / 5


def test_gaps_share_an_indicator_if_they_coincide_and_need_three_rows():
    data = simulate()
    data.loc[:9, ["a", "b"]], data.loc[20:21, "c"], data.loc[30:32, "v"] = np.nan, np.nan, np.nan
    gaps = features_of("y ~ a + b + c + v", data)[0]["gaps"]
    expected = 2.0 * data[["v", "a"]].isna()
    assert_allclose(gaps[:, np.argsort(gaps.std(axis=0))], expected - expected.mean(), atol=1e-12)


def test_curves_are_the_rank_and_six_bumps():
    data = simulate(1000).assign(a=lambda d: np.exp(d["a"] / 2))
    curves = features_of("y ~ a + g", data)[0]["curves"]
    rank = curves[:, :1]
    assert np.abs(rank[:, 0] - stats.zscore(data["a"].rank())).max() < 12**0.5 / 32
    assert_allclose(curves[:, 1:], np.exp(-((rank - np.linspace(-1, 1, 6) * 3**0.5) ** 2) / 0.72))


def test_products_are_of_ranks_times_strengths():
    found, estimate, versions = features_of("y ~ a + b + c", simulate())
    a, b, c = (versions.ranks * estimate.basis.strengths).T
    assert estimate.basis.strengths[0] == 1 > estimate.basis.strengths[2]
    assert_allclose(np.sort(found["products"]), np.sort(np.column_stack([a * b, a * c, b * c])))


@pytest.mark.parametrize(
    ("name", "ranked", "kernel", "error"),
    [
        ("narrow", True, lambda q: np.exp(-q), 0.01),
        ("ranks", True, lambda q: np.exp(-q / 2), 0.01),
        ("values", False, lambda q: np.exp(-q / 4), 0.01),
        ("rough", False, lambda q: np.exp(-np.sqrt(q) / 2), 0.03),
    ],
)
def test_kernel_features_reproduce_their_kernel_and_hold_no_row(name, ranked, kernel, error):
    found, estimate, versions = features_of("y ~ a + b + c", simulate(300))
    points = (versions.ranks if ranked else versions.values) * estimate.basis.strengths
    exact = kernel(cdist(points, points, "sqeuclidean") / points.var(axis=0).sum())
    assert np.abs(found[name] @ found[name].T - exact).mean() < error < exact.std() / 4
    assert cdist(points, estimate.basis.kernels[name].centres).min() > 1e-4


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("heat", [0.01, 6.0])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from older SciPy
def test_tempered_weights_are_those_of_a_general_optimiser(family, heat):
    data = simulate(family=family)
    etas = 0.3 + np.random.default_rng(0).uniform(0, 0.6, (6, 3)) @ data[["a", "b", "c"]].T.values
    loss = Deviance(Family.of(family), data["y"].to_numpy(), np.ones(len(data)))
    own = loss.each(etas)

    def criterion(w):
        return (loss.each((w @ etas)[None])[0] + w @ own) / 2 + heat * w @ np.log(w)

    simplex = {
        "bounds": [(1e-12, 1)] * 6,
        "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
    }
    best = optimize.minimize(criterion, np.full(6, 1 / 6), tol=1e-12, **simplex)
    found = tempered_weights(etas, loss, own, 0.5, heat)
    assert found.value <= best.fun + 1e-7
    assert_allclose(found.weights, best.x, atol=2e-3)
