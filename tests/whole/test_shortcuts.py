"""Each way of saving time gives what the plain way gives."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from mamiss import AllSubsets, ModelAverage
from mamiss.fitting.algebra import invert, upper_triangle_indices
from mamiss.fitting.least_squares.sweep import sweep_inverses
from mamiss.inference.prediction import reduced
from mamiss.weighting.bounded import bounded_jackknife

pytestmark = pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
LINKS = sm.families.links
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(LINKS.Probit()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LINKS.Log()),
    "gaussian": sm.families.Gaussian(),
}


def frame(seed, family="gaussian", n=400, p=8, share=0.04):
    """Normal, skewed and binary covariates, far from zero, with scattered gaps."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    X[:, 1::3], X[:, 2::3] = np.exp(X[:, 1::3] / 2), X[:, 2::3] > 0.5
    eta = (X - X.mean(axis=0)) @ (0.5 / np.arange(1, p + 1))
    y = {
        "gaussian": eta + rng.standard_t(4, n),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta)),
    }.get(family, rng.random(n) < expit(eta))
    data = pd.DataFrame(X + 50).add_prefix("x").mask(rng.random((n, p)) < share)
    return data.assign(y=1.0 * y)


def average(data, family="gaussian", method="auto", formula="y ~ .", **options):
    options = {"missing": "available", **options}
    return ModelAverage.from_formula(formula, data, family=FAMILIES[family], **options).fit(method)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "probit", "poisson", "gamma"])
def test_candidates_in_one_batch_keep_to_their_own_rows(family):
    data = frame(0, family, p=5)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(data))
    res = average(data, family, var_weights=weights, offset=weights / 5)
    for label, row in res.candidate_table.iloc[1::3].iterrows():
        rows = data[["y", *label.split(" + ")]].dropna()
        own = weights[rows.index]
        exog = rows.drop(columns="y").assign(Intercept=1.0)
        peer = sm.GLM(rows["y"], exog, FAMILIES[family], own / 5, var_weights=own).fit(tol=1e-13)
        assert_allclose(res.candidate_params.loc[label, exog.columns], peer.params, rtol=1e-5)
        assert_allclose(row["loglike"], peer.llf, rtol=1e-7)
        alone = 1.0 * (res.weights.index == label)
        model = ModelAverage.from_formula(
            "y ~ .",
            data,
            family=FAMILIES[family],
            missing="available",
            var_weights=weights,
            offset=weights / 5,
        )
        assert_allclose(model.fit(alone, se="buckland").bse[exog.columns], peer.bse, rtol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(4))
def test_racing_finds_the_path_that_refitting_finds(family, seed, monkeypatch):
    data = frame(seed, family, n=150, p=12, share=0.01)
    raced = average(data, family, candidates="stepwise").weights.index
    monkeypatch.setattr(
        import_module("mamiss.candidates.stepwise"), "_smooth_family", lambda *given: None
    )
    assert list(raced) == list(average(data, family, candidates="stepwise").weights.index)


def test_inverses_along_the_tree():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(3, 30, 6))
    grams, which, mask = Z.transpose(0, 2, 1) @ Z, rng.integers(3, size=90), rng.random((90, 6))
    mask = (mask < 0.6) & (np.arange(6) != 2)
    found = sweep_inverses(grams, which, mask)[:, upper_triangle_indices(6)[2]]
    assert_allclose(found, invert(grams[which], mask), atol=1e-13)


@pytest.mark.parametrize("seed", range(8))
def test_bounded_errors_give_the_weights_of_all_errors(seed):
    data, rng = frame(seed, n=[120, 600][seed % 2]), np.random.default_rng(seed)
    data["w"] = rng.uniform(0.3, 3, len(data))
    if seed >= 4:  # a resample, with its copies adjacent
        data = data.iloc[np.sort(rng.integers(len(data), size=len(data)))].reset_index(drop=True)
    res = average(data, var_weights="w")
    fits = res._inference.estimates[0].fits
    assert (fits.problem.copies is not None) == (seed >= 4)
    found = bounded_jackknife(fits, fits.problem.complete)
    if found is None:  # some row has a high leverage
        assert len(data) == 120
    else:
        assert_allclose(found.weights, res.weights, atol=1e-7)
        assert_allclose(found.value, res.diagnostics["criterion"], rtol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_replication_is_the_fit_of_its_copied_rows(family):
    data = frame(3, family, p=8 if family == "gaussian" else 5)
    res = average(data, family)
    draws, seed = res.bootstrap(3, rng=0).draws, np.random.default_rng(0).integers(2**63)
    for number in range(3):
        rows = np.random.default_rng((seed, number, 3)).integers(len(data), size=len(data))
        again = average(data.iloc[rows].reset_index(drop=True), family)
        assert_allclose((draws.iloc[number] - again.params) / res.bse.fillna(1), 0, atol=1e-5)


@pytest.fixture
def large(monkeypatch):
    """Any fit counts as one with many patterns and much work."""
    for name in ("_FEW_PATTERNS", "_LINEAR_WORK", "_OTHER_WORK"):
        monkeypatch.setattr(reduced, name, 0)


def searched(data, row, family, **options):
    """Yuan's procedure by hand."""
    return average(data[[*row.dropna(axis=1)]], family, **options).predict(row)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_only_rare_patterns_are_spared_the_search(family, large):
    data = frame(5, family, n=1500, share=0.01)
    data.loc[:200, "x0"] = np.nan
    data.loc[data.dropna().index[-1], ["x1", "x3"]] = np.nan
    res, row = average(data, family), data.dropna().iloc[[0]]
    common, rare = row.assign(x0=np.nan), row.assign(x1=np.nan, x3=np.nan)
    assert_allclose(res.predict(common), searched(data, common, family), rtol=1e-9)
    distance = abs(res.predict(rare) - searched(data, rare, family)).iloc[0]
    assert 0 < distance < 2 * res.get_prediction(rare).se_mean.item()

    ruled = {"candidates": AllSubsets(max_terms=3)}
    found = average(data, family, **ruled).predict(rare)
    assert_allclose(found, searched(data, rare, family, **ruled), rtol=1e-9)


@pytest.mark.parametrize("method", ["auto", "cv"])
@pytest.mark.parametrize("seed", range(3))
def test_a_kind_of_row_that_is_never_complete_keeps_its_effect(method, seed, large):
    data = frame(seed, n=1500, p=6, share=0.01).assign(group=1.0 * (np.arange(1500) < 90))
    data = data.assign(y=data["y"] + 3 * data["group"], x0=data["x0"].mask(data["group"] == 1))
    rows = data[:90].drop(columns="x0").dropna().assign(x0=np.nan, x5=np.nan)
    exact = searched(data, rows, "gaussian", method=method)
    assert abs((average(data, method=method).predict(rows) - exact).mean()) < 0.15


def test_a_small_fit_searches_for_every_pattern_that_it_has():
    data = frame(5)
    data.loc[data.dropna().index[-1], ["x1", "x3", "x5"]] = np.nan
    row = data.dropna().iloc[[0]].assign(x1=np.nan, x3=np.nan, x5=np.nan)
    assert_allclose(average(data).predict(row), searched(data, row, "gaussian"), rtol=1e-9)


MODELS = {
    "linear": ("gaussian", "y ~ {}", {}),
    "logit": ("binomial", "y ~ {}", {}),
    "gamma": ("gamma", "y ~ {}", {}),
    "always": ("gaussian", "y ~ {} + x0:x1", {"always": "x0 + x2"}),
    "groups": ("gaussian", "y ~ {}", {"groups": "g"}),
    "effects": ("gaussian", "y ~ {} | g", {}),
    "count effects": ("poisson", "y ~ {} | g", {}),
    "mixed": ("gaussian", "y ~ {} + (1 | g)", {}),
    "cox": ("gamma", "Surv(y, g > 3) ~ {}", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_rare_patterns_in_every_kind_of_model(name, request):
    family, formula, options = MODELS[name]
    data = frame(6, family, n=800, p=5, share=0.008).assign(g=np.arange(800) % 20)
    options = options | ({} if name == "cox" else {"family": FAMILIES[family]})
    model = ModelAverage.from_formula(formula.format("x0 + x1 + x2 + x3 + x4"), data, **options)
    rows = data[data.isna().any(axis=1)]
    exact = model.fit().predict(rows, which="linear")
    request.getfixturevalue("large")
    res = model.fit(se="calibrated")
    found = res.predict(rows, which="linear")
    assert 0 < (found - exact).std(skipna=False) < 0.2 * exact.std()

    # Neither the other rows nor earlier calls matter.
    few = rows.iloc[::-4]
    assert_allclose(model.fit().predict(few, which="linear"), found[few.index], rtol=1e-12)
    if "effects" not in name:
        with_errors = res.get_prediction(few, which="linear")
        assert_allclose(with_errors.predicted_mean, found[few.index], atol=1e-6)
        assert (with_errors.se_mean > 0).all()
    if name == "cox":
        assert res.predict_survival(few, [1.0]).squeeze().between(0, 1).all()
