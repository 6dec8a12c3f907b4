"""The default intervals and tests are robust, and are those of the model with every term."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import fit

from mamiss import MamissError, MamissWarning, ModelAverage, compare

FORMULA = "y ~ a + b + c"


def simulated(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, size=(n, 3)) + rng.uniform(-1, 1, size=(n, 1))
    eta = X @ [0.5, 0.08, 0.0]
    return pd.DataFrame(X, columns=["a", "b", "c"]).assign(
        y=eta + rng.normal(size=n) * (0.5 + np.abs(X[:, 0])),
        won=1.0 * (rng.random(n) < expit(eta)),
        time=rng.exponential(np.exp(-eta)),
        grade=np.digitize(eta + rng.logistic(size=n), [-1, 1]),
    )


@pytest.fixture(scope="module")
def fits():
    data = simulated()
    ols = smf.ols(FORMULA, data).fit(cov_type="HC3", use_t=True)
    return ModelAverage.from_formula(FORMULA, data).fit(), ols


def test_coefficients_have_the_intervals_and_tests_of_hc3(fits):
    res, ols = fits
    shrinkage = ols.params - res.params
    assert (shrinkage.abs() / ols.bse).max() > 0.3
    assert_allclose(res.conf_int(0.1), ols.conf_int(0.1))
    assert_allclose(res.tvalues, ols.tvalues)
    assert_allclose(res.pvalues, ols.pvalues)
    assert_allclose(res.bse, np.hypot(ols.bse, shrinkage))


def test_so_do_contrasts_and_joint_tests(fits):
    res, ols = fits
    ours, theirs = res.t_test("a - b = 0.3"), ols.t_test("a - b = 0.3")
    assert_allclose(ours.effect, res.params["a"] - res.params["b"])
    assert_allclose(ours.pvalue, theirs.pvalue)
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(ours.summary_frame().iloc[:, -2:], theirs.conf_int())
    joint = ols.wald_test("b = 0, c = 0", scalar=True)
    assert_allclose(res.wald_test("b = 0, c = 0").pvalue, joint.pvalue)


def test_so_do_predictions_of_the_mean(fits):
    res, ols = fits
    new = simulated(5, 1)
    prediction = res.get_prediction(new)
    assert_allclose(prediction.predicted_mean, res.predict(new))
    assert_allclose(prediction.conf_int(), ols.get_prediction(new).conf_int())
    assert_allclose(prediction.conf_int(obs=True).mean(axis=1), res.predict(new))


def test_so_do_marginal_effects_even_far_from_the_average():
    data = simulated()
    model = ModelAverage.from_formula(["won ~ b", "won ~ a + b + c"], data, family="binomial")
    margins = model.fit([0.9, 0.1], cov_type="HC0").get_margeff(["a", "b", "c"])
    theirs = smf.logit("won ~ a + b + c", data).fit(disp=0, cov_type="HC0").get_margeff()
    assert margins.margeff["a"] < theirs.margeff[0] / 5
    assert_allclose(margins.conf_int(), theirs.conf_int(), atol=1e-7)
    assert_allclose(margins.pvalues, theirs.pvalues, rtol=1e-4)


def test_so_do_the_bands_of_curves_and_survival_and_chances():
    data, new = simulated(), simulated(3, 1)

    def both(left, **options):
        formulas = [f"{left} ~ a + b + c"], f"{left} ~ a + b + c"
        return [ModelAverage.from_formula(f, data, **options).fit("bic") for f in formulas]

    bands = [
        res.plot_effect("b").axes[0].collections[0].get_paths()[0].vertices
        for res in both("won", family="binomial")
    ]
    assert_allclose(*bands)
    union, average = (
        res.predict_survival(new, [0.5, 1], alpha=0.05) for res in both("Surv(time, time < 2)")
    )
    shrinkage = (average["survival"] - union["survival"]).abs().max(axis=None)
    assert_allclose(average["ci_lower"], union["ci_lower"], atol=shrinkage / 10)
    union, average = (res.get_prediction(new) for res in both("grade", family="ordinal"))
    shrinkage = (average.predicted_mean - union.predicted_mean).abs().max(axis=None)
    assert_allclose(average.conf_int(), union.conf_int(), atol=shrinkage / 5)


def test_a_summary_has_one_test_for_each_coefficient_and_buckland_s_error(fits):
    res, ols = fits
    buckland = res.model.fit(se="buckland")
    for each in (res, buckland):
        summary = each.summary(digits=6)
        assert summary.as_text().count("P>|") == summary.as_text().count("[0.025") == 1
        header, _, of_a, *_ = summary.tables[2].data
        assert header[1:4] == ["average", "Buckland err", "all terms"]
        expected = res.params["a"], buckland.bse["a"], ols.params["a"], ols.bse["a"]
        assert_allclose(np.array(of_a[1:], dtype=float), expected, atol=1e-6)
    assert_allclose(buckland.conf_int().mean(axis=1)[:2], buckland.params[:2])


@pytest.mark.slow
def test_a_true_zero_is_rejected_as_often_as_claimed_and_buckland_s_intervals_fail():
    rejected, covered = [], {"auto": [], "buckland": []}
    for seed in range(200):
        model = ModelAverage.from_formula(FORMULA, simulated(300, seed))
        for se, found in covered.items():
            lower, upper = model.fit("bic", se=se).conf_int().loc["b"]
            found.append(lower <= 0.08 <= upper)
        rejected.append(model.fit("bic").pvalues["c"] < 0.2)
    assert np.mean(covered["auto"]) > 0.91 and np.mean(covered["buckland"]) < 0.8
    assert 0.13 < np.mean(rejected) < 0.27


@pytest.mark.slow
def test_a_level_with_few_rows_gets_few_degrees_of_freedom():
    covered = {None: [], "HC3": []}
    for seed in range(200):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"y": rng.normal(size=60), "rare": 1.0 * (np.arange(60) < 2)})
        for cov_type, found in covered.items():
            res = ModelAverage.from_formula(["y ~ rare"], data).fit(cov_type=cov_type)
            found.append(res.pvalues["rare"] > 0.05)
    assert np.mean(covered[None]) > 0.93 and np.mean(covered["HC3"]) < 0.88


def test_what_rests_on_one_row_has_no_interval_and_the_rest_keeps_its_own():
    data = simulated(200).assign(once=1.0 * (np.arange(200) == 0))
    with pytest.warns(MamissWarning, match="'once' rests on a single row"):
        res = ModelAverage.from_formula("y ~ a + once", data).fit()
    assert res.summary_frame().loc["once", ["std_err", "p_value", "ci_lower"]].isna().all()
    assert np.isnan(res.t_test("once + a = 0").pvalue)
    assert_allclose(res.tvalues["a"], smf.ols("y ~ a", data[1:]).fit(cov_type="HC3").tvalues["a"])
    with pytest.raises(MamissError, match="'once' has no valid standard error"):
        res.wald_test("a = 0, once = 0")


def test_an_infinite_coefficient_is_not_called_significant():
    data = simulated(300)
    data["sure"] = 1.0 * ((data["won"] == 1) & (data.index < 30))
    with pytest.warns(MamissWarning, match="Partial separation in 'sure'"):
        res = ModelAverage.from_formula("won ~ a + sure", data, family="binomial").fit()
    assert np.isnan(res.pvalues["sure"]) and res.pvalues["a"] < 0.01


def test_without_a_union_model_there_are_estimates_and_a_reason_but_no_intervals():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(30, 40))).add_prefix("x")
    data["y"] = 3 * data["x0"] + rng.normal(size=30)
    res, why = ModelAverage.from_formula("y ~ .", data).fit(), "41 columns for 30 rows"
    assert res.params["x0"] > 1 and res.predict().notna().all()
    for report in (res.summary(), res.summary(only_coefficients=True), compare([res])):
        assert why in " ".join(report.as_text().split())
    assert "Buckland err" in res.summary().as_text()
    with pytest.warns(MamissWarning, match=f"{why}.*use fewer terms"):
        assert res.conf_int().isna().all(axis=None)
    assert res.bse.isna().all() and res.pvalues.isna().all()
    assert res.get_margeff("x0").margeff_se.isna().all()
    with pytest.raises(MamissError, match=why):
        res.t_test("x0 = 0")


@pytest.mark.parametrize(("left", "family"), [("y", "gaussian"), ("grade", "multinomial")])
def test_collinear_formulas_keep_the_intervals_of_what_can_be_estimated(left, family):
    data = simulated().assign(total=lambda d: d["b"] + d["c"])
    formulas = [f"{left} ~ a + b + c", f"{left} ~ a + total"]
    with pytest.warns(MamissWarning, match="cannot estimate .*b', .*c', .*total'"):
        res = ModelAverage.from_formula(formulas, data, family=family).fit([0.5, 0.5])
    largest = ModelAverage.from_formula(formulas[:1], data, family=family).fit()
    known = res.conf_int().dropna()
    assert {name[-1] if left == "grade" else name for name in known.index} == {"Intercept", "a"}
    assert_allclose(known, largest.conf_int().loc[known.index], rtol=1e-5)
    if left == "y":
        assert_allclose(res.t_test("b + total = 0").pvalue, largest.pvalues["b"])


def test_empty_cells_of_a_small_table_get_no_sandwich():
    data = pd.DataFrame({"r": np.repeat(list("pqrs"), 4), "c": np.tile(list("tuvw"), 4)})
    data["n"] = np.r_[np.nan, np.random.default_rng(0).poisson(20, 15)]
    res = fit(["n ~ r + c"], data, family="poisson")
    expected = smf.glm("n ~ r + c", data, family=sm.families.Poisson()).fit()
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-5)
