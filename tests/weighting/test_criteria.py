"""Each criterion against a literal version of its formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax
from support import (
    MODEL,
    assert_optimal,
    assert_same,
    fit,
    hat,
    matrix,
    refitted_predictions,
    simulate,
    terms_of,
    wls,
)

from mamiss import ARM, IPW, KL, Jackknife, MamissError, MamissWarning

ALL = ["a", "b", "c"]
BUCKLAND = {"se": "buckland"}


def candidates(res):
    return [terms_of(label) for label in res.weights.index]


def padded(names, params):
    return pd.Series(params, ["1", *names]).reindex(["1", *ALL], fill_value=0.0).to_numpy()


def propensity(data):
    complete = data[["y", *ALL]].notna().all(axis=1).to_numpy()
    X = matrix(data, [name for name in [*ALL, "y"] if data[name].notna().all()])
    return complete, sm.Logit(1.0 * complete, X).fit(disp=0, tol=1e-12).predict()


def test_mallows():
    data = simulate()
    res = fit(MODEL, data, "mallows", var_weights="v")
    y, v = data["y"].to_numpy(), data["v"].to_numpy()
    P = np.array([hat(matrix(data, names), v) for names in candidates(res)])
    variance = v @ (y - P[-1] @ y) ** 2 / (len(y) - 4)

    def criterion(w):
        mixed = np.tensordot(w, P, 1)
        return v @ (y - mixed @ y) ** 2 + 2 * variance * np.trace(mixed)

    assert_optimal(res, criterion)


def test_mallows_with_zeros_is_the_formula_of_zhang():
    data = simulate(gaps=["b", "c"])
    res = fit(MODEL, data, missing="zero", candidates="patterns")
    y, filled, P = data["y"].to_numpy(), data.fillna(0), []
    for names in candidates(res):
        select = np.eye(len(y))[data[names].notna().all(axis=1)]
        X = select @ matrix(filled, names)
        P.append(matrix(filled, names) @ np.linalg.inv(X.T @ X) @ X.T @ select)
    variance = sm.OLS(y, matrix(data, ALL), missing="drop").fit().scale

    def criterion(w):
        mixed = np.tensordot(w, P, 1)
        return np.sum((y - mixed @ y) ** 2) + 2 * variance * np.trace(mixed)

    assert_optimal(res, criterion)
    assert_allclose(res.fittedvalues, np.tensordot(res.weights, P, 1) @ y)


@pytest.mark.parametrize("gaps", [[], ["y"]])
def test_hrcp_is_the_formula_of_wei_et_al(gaps):
    data = simulate(gaps=gaps)
    res = fit(MODEL, data, "hrcp")
    z = data["y"].fillna(0).to_numpy() / (propensity(data)[1] if gaps else 1)
    n = len(z)
    P = np.array([hat(matrix(data, names), np.ones(n)) for names in candidates(res)])
    errors = np.sqrt(n / (n - 4)) * (np.eye(n) - P[-1]) @ z

    def criterion(w):
        mixed = np.tensordot(w, P, 1)
        return np.sum((z - mixed @ z) ** 2) + 2 * errors**2 @ np.diag(mixed)

    assert_optimal(res, criterion)
    assert res.nobs == n


@pytest.mark.parametrize("refit", [False, True])
def test_jackknife_on_available_rows_equals_actual_refits(refit):
    data = simulate(90, gaps=["b", "c"])
    res = fit(MODEL, data, Jackknife(refit=refit), missing="available", var_weights="v")
    complete, predictions = data.dropna(), []
    for names in candidates(res):
        own = complete if refit else data.dropna(subset=names)
        held_out = refitted_predictions(
            matrix(own, names), own["y"].to_numpy(), own["v"].to_numpy()
        )
        predictions.append(held_out[own.index.isin(complete.index)])
    y, v = complete["y"].to_numpy(), complete["v"].to_numpy()
    assert_optimal(res, lambda w: v @ (y - w @ predictions) ** 2)


@pytest.mark.parametrize("gaps", [["y"], ["b"]])
def test_weighted_jackknife_equals_actual_refits(gaps):
    data = simulate(100, gaps=gaps)
    res = fit(MODEL, data, "jackknife", missing="ipw", var_weights="v")
    complete, p = propensity(data)
    own = data[complete]
    y, r = own["y"].to_numpy(), own["v"].to_numpy() / p[complete]
    predictions = [refitted_predictions(matrix(own, names), y, r) for names in candidates(res)]
    assert_optimal(res, lambda w: r @ (y - w @ predictions) ** 2)


def test_jackknife_on_the_weighted_response_equals_actual_refits():
    data = simulate(80, gaps=["y"])
    res = fit(MODEL, data, "jackknife", missing=IPW(apply_to="response"))
    z, ones = data["y"].fillna(0).to_numpy() / propensity(data)[1], np.ones(len(data))
    predictions = [refitted_predictions(matrix(data, names), z, ones) for names in candidates(res)]
    assert_optimal(res, lambda w: np.sum((z - w @ predictions) ** 2))


@pytest.mark.parametrize("intercept", [False, True])
def test_box_is_the_formula_of_xie_et_al(intercept):
    data = simulate(80, gaps=["y"])
    formulas = [f"y ~ {int(intercept)} + {name}" for name in ALL]
    res = fit(formulas, data, Jackknife(constraint="box"), missing="ipw", fit_options=BUCKLAND)
    complete, p = propensity(data)
    own, r = data[complete], 1 / p[complete]
    y = own["y"].to_numpy()
    designs = [matrix(own, [name])[:, 1 - intercept :] for name in ALL]
    base = refitted_predictions(matrix(own, []), y, r) if intercept else 0 * y
    departures = [refitted_predictions(X, y, r) - base for X in designs]
    assert_optimal(res, lambda w: r @ (y - base - w @ departures) ** 2, box=True)
    level = intercept * np.average(y, weights=r)
    fitted = level + res.weights.to_numpy() @ [X @ wls(X, y, r) - level for X in designs]
    assert_allclose(res.fittedvalues[complete], fitted)
    assert res.bse.isna().all()
    assert "bootstrap()" in res.summary().as_text()
    with pytest.raises(MamissError, match="bootstrap"):
        res.t_test("a = 0")


def test_under_the_box_shifting_y_shifts_only_the_intercept():
    data, box = simulate(), Jackknife(constraint="box")
    shifted = fit(MODEL, data.assign(y=data["y"] + 50), box, always="a")
    assert_allclose(
        shifted.params - fit(MODEL, data, box, always="a").params, [50, 0, 0, 0], atol=1e-8
    )
    assert shifted.importance["a"] == 1
    assert shifted.conditional_params["a"] == shifted.params["a"]


@pytest.mark.parametrize(
    ("limit", "value"),
    [("STORED_CELLS", 10**6), ("STORED_CELLS", 0), ("_MIN_ROWS_PER_CANDIDATE", 1)],
    ids=["stored", "recomputed", "reduced"],
)
def test_a_row_with_leverage_one_leaves_the_jackknife_sum(limit, value, monkeypatch):
    monkeypatch.setattr(f"mamiss.weighting.loo.{limit}", value)
    data = simulate(60).assign(once=lambda d: 1.0 * (d.index == 7))
    res = fit("y ~ a + b + once", data, fit_options=BUCKLAND)
    y, keep = data["y"].to_numpy(), data.index != 7
    predictions = [refitted_predictions(matrix(data, n), y, np.ones(60)) for n in candidates(res)]
    assert_optimal(res, lambda w: np.sum((y - w @ predictions)[keep] ** 2))
    assert res.diagnostics["rows_with_leverage_one"] == 1
    assert res.diagnostics["rows_in_criterion"] == 59


@pytest.mark.parametrize("missing", ["drop", "available", "zero", "ipw"])
@pytest.mark.parametrize(
    ("kind", "penalty"),
    [("gaussian", 2), ("binomial", "log"), ("probit", 2), ("poisson", 2), ("gamma", 3)],
)
@pytest.mark.filterwarnings("ignore:The weights are judged on only")
def test_kl(kind, penalty, missing):
    probit = kind == "probit"
    data = simulate(200, family="binomial" if probit else kind, gaps=["b", "c"])
    family = sm.families.Binomial(sm.families.links.Probit()) if probit else kind
    res = fit(MODEL, data, KL(penalty), family=family, missing=missing)
    family = res.model.family
    complete, p = propensity(data)
    data["r"] = 1 / p if missing == "ipw" else 1.0

    def glm(names, rows):
        model = sm.GLM(rows["y"], matrix(rows, names), family, var_weights=rows["r"])
        return model.fit(tol=1e-12, tol_criterion="params")

    shared_rows = missing in ("drop", "ipw")
    fits = [
        glm(n, data[complete] if shared_rows else data.dropna(subset=n)) for n in candidates(res)
    ]
    B = np.array(
        [padded(n, f.params.to_numpy()) for n, f in zip(candidates(res), fits, strict=True)]
    )
    k = np.array([len(f.params) for f in fits])
    judged = data.fillna(0) if missing == "zero" else data[complete]
    r = judged["r"].to_numpy()
    dispersion = glm(ALL, data[complete]).scale / r.mean() if kind in ("gaussian", "gamma") else 1
    charge = np.log(complete.sum()) if penalty == "log" else penalty

    def criterion(w):
        mean = family.link.inverse(matrix(judged, ALL) @ (w @ B))
        deviance = family.deviance(judged["y"].to_numpy(), mean, r * r.sum() / (r @ r))
        return deviance / dispersion + charge * w @ k

    assert_optimal(res, criterion)
    assert res.diagnostics["optimality_gap"] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binomial", "poisson"])
def test_kl_leaves_a_best_candidate_that_predicts_zero(kind):
    """With half ones, or counts that average one, the intercept alone is exactly zero."""
    y = np.arange(100) % 2 * (1 if kind == "binomial" else 2)
    family = sm.families.Binomial() if kind == "binomial" else sm.families.Poisson()
    left = 0
    for seed in range(20):
        data = pd.DataFrame(np.random.default_rng(seed).normal(size=(100, 3)), columns=ALL)
        res = fit(MODEL, data.assign(y=y), "kl", family=kind)
        fits = [sm.GLM(y, matrix(data, n), family).fit(tol=1e-12) for n in candidates(res)]
        etas = np.array([f.model.exog @ f.params for f in fits])
        k = np.array([len(f.params) for f in fits])

        def criterion(w, etas=etas, k=k):
            return family.deviance(y, family.link.inverse(w @ etas)) + 2 * w @ k

        assert_optimal(res, criterion)
        left += k[res.candidate_table["criterion"].argmin()] == 1 and res.weights.max() < 1
    assert left


@pytest.mark.parametrize("method", ["aic", "aicc", "bic"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial"])
def test_weighted_information_criteria_are_equation_4_of_schomaker_et_al(kind, method):
    data = simulate(family=kind, gaps=["b"])
    res = fit(MODEL, data, method, family=kind, missing="ipw")
    complete, p = propensity(data)
    own, r, n = data[complete], 1 / p[complete], len(data)
    scores = []
    for names in candidates(res):
        mean = (
            sm.GLM(own["y"], matrix(own, names), res.model.family, var_weights=r).fit(tol=1e-13).mu
        )
        if kind == "gaussian":
            sd = np.sqrt(np.average((own["y"] - mean) ** 2, weights=r))
            loglike, k = r @ stats.norm.logpdf(own["y"], mean, sd), len(names) + 2
        else:
            loglike, k = r @ stats.bernoulli.logpmf(own["y"], mean), len(names) + 1
        charge = {"aic": 2 * k, "aicc": 2 * k + 2 * k * (k + 1) / (n - k - 1), "bic": k * np.log(n)}
        scores.append(charge[method] - 2 * loglike)
    assert_allclose(res.candidate_table["criterion"], scores, rtol=1e-9)
    assert_allclose(res.weights, softmax(-np.array(scores) / 2), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "poisson", "gamma"])
def test_arm_equals_a_literal_loop_within_monte_carlo_error(kind):
    data, splits = simulate(60, family=kind), 150
    res = fit(["y ~ a", "y ~ a + b"], data, ARM(splits), family=kind, fit_options={"rng": 0})
    rng, y, family, draws = np.random.default_rng(1), data["y"].to_numpy(), res.model.family, []
    for _ in range(splits):
        first, second = np.split(rng.permutation(60), 2)
        loglike = []
        for names in candidates(res):
            X = matrix(data, names)
            half = sm.GLM(y[first], X[first], family).fit()
            loglike.append(family.loglike(y[second], half.predict(X[second]), scale=half.scale))
        draws.append(softmax(loglike)[0])
    assert abs(res.weights.iloc[0] - np.mean(draws)) < 3 * np.std(draws) * np.sqrt(2 / splits)
    assert res.candidate_table["nobs"].tolist() == [60, 60]


@pytest.mark.parametrize("method", ["aic", "bic", "mallows", "jackknife", "hrcp", "kl", "arm"])
def test_select_is_the_best_single_candidate(method):
    data = simulate()
    averaged = fit(MODEL, data, method, fit_options={"rng": 0})
    res = fit(MODEL, data, method, fit_options=BUCKLAND | {"select": True, "rng": 0})
    best = (
        -averaged.weights if method == "arm" else averaged.candidate_table["criterion"]
    ).idxmin()
    assert res.weights[best] == 1 == res.weights.sum()
    expected = res.candidate(best)
    assert_allclose(res.params[expected.params.index], expected.params)
    assert_allclose(res.bse[expected.params.index], expected.bse)


def test_own_weights_by_position_or_label():
    data = simulate(gaps=["b"])
    first = fit(MODEL, data)
    assert_same(fit(MODEL, data, first.weights.to_numpy()), first)
    assert_same(fit(MODEL, data, first.weights[::-1]), first)
    with pytest.raises(MamissError, match="labels of your weights"):
        fit(MODEL, data, first.weights.rename({"a": "z"}))


def test_own_weights_are_rescaled_over_the_candidates_that_fit():
    with pytest.warns(MamissWarning, match="your weights were rescaled"):
        res = fit(["y ~ a", "y ~ b", MODEL], simulate(4), [0.1, 0.3, 0.6])
    assert_allclose(res.weights, [0.25, 0.75, 0])


@pytest.mark.parametrize("method", ["mallows", "jackknife", "kl"])
def test_duplicated_candidates_change_nothing(method):
    data, formulas = simulate(), ["y ~ 1", "y ~ a", "y ~ a + b", MODEL]
    assert_same(fit(formulas * 3, data, method), fit(formulas, data, method), rtol=1e-7)


def test_jackknife_on_long_data_equals_the_literal_criterion():
    data = simulate(40_000, gaps=["b"]).assign(a=lambda d: d["a"] + 0.5 * d["v"])
    res = fit(["y ~ a", "y ~ b", "y ~ c + t"], data, missing="available", var_weights="v")
    complete, errors = data["b"].notna(), []
    for names in candidates(res):
        rows = data.dropna(subset=names)
        root = np.sqrt(rows["v"].to_numpy())
        basis, y = np.linalg.qr(matrix(rows, names) * root[:, None])[0], rows["y"] * root
        errors.append(((y - basis @ (y @ basis)) / (1 - (basis**2).sum(axis=1)))[complete])
    assert_optimal(res, lambda w: np.sum((w @ np.array(errors)) ** 2))


@pytest.mark.parametrize("missing", ["drop", "available", "zero", "ipw"])
def test_equal_weights_are_the_plain_mean_of_the_candidates(missing):
    data = simulate(gaps="b")
    res = fit(MODEL, data, "equal", missing=missing)
    assert_allclose(res.weights, 1 / 8)
    assert_allclose(res.params, res.candidate_params.mean())
    assert_allclose(res.bse, fit(MODEL, data, [1 / 8] * 8, missing=missing).bse)
    assert "equal" in res.summary().as_text()
    with pytest.raises(MamissError, match="no candidate leads"):
        res.top(weight=0.5)
    with pytest.raises(MamissError, match="no candidate is the best"):
        fit(MODEL, data, "equal", missing=missing, fit_options={"select": True})
