"""Ordinal and multinomial models, against statsmodels and literal loops."""

import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, ndtr, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score
from statsmodels.genmod.families import links
from support import (
    MODEL,
    assert_optimal,
    assert_same,
    buckland,
    exported,
    fit,
    graded,
    simulate,
    terms_of,
)

from mamiss import CV, Focus, Impute, MamissError, MamissWarning, ModelAverage, compare
from mamiss.fitting.categories.links import Softmax
from mamiss.fitting.categories.loss import SoftmaxDeviance
from mamiss.fitting.categories.ridge import SoftmaxRidge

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


def test_probit_is_short_for_the_binomial_family_with_that_link():
    data = simulate(family="binomial", gaps="b")
    family = sm.families.Binomial(links.Probit())
    assert_same(fit(MODEL, data, family="probit"), fit(MODEL, data, family=family))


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


def test_the_order_is_the_declared_one_or_that_of_numbers():
    data = graded(5)
    res, codes = fit(MODEL, data, family="ordinal"), data["y"].cat.codes
    assert list(res.params.index) == [*NAMES, "low|medium", "medium|high"]
    assert_allclose(res.predict(which="linear"), data[NAMES] @ res.params[NAMES])
    text = data.assign(y=data["y"].astype(str))
    for formula, frame in (
        (MODEL, data.assign(y=10.0**codes)),
        (MODEL, data.assign(y=data["y"].cat.add_categories("unused"))),
        (MODEL, data.assign(y=pd.Categorical(codes, [2, 0, 1]))),
        (f"C(y, levels={LEVELS}) ~ a + b + c", text),
        (f"{MODEL} - 1", data),
    ):
        assert_same(fit(formula, frame, family="ordinal"), res)
    assert_same(ModelAverage(data["y"], data[NAMES], family="ordinal").fit(), res)
    backwards = fit(MODEL, data.assign(y=-codes), family="ordinal")
    assert_allclose(backwards.params[NAMES], -res.params[NAMES], atol=1e-7)
    for formula, frame in (
        (MODEL, text),
        ("C(y) ~ a", text),
        (MODEL, text.astype({"y": "category"})),
    ):
        with pytest.raises(MamissError, match="no order is declared"):
            fit(formula, frame, family="ordinal")


@pytest.mark.parametrize("options", [{}, {"groups": "firm"}, {"candidates": "flexible"}], ids=str)
def test_the_reference_level_changes_no_prediction(options):
    data = graded(6, "b")
    res = fit(MODEL, data, family="multinomial", **options)
    for formula, frame in (
        (MODEL, data.assign(y=data["y"].astype(str))),
        ("C(y, Treatment('medium')) ~ a + b + c", data),
    ):
        other = fit(formula, frame, family="multinomial", **options).predict()
        assert other.columns[0] != "low"
        assert_allclose(other[LEVELS], res.predict(), atol=1e-5)


def test_tables_and_hypotheses_go_by_level():
    res = fit(MODEL, graded(7), Focus("[high] a"), family="multinomial")
    difference = res.params["high", "a"] - res.params["medium", "a"]
    assert_allclose(res.t_test("[high] a = [medium] a").effect, difference)
    table = res.summary(keep="a", labels={"a": "Age", "high": "Top"}, only_coefficients=True)
    assert [row[0].data for row in table.tables[0][1:]] == ["[medium] Age", "[Top] Age"]
    assert "[medium]" not in compare([res], keep="high").as_text()
    with pytest.raises(MamissError, match=r"2 coefficients. Choose one of '\[medium\] a'"):
        fit(MODEL, graded(7), Focus("a"), family="multinomial")


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MamissWarning)
        res = fit(*arguments, **options)
    return res, " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(("count", "rare"), [(9, True), (10, False)])
def test_a_rare_level_is_named(count, rare):
    data = graded(8).astype({"y": str})
    data.loc[: count - 1, "y"] = "other"
    text = said(MODEL, data, family="multinomial")[1]
    assert ("'other' (9 rows)" in text) == rare == bool(text)


def test_a_separated_level_is_named_even_if_it_is_the_reference():
    data = graded(8)
    text = said(MODEL, data.assign(c=data["c"] + 20 * (data["y"] == "low")), family="multinomial")[
        1
    ]
    assert "The level 'low' of 'y' is separated: it is predicted perfectly" in text
    data["c"] = 1 * ((data["year"] == 0) & (data["y"] != "medium"))
    assert "'medium' of 'y' is separated: it is ruled" in said(MODEL, data, family="multinomial")[1]


@both
@pytest.mark.parametrize("level", LEVELS)
def test_a_level_that_the_complete_rows_lack_has_no_chance_there(family, level):
    data = graded(9)
    data["b"] = data["b"].mask(data["y"] == level)
    options = {"family": family, "fit_options": {"se": "buckland", "cov_type": "HC0"}}
    res, text = said([MODEL], data, missing="drop", **options)
    assert f"No complete row has the level {level!r}" in text
    found, other = (
        res.get_prediction(data.dropna()),
        fit([MODEL], data.dropna(), **options),
    )
    assert found.predicted_mean[level].max() < 1e-6
    assert_allclose(found.predicted_mean.drop(columns=level), other.predict(), atol=1e-6)
    assert_allclose(found.se_mean.drop(columns=level), other.get_prediction().se_mean, atol=1e-5)


@both
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_level_seen_once_survives_folds_resamples_and_imputation(family):
    data = graded(10, "b").assign(y=lambda d: 1.0 * d["y"].cat.codes)
    data.loc[data.dropna().index[0], "y"] = 1.5
    res = fit(
        MODEL, data, CV(3, repeats=1), family=family, missing=Impute(m=2), fit_options={"rng": 0}
    )
    assert res.importance["a"] > 0.7 and not res.bootstrap(5, rng=0).failures.sum()
    found = res.validate(2)
    assert found.nobs == len(data) and np.isfinite(found.scores["deviance"])


@both
@pytest.mark.parametrize("imputer", ["smc", "em"])
def test_an_imputed_response_is_one_of_its_levels_and_follows_the_covariates(family, imputer):
    data = graded(11, "b").assign(y=lambda d: 10.0 ** d["y"].cat.codes)
    hidden = data.index % 3 == 0
    res = fit(
        MODEL,
        data.assign(y=data["y"].mask(hidden)),
        family=family,
        missing=Impute(imputer, m=4),
        fit_options={"rng": 0},
    )
    drawn = pd.concat([own[hidden] for own in res.imputations])
    assert set(drawn["y"]) == {1, 10, 100} and res.nobs == len(data)
    expected = data[["a", "y"]].corr("spearman").iloc[0, 1]
    assert abs(drawn[["a", "y"]].corr("spearman").iloc[0, 1] - expected) < 0.2


@both
def test_held_out_scores_are_those_of_scikit_learn(family):
    data = graded(12, "b")
    found = fit(MODEL, data, family=family).validate(3)
    y, predicted = data["y"].cat.codes, found.predictions[LEVELS].to_numpy()
    assert_allclose(found.scores["deviance"], 2 * log_loss(y, predicted))
    briers = [brier_score_loss(y == k, predicted[:, k]) for k in range(3)]
    assert_allclose(found.scores["brier"], sum(briers))
    if family == "multinomial":
        assert_allclose(found.scores["auc"], roc_auc_score(y, predicted, multi_class="ovr"))
        eta = np.log(predicted)

        def loss(p):
            return log_loss(y, softmax(p[0] * eta + [0, *p[1:]], axis=1))
    else:
        rank, eta = predicted @ [0, 1, 2], sm.families.links.Logit()(predicted.cumsum(1)[:, :2])
        ahead = np.subtract.outer(rank, rank)[np.subtract.outer(*[y.to_numpy()] * 2) > 0]
        assert_allclose(found.scores["concordance"], np.mean(ahead > 0))

        def loss(p):
            return log_loss(y, np.diff(expit(p[0] * eta + p[1:]), prepend=0, append=1))

    assert_allclose(found.scores["calibration_slope"], minimize(loss, [1, 0, 0]).x[0], atol=1e-3)


def test_validations_are_compared_by_the_names_of_their_levels():
    data = graded(12)
    ordered = fit([MODEL], data, family="ordinal").validate(2)
    other = fit([MODEL], data.astype({"y": str}), family="multinomial").validate(2)
    assert "Deviance, less the best" in compare([ordered, other]).as_text()


def test_counts_given_as_sampling_weights_are_warned_of():
    with pytest.warns(MamissWarning, match="look like counts"):
        fit([MODEL], graded().assign(Freq=3), family="ordinal", sample_weights="Freq")


@pytest.mark.parametrize("family", ["ordinal", "binomial", "gaussian"])
def test_responses_beyond_the_answered_rows_follow_the_model_s_own_lines(family):
    """The imputer's bends are not carried there. They would triple the error."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 20, 500), "z": rng.normal(size=500)})
    latent = data["x"] + data["z"] + rng.logistic(size=500)
    y = {"ordinal": np.digitize(latent, [11, 14, 17]), "binomial": latent > 14}.get(family, latent)
    data = data.assign(y=(y + 0 * latent).mask(data["x"] < 9), z=data["z"].mask(data.index < 9))
    dropped, res = (
        fit(["y ~ x + z"], data, family=family, missing=missing, fit_options={"rng": 0})
        for missing in ("drop", Impute(m=10))
    )
    assert abs(res.params["x"] - dropped.params["x"]) < dropped.bse["x"]
    assert res.bse["x"] < 1.5 * dropped.bse["x"]


@every
def test_a_file_averages_the_chances_over_a_gap(family, tmp_path):
    data = graded(13, "a")
    res = fit(MODEL, data, family=family, missing=Impute(m=5), fit_options={"rng": 0})
    stored, rows = exported(res, tmp_path), data[:30].assign(a=np.nan)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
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


@pytest.mark.parametrize("levels", [2, 3, 6])
def test_a_softmax_ridge_is_scikit_learn_s_and_nearly_leaves_each_row_out(levels):
    rng = np.random.default_rng(levels)
    Z = np.column_stack([np.ones(90), rng.normal(size=(90, 6))])
    y = np.argmax(Z[:, 1:3] @ rng.normal(size=(2, levels)) + rng.gumbel(size=(90, levels)), axis=1)
    link, free = Softmax(links.Logit(), tuple(range(levels))), np.arange(7) == 0
    ridge = SoftmaxRidge(SoftmaxDeviance(link, 1.0 * y, np.ones(90)), Z, free)
    found = ridge.fit(5.0, None)
    # With two levels, scikit-learn penalises their difference.
    peer = LogisticRegression(
        C=(2 + 2 * (levels == 2)) / (5.0 * ridge.unit), tol=1e-10, solver="newton-cg"
    )
    fitted = peer.fit(Z[:, 1:], y).predict_proba(Z[:, 1:])
    assert_allclose(link.mean(Z @ found.params), fitted, atol=1e-6)
    peer.set_params(tol=1e-5, warm_start=True)
    held = [
        peer.fit(np.delete(Z[:, 1:], i, 0), np.delete(y, i)).predict_proba(Z[[i], 1:])[0]
        for i in range(90)
    ]
    optimism = log_loss(y, held) - log_loss(y, fitted)
    assert abs(log_loss(y, link.mean(found.held_out)) - log_loss(y, held)) < 0.15 * optimism


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ a + (1 | firm)", "ordinal", "random effects"),
        ("y ~ a | firm", "multinomial", "absorbing effects"),
        ("y ~ a + offset(b)", "multinomial", "no one level"),
        ("v ~ a", "multinomial", "at most 50 levels"),
        ("v ~ a", "ordinal", "at most 101 levels"),
        ("cbind(year, firm) ~ a", "ordinal", "one row for each case"),
        ("I(year < 9) ~ a", "ordinal", r"constant \(True\)"),
        ("y ~ a", "ordnial", "Did you mean 'ordinal'"),
        ("y ~ a", "binomial", "family='ordinal' or 'multinomial'"),
        ("Surv(t) ~ a", "ordinal", "Leave family out"),
    ],
)
def test_what_cannot_be_fitted_is_explained(formula, family, message):
    with pytest.raises(MamissError, match=message):
        fit(formula, graded(), family=family)
