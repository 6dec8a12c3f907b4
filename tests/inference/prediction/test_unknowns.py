"""What is unknown of a row is averaged over: a new group's effects, and gaps that are new."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from support import MODEL, fit, panel, simulate

from mamiss import Impute, MamissError


@pytest.fixture(scope="module")
def clustered():
    """A rare outcome whose groups differ widely."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(2400) // 8, "x": rng.normal(size=2400)})
    eta = -3.5 + 0.5 * data["x"] + 2.5 * rng.normal(size=300)[data["g"]]
    data["y"] = 1 * (rng.random(2400) < expit(eta))
    return data, fit("y ~ x + (1 | g)", data, family="binomial")


def test_a_new_group_gets_the_rate_and_not_that_of_a_typical_group(clustered):
    data, res = clustered
    new = data.drop(columns="g")
    assert res.predict(new).mean() == pytest.approx(data["y"].mean(), rel=0.03)
    assert expit(res.predict(new, which="linear")).mean() < data["y"].mean() / 3

    # The mean and the variance of the intercepts are those of a literal, exact likelihood.
    eta = res.predict(new, which="linear").to_numpy()
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)

    def chances(mean, sd):
        return expit(eta[:, None] + mean + sd * z)

    def loss(params):
        by_row = np.where(data[["y"]] == 1, chances(*params), 1 - chances(*params))
        return -np.log(by_row.reshape(300, 8, -1).prod(axis=1).mean(axis=1)).sum()

    exact = optimize.minimize(loss, [0, 2.5], tol=1e-3).x
    assert_allclose(res.predict(new), chances(*exact).mean(axis=1), rtol=3e-3)
    by_laplace = chances(0, res.variance_components["std"].iloc[0])
    assert by_laplace.mean() < 0.96 * data["y"].mean()
    assert_allclose(res.get_prediction(new).predicted_mean, res.predict(new))


def test_a_known_group_gets_its_own_effect_on_request(clustered):
    data, res = clustered
    new = pd.DataFrame({"g": [7, 999, None], "x": 0.0})
    found = res.predict(new, random_effects=True)
    assert found[0] == pytest.approx(expit(res.params["Intercept"] + res.random_effects[7]))
    assert_allclose(found[1:], res.predict(new)[1:])
    assert_allclose(res.predict(data, random_effects=True), res.fittedvalues)
    with pytest.raises(MamissError, match="no random effects"):
        fit(MODEL, simulate()).predict(random_effects=True)


def test_a_poisson_mean_allows_for_slopes_and_for_the_unknown_grouping_alone():
    data = panel(0, "poisson", firms=40)
    res = fit(["y ~ a + (1 + a || firm) + (1 | year)"], data, family="poisson")
    intercepts, slopes, years = res.variance_components["variance"]
    new = pd.DataFrame({"a": [-1.0, 2.0], "firm": -1, "year": 3})
    eta = res.predict(new, which="linear") + (intercepts + slopes * new["a"] ** 2) / 2
    assert_allclose(res.predict(new), np.exp(eta + years / 2))
    own_year = res.random_effects["year"].iloc[3, 0]
    assert_allclose(res.predict(new, random_effects=True), np.exp(eta + own_year))


@pytest.mark.slow
def test_a_poisson_mean_s_interval_allows_for_the_error_of_the_variance():
    covered, covered_without = [], []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"g": np.arange(400) // 5, "x": rng.normal(size=400)})
        data["y"] = rng.poisson(np.exp(1 + 0.5 * data["x"] + 1.6 * rng.normal(size=80)[data["g"]]))
        res = fit(["y ~ x + (1 | g)"], data, family="poisson")
        prediction = res.get_prediction({"x": [0.0]})
        error = np.log(prediction.predicted_mean[0]) - (1 + 1.6**2 / 2)
        half_width = np.log(prediction.conf_int().iloc[0]).diff()[1] / 2
        covered.append(abs(error) < half_width)
        covered_without.append(abs(error) < 2 * res.bse["Intercept"])
    assert np.mean(covered) > 0.92 and np.mean(covered_without) < 0.88


def skewed(seed, n=1500):
    """A risk that rises steeply with a skewed count, which is never missing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n), "nodes": rng.negative_binomial(0.5, 0.15, n)})
    chance = expit(-2.5 + 0.5 * data["a"] + 1.3 * np.log1p(data["nodes"]))
    return data.assign(y=1 * (rng.random(n) < chance))


@pytest.mark.parametrize(
    ("formula", "candidates"), [("y ~ a + nodes", "flexible"), ("y ~ a + np.log1p(nodes)", "auto")]
)
def test_a_variable_that_was_always_seen_is_averaged_over(formula, candidates):
    data = skewed(0)
    res = fit(formula, data, family="binomial", candidates=candidates)
    new = data.assign(nodes=np.nan)
    assert res.predict(new).mean() == pytest.approx(data["y"].mean(), rel=0.03)
    plugged_in = res.predict(data.assign(nodes=data["nodes"].mean()))
    assert plugged_in.mean() != pytest.approx(data["y"].mean(), rel=0.05)
    assert_allclose(res.get_prediction(new[:50]).predicted_mean, res.predict(new)[:50])


def test_a_new_pattern_builds_on_the_largest_fitted_one_within_it():
    """Here b is blank where the response is low, so only its pattern's average suits such rows."""
    data = simulate(2000)
    data["b"] = data["b"].mask(data["y"] < 0)
    res = fit(MODEL, data, missing="available")
    new = data.assign(b=np.nan, c=np.nan)
    assert_allclose(res.predict(new), fit("y ~ a", data).predict(new), atol=0.03)
    assert res.predict(data.assign(b=0, c=np.nan)).mean() > res.predict(new).mean() + 0.3


def test_a_stratified_hazard_ratio_stays_on_its_stratum_s_scale():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"s": np.arange(600) % 2, "x": rng.normal(6, 0.3, 600), "event": 1})
    data["a"] = rng.normal(size=600)
    data["time"] = rng.exponential(np.exp(data["s"] * (data["x"] - 6) - 0.3 * data["a"]))
    data["x"] = data["x"].mask(rng.random(600) < 0.2)
    res = fit(["Surv(time, event) ~ x:C(s) + a + strata(s)"], data, missing="available")
    new = pd.DataFrame({"s": [0, 1], "a": 0.0})
    assert_allclose(res.predict(new.assign(x=np.nan)), res.predict(new.assign(x=6)), rtol=0.15)


# How far the gaps could move a prediction


@pytest.mark.parametrize(
    "options",
    [{}, {"missing": Impute(m=3)}, {"missing": "drop"}, {"candidates": "flexible"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The prediction is NaN:mamiss.MamissWarning")
def test_the_gap_range_holds_the_prediction_that_measuring_would_give(options):
    data, new = simulate(800, 0, "binomial", gaps="b"), simulate(1000, 1, "binomial")
    res = fit(MODEL, data, family="binomial", fit_options={"rng": 0}, **options)
    measured = res.predict(new)
    for lost in ("a", "ab"):
        frame = res.get_prediction(new.assign(**dict.fromkeys(lost, np.nan))).summary_frame(0.1)
        is_inside = measured.between(frame["gap_lower"], frame["gap_upper"])
        assert is_inside.mean() == pytest.approx(0.9, abs=0.035)

    complete = res.get_prediction(new[:3])
    assert_allclose(complete.gap_lower, measured[:3])
    assert_allclose(complete.gap_upper, measured[:3])


def test_the_gap_range_of_a_level_ends_at_two_of_its_predictions():
    res = fit("y ~ a + g", simulate(400, family="poisson"), family="poisson")
    by_level = res.predict({"a": [1.0] * 3, "g": ["p", "q", "r"]})
    found = res.get_prediction({"a": [1.0], "g": [None]}).gap_range()
    assert_allclose(found.iloc[0], [by_level.min(), by_level.max()])
    with pytest.raises(MamissError, match="alpha"):
        res.get_prediction().gap_range(95)


@pytest.mark.parametrize("candidates", ["auto", "flexible"])
def test_the_gap_range_reaches_a_count_of_zero(candidates):
    data = skewed(1)
    res = fit("y ~ a + nodes", data, family="binomial", candidates=candidates)
    found = res.get_prediction(data[:40].assign(nodes=np.nan)).gap_lower
    assert (found <= res.predict(data[:40].assign(nodes=0)) + 1e-12).all()


def test_the_gap_range_does_not_collapse_beside_an_extreme_value():
    data = simulate(1000).assign(b=lambda rows: rows["b"] + 2 * rows["c"])
    res = fit(["y ~ b + c"], data)
    found = res.get_prediction({"b": [np.nan] * 2, "c": [0.0, 12.0]}).gap_range()
    widths = found["gap_upper"] - found["gap_lower"]
    assert widths[1] > widths[0] > 0.5


@pytest.mark.parametrize("options", [{}, {"candidates": "flexible"}], ids=str)
def test_the_error_of_a_mean_includes_that_of_the_gap_s_distribution(options):
    """The response is nearly the gap itself, so the coefficients' errors are far too small."""
    data = simulate(400).assign(y=lambda rows: 3 * rows["b"] + 0.01 * rows["y"])
    new = pd.DataFrame({"a": [0.0, 2.0], "b": np.nan, "c": 0.5})
    expected = smf.ols("y ~ a + c", data).fit().get_prediction(new).se_mean
    assert_allclose(fit(MODEL, data, **options).get_prediction(new).se_mean, expected, rtol=0.15)


def test_that_error_allows_for_a_gap_that_is_a_trait_of_groups():
    data = panel(firms=60).assign(b=lambda rows: rows.groupby("firm")["b"].transform("first"))
    data["y"] = 3 * data["b"] + 0.01 * data["y"]
    found = fit("y ~ b", data, groups="firm").get_prediction({"b": [np.nan]}).se_mean[0]
    clustered = smf.ols("y ~ 1", data).fit(cov_type="cluster", cov_kwds={"groups": data["firm"]})
    assert found == pytest.approx(clustered.bse["Intercept"], rel=0.05)
