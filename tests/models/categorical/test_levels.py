"""Ordinal and multinomial models, against statsmodels and literal loops."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit, ndtr, softmax
from support import (
    MODEL,
    assert_optimal,
    buckland,
    exported,
    fit,
    graded,
    simulate,
    terms_of,
)

from mamiss import CV, Impute, MamissError

LEVELS, NAMES = ["low", "medium", "high"], ["a", "b", "c"]
FAMILIES = ["ordinal", "ordinalprobit", "multinomial"]
every = pytest.mark.parametrize("family", FAMILIES)
both = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


def chances(family, params, data):
    """From parameters in the order of `params`, for all of a, b and c."""
    X, params = data[NAMES].fillna(0).to_numpy(), np.asarray(params)
    if family == "multinomial":
        eta = np.column_stack([np.ones(len(X)), X]) @ params.reshape(2, 4).T
        return softmax(np.column_stack([np.zeros(len(X)), eta]), axis=1)
    below = (expit if family == "ordinal" else ndtr)(params[3:] - (X @ params[:3])[:, None])
    return np.diff(below, prepend=0, append=1)


def deviance(family, params, data):
    own = chances(family, params, data)[np.arange(len(data)), data["y"].cat.codes]
    return -2 * np.log(own).sum()


def literal(family, data, label):
    """One candidate by Newton's method on numerical derivatives: parameters, errors, count."""
    used = [name in terms_of(label) for name in NAMES]
    free = np.array([True, *used] * 2 if family == "multinomial" else [*used, True, True])
    start = np.zeros(8) if family == "multinomial" else np.array([0, 0, 0, -0.5, 0.5])
    data = data.dropna(subset=terms_of(label))

    def padded(values):
        found = np.zeros(len(free))
        found[free] = values
        return found

    def half(values):
        return deviance(family, padded(values), data) / 2

    top = start[free]
    for _ in range(6):
        hessian = sm.tools.numdiff.approx_hess3(top, half)
        slope = sm.tools.numdiff.approx_fprime(top, half, centered=True)
        top = top - np.linalg.solve(hessian, slope)
    return padded(top), padded(np.sqrt(np.diag(np.linalg.inv(hessian)))), free.sum()


CANDIDATES = ["y ~ 1", "y ~ a", "y ~ a + b"]


@pytest.mark.slow
@every
def test_an_aic_average_is_that_of_a_loop(family):
    data = graded()
    res = buckland([*CANDIDATES[1:], MODEL], data, "aic", family=family)
    params, errors, counts = map(
        np.array, zip(*(literal(family, data, label) for label in res.weights.index), strict=True)
    )
    weights = softmax([-deviance(family, own, data) / 2 for own in params] - counts)
    assert_allclose(res.weights, weights, rtol=1e-5)
    assert_allclose(res.params, weights @ params, rtol=1e-5)
    assert_allclose(res.bse, weights @ np.hypot(errors, params - weights @ params), rtol=1e-4)
    assert_allclose(res.predict(), chances(family, res.params, data), atol=1e-12)


@pytest.mark.slow
@both
def test_kl_weights_minimise_the_deviance_of_the_averaged_parameters(family):
    data = graded(1, "b")
    res = fit([*CANDIDATES, "y ~ b + c"], data, "kl", family=family, missing="available")
    params, _, counts = map(
        np.array, zip(*(literal(family, data, label) for label in res.weights.index), strict=True)
    )
    assert_allclose(res.candidate_params, params, atol=1e-6)
    params, complete = res.candidate_params.to_numpy(), data.dropna()
    assert_optimal(res, lambda w: deviance(family, w @ params, complete) + 2 * w @ counts)


@both
def test_cv_weights_minimise_the_deviance_of_refits(family):
    data = graded(2).assign(fold=lambda d: d["firm"] % 3)
    formulas = [*CANDIDATES, MODEL]
    res = fit(formulas, data, CV("fold"), family=family)
    refits = [
        fit(formulas, data[data["fold"] != k], "aic", family=family).candidate_params.to_numpy()
        for k in range(3)
    ]
    held = [data[data["fold"] == k] for k in range(3)]
    assert_optimal(
        res, lambda w: sum(deviance(family, w @ p, d) for p, d in zip(refits, held, strict=True))
    )


@pytest.mark.parametrize(
    ("family", "binary"), list(zip(FAMILIES, ["binomial", "probit", "binomial"], strict=True))
)
def test_two_levels_give_the_binary_model(family, binary):
    data = simulate(family="binomial", gaps="b")
    res, plain = (fit(MODEL, data, family=own, missing="available") for own in (family, binary))
    assert_allclose(res.weights, plain.weights, atol=1e-6)
    assert_allclose(res.predict()[1], plain.predict(), atol=1e-6)


def test_a_multinomial_fit_matches_statsmodels():
    data = graded(3)
    theirs = sm.MNLogit(data["y"].cat.codes, sm.add_constant(data[NAMES]))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"]}}
    theirs = theirs.fit(disp=0, **options)
    res = buckland([MODEL], data, family="multinomial", groups="firm")
    assert res.params.index.tolist()[:2] == [("medium", "Intercept"), ("medium", "a")]
    assert_allclose(res.params["high"], theirs.params[1], rtol=1e-7)
    # statsmodels counts the columns, and not all the parameters, in its small correction.
    assert_allclose(res.bse["high"], theirs.bse[1], rtol=0.01)
    effects = res.get_margeff()
    assert_allclose(effects.margeff, theirs.get_margeff().margeff.T.ravel(), rtol=1e-6)
    assert_allclose(effects.margeff_se, theirs.get_margeff().margeff_se.T.ravel(), rtol=0.01)


@every
def test_margins_and_predictions_have_the_errors_of_the_delta_method(family):
    data = graded(4)
    res = fit(MODEL, data, family=family, fit_options={"se": "calibrated"})
    union = fit([MODEL], data, family=family)

    def slopes(params):
        ends = (chances(family, params, data.assign(a=data["a"] + h)) for h in (1e-4, -1e-4))
        return np.subtract(*ends).mean(axis=0) / 2e-4

    effects, predicted = res.get_margeff("a"), res.get_prediction(data[:1])
    for function, value, error in (
        (slopes, effects.margeff, effects.margeff_se),
        (
            lambda p: chances(family, p, data)[0],
            *(predicted.predicted_mean.iloc[0], predicted.se_mean.iloc[0]),
        ),
    ):
        gradient = approx_fprime(union.params.to_numpy(), function, 1e-6)
        variance = np.diag(gradient @ union.cov_params() @ gradient.T)
        shrinkage = function(union.params) - function(res.params)
        assert_allclose(value, function(res.params), rtol=1e-6)
        assert_allclose(error**2, variance + shrinkage**2, rtol=1e-3)
    assert effects.margeff.index.tolist() == [(level, "a") for level in LEVELS]
    assert predicted.summary_frame().index.tolist() == [(0, level) for level in LEVELS]


@both
def test_the_effect_plot_has_a_curve_for_each_level(family):
    data = graded(4)
    res = fit(MODEL, data, family=family)
    lines = res.plot_effect("a").axes[0].lines
    expected = chances(family, res.params, data.assign(a=data["a"].min())).mean(axis=0)
    assert [line.get_label() for line in lines] == LEVELS
    assert_allclose([line.get_ydata()[0] for line in lines], expected)
    (line,) = res.plot_effect("a", level="high").axes[0].lines
    assert_allclose(line.get_ydata(), lines[2].get_ydata())
    with pytest.raises(MamissError, match="Did you mean 'high'"):
        res.plot_effect("a", level="hihg")
    plt.close("all")


@every
def test_a_file_averages_the_chances_over_a_gap(family, tmp_path):
    data = graded(13, "a")
    res = fit(MODEL, data, family=family, missing=Impute(m=5), fit_options={"rng": 0})
    stored, rows = exported(res, tmp_path), data[:30].assign(a=np.nan)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    assert_allclose(stored.predict(data.dropna()), res.predict(data.dropna()), atol=1e-12)
    given = sm.OLS.from_formula("a ~ b + c", pd.concat(res.imputations)).fit()
    points, shares = np.polynomial.hermite_e.hermegauss(21)
    each = [
        chances(family, res.params, rows.assign(a=given.predict(rows) + np.sqrt(given.scale) * z))
        for z in points
    ]
    expected = np.average(each, axis=0, weights=shares)
    assert np.abs(each[10] - expected).max() > 0.04  # which is what the mean alone would give
    assert_allclose(stored.predict(rows), expected, atol=0.005)
    # The fit itself draws from donors, and so has their noise.
    assert np.linalg.norm(res.predict(rows) - expected) < np.linalg.norm(each[10] - expected) / 2
