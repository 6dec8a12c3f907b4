"""Propensity models, and what IPW reports and refuses."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr
from support import MODEL, assert_same, buckland, fit, simulate

from mamiss import IPW, MamissError, MamissWarning
from mamiss.fitting.family import Family
from mamiss.fitting.problem import plain_problem
from mamiss.fitting.shrinkage.smooth import fit_additive
from mamiss.fitting.shrinkage.sparse import PENALTIES, solve_penalized

LOGIT = Family.of("binomial")


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_formula_with_outside_columns_equals_statsmodels(link, mroz):
    right = "nwifeinc + age + np.log(huswage) + C(kidslt6 > 0)"
    res = buckland(["lwage ~ educ + exper"], mroz, missing=IPW(right, link=link))
    expected = getattr(smf, link)(f"inlf ~ {right}", mroz).fit(disp=0, tol=1e-12)
    assert_allclose(res.propensity.params, expected.params, rtol=1e-8)
    assert_allclose(res.propensity.probabilities, expected.predict(), rtol=1e-8)
    assert_allclose(res.propensity.model.llf, expected.llf)
    r = 1 / expected.predict()[mroz["inlf"] == 1]
    assert res.propensity.max_weight == pytest.approx(r.max())
    assert res.propensity.effective_sample_size == pytest.approx(r.sum() ** 2 / (r @ r))
    workers = mroz[mroz["inlf"] == 1]
    assert_same(res, smf.wls("lwage ~ educ + exper", workers, weights=r).fit(cov_type="HC0"))


def test_the_default_model_has_what_is_never_missing():
    names = fit(MODEL, simulate(gaps=["b"]), missing="ipw").propensity.params.index
    assert list(names) == ["Intercept", "a", "c", "y"]
    names = fit(MODEL, simulate(gaps=["b", "y"]), missing="ipw").propensity.params.index
    assert list(names) == ["Intercept", "a", "c"]
    assert fit(MODEL, simulate()).propensity is None


def test_known_probabilities_clipping_and_the_weighted_response():
    data = simulate(gaps=["y"]).assign(p=lambda d: d["v"] / 2)
    res = buckland([MODEL], data, missing=IPW(probabilities="p", clip=0.4, apply_to="response"))
    z = data.assign(y=data["y"].fillna(0) / data["p"].clip(0.4))
    assert_same(res, smf.ols(MODEL, z).fit(cov_type="HC0"))
    dotted = fit("y ~ .", data[["y", "a", "p"]], missing=IPW(probabilities="p"))
    assert list(dotted.params.index) == ["Intercept", "a"]


def test_rows_known_only_through_the_propensity_formula_still_count():
    data = simulate(gaps=["y"])
    data.loc[data["y"].isna(), ["a", "b", "c"]] = np.nan
    assert len(fit(MODEL, data, missing=IPW("v")).propensity.probabilities) == len(data)


# mgcv 1.8-41: gam(inlf ~ s(nwifeinc, bs="cr") + s(exper, bs="cr") + s(age, bs="cr") + kidslt6);
# the total degrees of freedom, and the fitted values of every hundredth row.
MGCV = {
    "logit": (
        6.62594,
        [0.738556, 0.494962, 0.693448, 0.880058, 0.501307, 0.237637, 0.247798, 0.334083],
    ),
    "probit": (
        6.59630,
        [0.733414, 0.496863, 0.690141, 0.887279, 0.501925, 0.241994, 0.253580, 0.337759],
    ),
}


@pytest.mark.parametrize("link", MGCV)
def test_the_smooth_model_equals_mgcv(link, mroz):
    missing = IPW("nwifeinc + exper + age + kidslt6", smooth=True, link=link)
    propensity = fit("lwage ~ educ", mroz, missing=missing).propensity
    assert propensity.df == pytest.approx(MGCV[link][0], abs=1e-3)
    assert_allclose(propensity.probabilities[::100], MGCV[link][1], atol=1e-5)


def test_gcv_equals_mgcv(mroz):
    # gam(lwage ~ s(exper, bs="cr") + s(faminc, bs="cr"))
    workers = mroz[mroz["inlf"] == 1]
    X = workers[["exper", "faminc"]].to_numpy(float)
    model = fit_additive(Family.of("gaussian"), X, workers["lwage"].to_numpy(), np.ones(2, bool))
    assert model.edf == pytest.approx(6.16488, abs=1e-3)
    expected = [1.054878, 0.552699, 1.587599, 1.350361, 1.145973]
    assert_allclose(model.matrix(X[::100]) @ model.params, expected, atol=1e-5)


# The lasso from glmnet 4.1-6; SCAD and MCP from skglm 0.5. Columns are standardised.
NONCONVEX = [0.3553343, -0.2313762, 0.5089912, 0.9506161, -0.7675258, -0.7663451, 0, 0, 0]
PENALIZED = [
    ("lasso", 0.05, [0.3029841, 0, 0.1514447, 0.5539328, -0.2162811, -0.2450933, 0, 0, 0]),
    (
        "lasso",
        0.01,
        [
            0.3397204,
            -0.1580590,
            0.4211405,
            0.8534006,
            -0.6211116,
            -0.6270685,
            0.0240020,
            -0.0138870,
            -0.0064656,
        ],
    ),
    ("scad", 0.03, NONCONVEX),
    ("mcp", 0.03, NONCONVEX),
]


@pytest.mark.parametrize(("penalty", "strength", "expected"), PENALIZED)
def test_penalised_fits_equal_glmnet_and_skglm(penalty, strength, expected, mroz):
    X = mroz[["nwifeinc", "educ", "exper", "age", "kidslt6", "kidsge6", "huseduc", "unem"]]
    problem = plain_problem(X.to_numpy(float), mroz["inlf"].to_numpy(float))
    params, _ = solve_penalized(
        LOGIT, problem.Z, problem.y, PENALTIES[penalty], strength, np.zeros(9)
    )
    assert_allclose(params, expected, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_bic_finds_a_sparse_propensity(penalty, link):
    rng = np.random.default_rng(0)
    data = {f"x{j}": rng.normal(size=400) for j in range(500)}
    seen = rng.random(400) < expit(1 + 1.2 * data["x3"] - 1.2 * data["x7"])
    data["y"] = np.where(seen, data["x0"] + rng.normal(size=400), np.nan)
    params = fit(
        "y ~ x0", data, missing=IPW(".", penalty=penalty, link=link, clip=0.05)
    ).propensity.params
    assert list(params.index[params != 0]) == ["Intercept", "x3", "x7"]
    if penalty in ("scad", "mcp"):  # large coefficients are not shrunk at all
        X = sm.add_constant(np.column_stack([data["x3"], data["x7"]]))
        oracle = {"logit": sm.Logit, "probit": sm.Probit}[link](1.0 * seen, X).fit(disp=0)
        assert_allclose(params[params != 0], oracle.params, rtol=1e-5)


def test_one_missing_response_simply_works():
    data = simulate(400)
    for row in (0, data["a"].idxmax()):
        gappy = data.assign(y=data["y"].mask(data.index == row))
        res = fit(MODEL, gappy, missing=IPW(penalty="scad"))
        assert res.propensity.description == "scad logit"
        assert_allclose(res.params, fit(MODEL, gappy, missing="drop").params, atol=1e-3)
        assert fit(MODEL, gappy, "hrcp").propensity.description == "scad logit"
        res = fit(MODEL, gappy)
        assert res.diagnostics["missing"] == "balance"
        dropped = fit(MODEL, gappy, "kl", missing="drop")
        assert (abs(res.params - dropped.params) < 0.1 * dropped.bse).all()


def test_near_zero_probabilities_and_separation_name_clip():
    data = simulate(gaps=["y"]).assign(p=lambda d: np.where(d.index < 5, 0.002, 0.7))
    with pytest.warns(MamissWarning, match=r"below 0.01 for 5 rows.*clip"):
        fit(MODEL, data, missing=IPW(probabilities="p"))
    assert fit(MODEL, data, missing=IPW(probabilities="p", clip=0.05)).propensity.max_weight == 20
    with pytest.warns(MamissWarning, match="separates.*clip"):
        fit(MODEL, data.assign(y=data["y"].mask(data["g"] == "r")), missing=IPW("a + g"))
    with pytest.warns(MamissWarning, match="separates.*clip"):
        res = fit(MODEL, simulate().assign(y=lambda d: d["y"].mask(d["a"] > 0.5)), missing="ipw")
    assert res.propensity.max_weight == pytest.approx(1, abs=1e-3)


def test_estimators_that_depend_on_where_zero_lies_say_so():
    data = simulate(gaps=["y"])
    with pytest.warns(MamissWarning, match="where zero lies.*'y'"):
        fit(MODEL, data.assign(y=data["y"] + 10), "hrcp")
    data = simulate(gaps=["b"]).assign(b=lambda d: d["b"] + 10)
    with pytest.warns(MamissWarning, match="where zero lies.*'b'"):
        fit(MODEL, data, missing="zero")
    fit("y ~ a + center(b)", data, missing="zero")


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        (IPW("a + b"), "reads 'b', with .* missing values"),
        (IPW("a + zz"), "propensity formula names 'zz'"),
        (IPW(probabilities="v"), r"must lie in \(0, 1\]"),
        (IPW(probabilities=np.zeros(150)), r"must lie in \(0, 1\]"),
        (IPW(apply_to="response"), "needs complete covariates, but 'b'"),
    ],
)
def test_errors(missing, message):
    with pytest.raises(MamissError, match=message):
        fit(MODEL, simulate(gaps=["b", "y"]), missing=missing)


def test_classical_errors_are_refused():
    with pytest.raises(MamissError, match="invalid under missing='IPW on rows'"):
        fit(MODEL, simulate(gaps=["y"]), missing="ipw", fit_options={"cov_type": "nonrobust"})


def test_the_default_beats_the_published_error_on_the_beijing_data(paper_data):
    data = paper_data("beijing_2015_07.csv").dropna()
    data.iloc[:, 1:] = (data - data.mean()).div(data.std()).iloc[:, 1:]
    rng, ratios = np.random.default_rng(0), []
    for _ in range(100):
        order = rng.permutation(len(data))
        train, test = data.iloc[order[:400]], data.iloc[order[400:]]
        seen = rng.random(400) < ndtr(0.5 * train[["pm10", "co", "dewp"]].sum(axis=1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MamissWarning)  # rain is often constant
            ours = fit(
                "pm25 ~ .", train.assign(pm25=train["pm25"].where(seen)), candidates="nested"
            )
            full = fit("pm25 ~ .", train, "mallows", candidates="nested")
        errors = [np.sum((test["pm25"] - res.predict(test)) ** 2) for res in (ours, full)]
        ratios.append(errors[0] / errors[1])
    assert np.mean(ratios) < 1.14


def test_uneven_weights_are_pointed_out():
    rng, warned = np.random.default_rng(0), 0
    for seed in range(20):
        data = simulate(1000, seed)
        data["y"] = data["y"].mask(rng.logistic(size=1000) < 2 * data["a"] / data["a"].std() - 0.5)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(MODEL, data, missing="ipw")
        warned += any("IPW(clip=" in str(own.message) for own in caught)
    assert warned >= 18
