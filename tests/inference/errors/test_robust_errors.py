"""Robust errors are valid or absent, in the fit and in its candidates."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import MODEL, fit, panel, simulate

from mamiss import MamissError, MamissWarning, ModelAverage


def firms(n=240):
    """Return 24 firms in six strata. One firm is treated, and one row has a dummy of its own."""
    rng, rows = np.random.default_rng(0), np.arange(n)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "firm": rows % 24})
    return data.assign(
        y=0.3 * data["x"] + rng.normal(size=n),
        won=1 * (data["x"] + rng.logistic(size=n) > 0),
        count=rng.poisson(np.exp(1 + 0.3 * data["x"])),
        stratum=data["firm"] % 6,
        weight=rng.uniform(1, 2, n),
        treated=1.0 * ((data["firm"] == 0) & (rows >= n // 2)),
        once=1.0 * (rows == 0),
    )


@pytest.mark.filterwarnings("ignore:There are only 24 groups")
@pytest.mark.parametrize("se", [pytest.param("calibrated", marks=pytest.mark.slow), "buckland"])
@pytest.mark.parametrize(
    ("lone", "model", "fitting"),
    [
        ("once", {}, {"cov_type": "HC1"}),
        ("once", {}, {"cov_type": "HC3"}),
        ("once", {}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
        ("once", {"sample_weights": "weight"}, {}),
        ("treated", {"groups": "firm"}, {}),
        ("treated", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
    ],
    ids=str,
)
def test_what_rests_on_one_row_or_group_has_no_robust_error(se, lone, model, fitting):
    data, right = firms(), f"x + {lone}"
    with pytest.warns(MamissWarning, match=f"'{lone}' rests on a single"):
        res = ModelAverage.from_formula(f"y ~ {right} + z", data, always=right, **model).fit(
            "aic" if not model else "kl", se=se, **fitting
        )
    for errors in (res.bse, res.conditional_bse, res.cov_params()["x"]):
        assert np.isnan(errors[lone]) and np.isfinite(errors["x"])
    assert np.isnan(res.t_test(f"{lone} + x = 0").pvalue)
    assert res.get_margeff(["x", lone]).margeff_se.isna().tolist() == [False, True]
    with pytest.raises(MamissError, match="no valid standard error"):
        res.wald_test(f"{lone} = 0, x = 0")
    with pytest.warns(MamissWarning, match=f"'{lone}' rests on a single"):
        candidate = res.candidate(right)
    assert candidate.bse.isna().tolist() == [False, False, True]
    assert lone in candidate.summary().as_text()
    if fitting == {"cov_type": "HC3"}:
        assert_allclose(candidate.bse[:2], smf.ols("y ~ x", data[1:]).fit(cov_type="HC3").bse)


@pytest.mark.parametrize("se", ["calibrated", "buckland"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_a_logit_has_the_corrections_of_vcovhc_however_it_is_fitted(kind, se):
    data = firms(60)
    logit = smf.glm("won ~ x + z", data, family=sm.families.Binomial()).fit(tol=1e-12)
    X, bread = logit.model.exog, logit.cov_params().to_numpy()
    leverages = logit.mu * (1 - logit.mu) * np.einsum("ij,jk,ik->i", X, bread, X)
    room = {"HC0": 1, "HC1": 57 / 60, "HC2": 1 - leverages, "HC3": (1 - leverages) ** 2}[kind]
    expected = np.sqrt(
        np.diag(bread @ (X.T * ((data["won"] - logit.mu) ** 2 / room).array) @ X @ bread)
    )

    def fitted(family):
        model = ModelAverage.from_formula(["won ~ x + z"], data, family=family)
        return model.fit(cov_type=kind, se=se)

    res = fitted("binomial")
    assert_allclose(res.bse, expected, rtol=1e-6)
    assert_allclose(res.candidate(0).bse, expected, rtol=1e-6)
    # The other likelihoods' HC3 is the jackknife's, which has the factor (n - 1) / n.
    factor = np.sqrt(59 / 60) if kind == "HC3" else 1.0
    assert_allclose(fitted("multinomial").bse, factor * expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:There are only 24 groups")
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
@pytest.mark.parametrize(
    ("design", "se", "df"),
    [
        ({"strata": "stratum", "sample_weights": "weight"}, "calibrated", 18),
        ({"strata": "stratum", "sample_weights": "weight"}, "buckland", 18),
        ({}, "calibrated", 23),
        ({}, "buckland", np.inf),
    ],
)
def test_a_candidate_has_the_degrees_of_freedom_of_the_fit(response, family, design, se, df):
    model = ModelAverage.from_formula(
        [f"{response} ~ x + z"], firms(), family=family, groups="firm", **design
    )
    res = model.fit(se=se)
    for results in (res, candidate := res.candidate(0)):
        assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), df), rtol=1e-6)
    assert_allclose(candidate.t_test("z = 0").pvalue, candidate.pvalues["z"])
    margin = stats.t.ppf(0.975, df) * candidate.bse
    assert_allclose(candidate.conf_int()[1], candidate.params + margin)


def test_an_effect_of_two_treated_groups_has_few_degrees_of_freedom():
    """The group means are a sample of two beside one of 38, for which Welch's t has about one."""
    rng, g = np.random.default_rng(0), np.arange(240) // 6
    data = {"g": g, "y": rng.normal(size=40)[g] + rng.normal(size=240)}
    few, half = (fit(["y ~ D"], data | {"D": 1.0 * (g < k)}, groups="g") for k in (2, 20))
    assert 1 < few.t_test("D = 0").df_denom.item() < 2
    assert half.t_test("D = 0").df_denom.item() == 39


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": "available"},
        {"missing": "available", "var_weights": "v"},
        {"missing": "ipw"},
    ],
    ids=str,
)
def test_a_candidate_has_our_sandwich_and_no_foreign_warning(options):
    data = simulate(400, family="poisson", gaps="b")
    how = {"cov_type": "HC0", "se": "buckland"}
    res = fit([MODEL], data, family="poisson", fit_options=how, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(res.candidate(0).bse, res.bse, rtol=1e-6)


def test_other_clusters_need_no_cov_type_beside_groups_and_sampling_weights():
    data, clusters = panel(), {"cov_kwds": {"groups": "year"}}
    design = {"groups": "firm", "sample_weights": "w"}
    implied = fit(MODEL, data, fit_options=clusters, **design)
    named = fit(MODEL, data, fit_options={"cov_type": "cluster", **clusters}, **design)
    assert_allclose(implied.bse, named.bse)
