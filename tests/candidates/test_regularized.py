"""Regularized candidates, against a literal cross-validation of the whole search."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from support import assert_optimal, buckland, exported, fit, panel

from mamiss import CV, Impute, MamissError, MamissWarning, ModelAverage

PENALTIES = 10.0 ** np.linspace(1.5, -2.5, 9)
OURS = {"candidates": "regularized"}


def regressors(rows=40, count=8, family="gaussian", seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, count)) + 0.5 * rng.normal(size=(rows, 1))
    eta = X @ (1 / np.arange(1, count + 1))
    y = rng.normal(eta) if family == "gaussian" else 1 * (rng.random(rows) < expit(eta))
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def procedures(train, scales, steps):
    """Each one's coefficients. The search reads the complete rows, and a step all that it can."""
    complete, names, found = train.dropna(), [], []

    def ols(rows, columns):
        return sm.OLS(rows["y"], sm.add_constant(rows[columns]), missing="drop").fit()

    for _ in range(steps):
        found.append(ols(train, names).params)
        rest = scales.index.difference(names)
        names += (
            [min(rest, key=lambda name: ols(complete, [*names, name]).ssr)] if len(rest) else []
        )
    for penalty in PENALTIES:
        ridge = Ridge(penalty * len(complete)).fit(complete[scales.index] / scales, complete["y"])
        found.append(pd.concat([pd.Series({"const": ridge.intercept_}), ridge.coef_ / scales]))
    return pd.DataFrame(found)[["const", *scales.index]].fillna(0)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_weights_minimise_a_cross_validation_that_repeats_the_search(gaps):
    data, folds = regressors(), np.arange(40) % 4
    data.loc[: 5 * gaps - 1, "x1"] = np.nan
    res, complete = fit("y ~ .", data, CV(folds), missing="available", **OURS), data.dropna()
    scales, steps = complete.drop(columns="y").std(ddof=0), len(res.weights) - 9
    assert_allclose(res.candidate_params, procedures(data, scales, steps), atol=1e-6)
    held = pd.concat(
        sm.add_constant(complete[scales.index])[folds[complete.index] == k]
        @ procedures(data[folds != k], scales, steps).T
        for k in range(4)
    )
    assert_optimal(res, lambda w: ((complete["y"] - held @ w) ** 2).sum())


def test_a_logit_s_candidates_match_statsmodels_and_scikit_learn():
    data = regressors(90, family="binomial")
    res, X = fit("y ~ .", data, family="binomial", **OURS), data.drop(columns="y")
    for label in res.weights.index[1:-9]:
        expected = sm.formula.logit(f"y ~ {label}", data).fit(disp=0).params
        assert_allclose(res.candidate_params.loc[label, expected.index], expected, atol=1e-6)
    assert res.weights.index[1] == X.corrwith(data["y"]).abs().idxmax()
    strength = 0.1 * 90 * data["y"].var(ddof=0)
    ridge = LogisticRegression(C=1 / strength, tol=1e-10).fit(X / X.std(ddof=0), data["y"])
    found = res.candidate_params.loc["ridge, penalty 0.1"]
    assert_allclose(found[1:], ridge.coef_[0] / X.std(ddof=0), atol=1e-6)


def test_a_ridge_s_errors_are_those_of_its_posterior():
    data = regressors()
    res = buckland("y ~ .", data, pd.Series({"ridge, penalty 1": 1.0}), always="x0", **OURS)
    X = sm.add_constant(data.drop(columns="y"))
    inverse = np.linalg.inv(X.T @ X + 40 * np.diag(np.r_[0, 0, X.var(ddof=0)[2:]]))
    hat, params = X.to_numpy() @ inverse @ X.T.to_numpy(), inverse @ (X.T @ data["y"])
    residuals, room = data["y"] - X @ params, 40 - np.trace(hat)
    assert_allclose(res.params, params, atol=1e-7)
    assert_allclose(res.cov_params(), inverse * (residuals**2).sum() / room, atol=1e-8)
    assert_allclose(res.bse**2, np.diag(res.cov_params()))
    robust = res.model.fit(res.weights, se="buckland", cov_type="HC0")
    extra = residuals**2 * 40 / room - (residuals**2).sum() / room
    assert_allclose(
        robust.cov_params() - res.cov_params(), inverse @ (X.T * extra @ X) @ inverse, atol=1e-8
    )


def test_a_ridge_s_errors_allow_for_serial_correlation():
    data = regressors()
    res = buckland("y ~ .", data, pd.Series({"ridge, penalty 1": 1.0}), always="x0", **OURS)
    X = sm.add_constant(data.drop(columns="y")).to_numpy()
    inverse = np.linalg.inv(X.T @ X + 40 * np.diag(np.r_[0, 0, X.var(axis=0)[2:]]))
    scores = X * res.resid.to_numpy()[:, None] * np.sqrt(40 / (40 - np.trace(X @ inverse @ X.T)))
    lagged = scores[1:].T @ scores[:-1] / 2  # Bartlett's weight for one lag
    independent = res.model.fit(res.weights, se="buckland", cov_type="HC0")
    serial = res.model.fit(res.weights, se="buckland", cov_type="HAC", cov_kwds={"maxlags": 1})
    difference = serial.cov_params() - independent.cov_params()
    assert_allclose(difference, inverse @ (lagged + lagged.T) @ inverse, atol=1e-8)


def test_it_fits_far_less_noise_than_a_stepwise_path():
    noise = [regressors(60, 35).assign(y=y) for y in np.random.default_rng(1).normal(size=(6, 60))]
    ours, naive = (
        np.mean([fit("y ~ .", data, candidates=own).fittedvalues.var() for data in noise])
        for own in ("auto", "stepwise")
    )
    assert ours < naive / 3


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_units_origins_reference_levels_and_order_do_not_matter(family):
    data = regressors(70, family=family).assign(g=np.resize(list("pqrrs"), 70))
    other = data.sample(frac=1, random_state=0).assign(x0=lambda d: 1e3 * d["x0"] + 5e3)
    other["g"] = other["g"].map(dict(zip("pqrs", "zyxw", strict=True)))
    first, second = (
        fit("y ~ . + x0:x1 + x0:g", own, family=family, **OURS) for own in (data, other)
    )
    assert_allclose(second.fittedvalues.sort_index(), first.fittedvalues, atol=1e-5)


def test_the_default_has_no_cliff_at_ten_rows_a_column():
    """From regularized through the blend to stepwise, one more row moves no slope by much."""
    data, seen = regressors(190, 14), set()
    for rows in (120, 150, 179):
        before, after = (fit("y ~ .", data[:n]) for n in (rows, rows + 1))
        errors = sm.OLS(data["y"][:rows], sm.add_constant(data.drop(columns="y"))[:rows]).fit().bse
        assert (np.abs(after.params - before.params.to_numpy()).to_numpy() < 0.5 * errors).all()
        seen |= {own.diagnostics["candidates"] for own in (before, after)}
    assert seen == {"regularized", "regularized and stepwise", "stepwise"}
    sides = [fit("y ~ .", data[:150], candidates=own).params for own in ("regularized", "stepwise")]
    assert_allclose(fit("y ~ .", data[:150]).params, np.mean(sides, axis=0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"groups": "firm", "sample_weights": "w"}),
        ("poisson", {"exposure": "t", "missing": Impute(m=2)}),
        ("gamma", {"missing": "ipw", "var_weights": "v"}),
        ("binomial", {"always": "c"}),
    ],
)
def test_every_result_works(family, options, tmp_path):
    data = panel(0, family, "b", firms=35)
    res = fit("y ~ a + b + c + g", data, family=family, fit_options={"rng": 0}, **OURS, **options)
    assert res.params["a"] > 0 and res.bse.notna().all()
    text = " ".join(res.summary().as_text().split())
    assert "not an inclusion probability" in text and "corrected for shrinkage" in text
    rows = data.dropna()
    assert_allclose(exported(res, tmp_path).predict(rows), res.get_prediction(rows).predicted_mean)
    assert_allclose(
        res.model.fit(res.weights, rng=0).params,
        res.params,
        atol=0.02 if "exposure" in options else 1e-9,
    )
    assert res.weights.index.isin(res.bootstrap(2, rng=0).weights.columns).all()
    assert np.isfinite(pickle.loads(pickle.dumps(res)).top(weight=0.5).get_margeff().margeff).all()
    with pytest.raises(MamissError, match="ridge fit"):
        res.candidate("ridge, penalty 1")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_more_columns_than_rows_with_gaps(family):
    data = regressors(50, 120, family)
    data["y"] = (
        1 * (data["x0"] + 0.3 * data["y"] > 0) if family == "binomial" else data["y"] + data["x0"]
    )
    data.loc[:3, "x7"], data["x9"] = np.nan, 1.0
    with pytest.warns(MamissWarning, match="Removed 'x9'"):
        res = fit("y ~ .", data, family=family)
    assert res.diagnostics[["candidates", "missing"]].tolist() == ["regularized", "available"]
    assert res.params[1:].abs().idxmax() == "x0" and res.params["x9"] == 0
    assert res.fittedvalues.notna().all()
    text = " ".join(res.summary().as_text().split())
    assert "no standard errors" in text and "bootstrap() shows how stable" in text


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + b", {"method": "aic"}, "only a cross-validation"),
        ("y ~ a + b | firm", {}, "cannot absorb effects"),
        ("y ~ a + b + (1 | firm)", {}, "this is a random intercept model"),
        ("y ~ a + b", {"missing": "zero"}, "weights of its own"),
        ("y ~ a + b", {"method": [0.5, 0.5], "missing": "drop"}, "need their labels"),
    ],
)
def test_what_is_not_valid_is_refused(formula, options, message):
    with pytest.raises(MamissError, match=message):
        fit(formula, panel(gaps="b"), **OURS, **options)


def test_a_level_that_the_complete_rows_lack_has_no_average():
    data = regressors(60, 12).assign(kind=np.tile(list("abcabcabcabcabd"), 4))
    data = data.assign(
        y=data["y"] + 5 * (data["kind"] == "d"), x0=data["x0"].mask(data["kind"] == "d")
    )
    with pytest.warns(MamissWarning, match=r"kind\[T.d\].* cannot be estimated.*kind = 'd'"):
        res = ModelAverage.from_formula("y ~ .", data, missing="available", **OURS).fit()
    ridges = res.candidate_params[res.candidate_params.index.str.startswith("ridge")]
    assert len(ridges) == 9 and not ridges["kind[T.d]"].fillna(0).any()
    assert np.isnan(res.params["kind[T.d]"])


def test_the_default_on_nine_rows_predicts_about_as_well_as_their_mean():
    for seed in range(5):
        data = regressors(209, 30, seed=seed)
        train, test = data[:9], data[9:]
        errors = test["y"] - fit("y ~ .", train).predict(test)
        assert (errors**2).mean() < 1.5 * ((test["y"] - train["y"].mean()) ** 2).mean()
