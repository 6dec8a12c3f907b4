"""Marginal scores and wide data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from support import fit, simulate, terms_of

from mamiss import IPW, MamissError, MamissWarning, Screened, datasets, screen


def wide(rows=120, columns=300, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    chance = expit(1 + X["x1"])
    y = (1 + 2 * X["x5"] - 1.5 * X["x9"] + rng.normal(size=rows)).where(rng.random(rows) < chance)
    return y.rename("y"), X, chance


def literal_mi_sis(y, X):
    seen, Z = y.notna().to_numpy(), stats.zscore(X.to_numpy())
    y = ((y - y.mean()) / y.std(ddof=0)).to_numpy()

    def smoothed(x, bandwidth):
        log_kernel = stats.norm.logpdf((x[:, None] - x[seen]) / bandwidth)
        log_kernel[np.flatnonzero(seen), np.arange(seen.sum())] = -np.inf
        kernel = np.exp(log_kernel - log_kernel.max(axis=1, keepdims=True))
        return kernel @ y[seen] / kernel.sum(axis=1)

    bandwidth = min(
        np.array([0.5, 1, 2, 4]) * len(y) ** -0.2,
        key=lambda h: sum(np.sum((smoothed(x, h) - y)[seen] ** 2) for x in Z.T),
    )
    return [np.mean(x * np.where(seen, y, smoothed(x, bandwidth))) for x in Z.T]


def test_each_score_equals_its_formula():
    y, X, chance = wide(columns=20)
    centred = ((y - y.mean()) / y.std(ddof=0)).fillna(0)
    expected = {
        "mi-sis": literal_mi_sis(y, X),
        "ipw-sis": (centred / chance).to_numpy() @ stats.zscore(X.to_numpy()) / len(y),
        "mi-i": X.corrwith(centred),
        "cc": X.corrwith(y),
    }
    for by, scores in expected.items():
        found = screen(y, X, by, probabilities=chance)
        assert found.abs().is_monotonic_decreasing
        assert_allclose(found[X.columns], scores, rtol=1e-9)
    assert list(screen(y, X, "ipw-sis").index[:2]) == ["x5", "x9"]


def test_the_binned_kernel_of_long_data_is_close_to_the_exact_one():
    y, X, _ = wide(rows=900, columns=10)
    assert_allclose(screen(y, X)[X.columns], literal_mi_sis(y, X), atol=1e-3)


def test_only_cc_accepts_gaps_in_the_covariates():
    data = simulate(gaps=["y", "b"])
    X = data[["a", "b", "c"]]
    assert_allclose(screen(data["y"], X, "cc")[X.columns], X.corrwith(data["y"]))
    with pytest.raises(MamissError, match="gaps in 'b'. Use by='cc'"):
        screen(data["y"], X)


def test_groups_and_prefixes_follow_the_ranking():
    y, X, chance = wide(rows=30)
    ranking, missing = list(screen(y, X).index), IPW(probabilities=chance)
    data = X.assign(y=y)
    groups = fit("y ~ .", data, candidates=Screened(n_models=4, size=5), missing=missing)
    assert [set(terms_of(label)) for label in groups.weights.index] == [
        set(ranking[i : i + 5]) for i in range(0, 20, 5)
    ]
    nested = fit(
        "y ~ .", data, candidates=Screened(n_models=4, size=5, nested=True), missing=missing
    )
    prefixes = [set(ranking[:i]) for i in range(y.count() // 2) if i != 5]
    assert [set(terms_of(label)) for label in nested.weights.index[4:]] == prefixes


@pytest.mark.slow
def test_the_defaults_find_two_strong_predictors_among_3000():
    estimates = []
    for seed in range(5):
        y, X, _ = wide(rows=200, columns=3000, seed=seed)
        res = fit("y ~ .", X.assign(y=y))
        assert set(res.params[1:].abs().nlargest(2).index) == {"x5", "x9"}
        estimates.append(res.params[["x5", "x9"]])
    assert_allclose(np.mean(estimates, axis=0), [2, -1.5], rtol=0.1)


@pytest.mark.slow
def test_20000_columns():
    y, X, _ = wide(columns=20000)
    X["x7"] = 1.0
    with pytest.warns(MamissWarning, match="Removed 'x7'"):
        res = fit("y ~ . - x0", X.assign(y=y), fit_options={"se": "buckland"})
    text = res.summary().as_text()
    assert len(res.params) == 20000
    assert "ignore the screening" in text
    assert "excluded" not in text
    assert len(text.splitlines()) < 130
    assert_allclose(res.predict(X[:3]), res.fittedvalues[:3])


def test_a_long_formula_written_out():
    y, X, _ = wide(columns=1500)
    assert len(fit("y ~ " + " + ".join(X.columns), X.assign(y=y)).params) == 1501


def test_wide_data_with_gaps_in_the_covariates_point_to_screen():
    y, X, _ = wide()
    data = X.mask(np.random.default_rng(0).random(X.shape) < 0.01).assign(y=y)
    for missing in ("auto", "impute"):
        with pytest.raises(MamissError, match="too wide to impute.*by='cc'"):
            fit("y ~ .", data, missing=missing)
    res = fit("y ~ .", data, missing="available", candidates=Screened("cc", 2, 5, nested=True))
    assert set(res.params[1:].abs().nlargest(2).index) == {"x5", "x9"}


def test_the_indicator_score_is_the_difference_between_rows_with_and_without_a_response():
    data = datasets.xie2021(n=80, p=12, rng=0).data
    exog, seen = data.drop(columns="y"), data["y"].notna()
    expected = (exog[seen].mean() - exog[~seen].mean()) / exog.std(ddof=0)
    scores = screen(data["y"], exog, by="indicator")
    np.testing.assert_allclose(scores, expected[expected.abs().sort_values().index[::-1]])
    rule = Screened("indicator", n_models=2, size=1)
    res = fit("y ~ .", data, candidates=rule, missing="drop")
    assert list(res.weights.index) == list(scores.index[:2])
    with pytest.raises(MamissError, match="every row has one"):
        screen(data["y"].fillna(0), exog, by="indicator")


def test_a_categorical_scores_alike_whichever_level_comes_first():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame({"const": 1.0, "g": rng.choice(list("abcdefgh"), 400)})
    y = 3.0 * (exog["g"] == "a").to_numpy() + rng.normal(size=400)
    expected = np.corrcoef(y, exog["g"] == "a")[0, 1]
    for frame in (exog, exog.replace("a", "z")):
        assert screen(y, frame, by="cc")["g"] == pytest.approx(expected)


def test_screened_candidates_keep_a_categorical_whose_reference_level_matters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 5))).add_prefix("x")
    data["g"] = rng.choice(list("abcdefgh"), 400)
    data["y"] = 3.0 * (data["g"] == "a") + 0.4 * data["x0"] + rng.normal(size=400)
    res = fit("y ~ .", data, candidates=Screened(n_models=1, size=1))
    assert res.importance["g"] == 1
