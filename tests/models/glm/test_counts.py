"""Overdispersed counts."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import MODEL, assert_same, buckland, fit, matrix, overdispersed, panel, simulate

from mamiss import MamissError, MamissWarning, compare


def test_without_overdispersion_alpha_is_zero_and_the_fit_is_poissons():
    data = simulate()
    data["y"] = np.random.default_rng(0).binomial(6, 0.4 + 0.1 * np.tanh(data["a"]))
    res = fit(MODEL, data, "aic", family="negativebinomial")
    assert res.diagnostics["alpha"] == 0
    assert_same(res, fit(MODEL, data, "aic", family="poisson"), 1e-6)


@pytest.mark.parametrize(("level", "alpha"), [(3e4, 1e-4), (50, 20.0), (0.2, 2.0)])
def test_alpha_is_found_at_any_scale(level, alpha):
    data, rng = simulate(4000), np.random.default_rng(0)
    mean = level * np.exp(0.5 * data["a"]) * data["t"]
    data["y"] = rng.poisson(rng.gamma(1 / alpha, alpha * mean))
    res = fit(["y ~ a"], data, family="negativebinomial", exposure="t")
    assert_allclose(res.diagnostics["alpha"], alpha, rtol=0.25)
    sizes = np.array([[0.99], [1], [1.01]]) / res.diagnostics["alpha"]
    chances = sizes / (sizes + res.fittedvalues.to_numpy())
    assert np.argmax(stats.nbinom.logpmf(data["y"], sizes, chances).sum(axis=1)) == 1


@pytest.mark.parametrize("family", ["negativebinomial", "quasipoisson"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_candidate_is_refitted_with_its_spread(family, cov_type):
    res = buckland([MODEL], overdispersed(), family=family, fit_options={"cov_type": cov_type})
    assert_allclose(res.candidate(0).params, res.params, rtol=1e-6)
    assert_allclose(res.candidate(0).bse, res.bse, rtol=1e-5)


def test_a_statsmodels_family_keeps_its_alpha():
    data, family = overdispersed(), sm.families.NegativeBinomial(alpha=3.0)
    res = buckland([MODEL], data, family=family)
    assert_allclose(res.bse, sm.GLM(data["y"], matrix(data, list("abc")), family).fit().bse, 1e-5)
    assert "alpha" not in res.diagnostics


def test_quasi_poisson_absorbs_effects_and_the_negative_binomial_does_not():
    data = overdispersed()
    res = buckland(f"{MODEL} | firm", data, "aic", family="quasipoisson")
    dense = buckland(f"{MODEL} + C(firm)", data, "aic", family="quasipoisson", always="C(firm)")
    assert_allclose(res.bse, dense.bse[list("abc")], rtol=1e-5)
    assert res.diagnostics["method"] == "QAIC"
    with pytest.raises(MamissError, match="quasipoisson"):
        fit(f"{MODEL} | firm", data, family="negativebinomial")


def test_overdispersion_gets_a_note_that_names_the_remedy():
    def notes(formula, data, family):
        res = fit(formula, data, family=family)
        return " ".join((res.summary().as_text() + compare([res]).as_text()).split())

    data = overdispersed().assign(failures=8)
    ratio = (
        sm.GLM(data["y"], matrix(data, list("abc")), sm.families.Poisson()).fit(scale="X2").scale
    )
    text = notes(MODEL, data, "poisson")
    assert text.count(f"{ratio:.1f} times its degrees") == 2 and "'negativebinomial'" in text
    assert "'quasibinomial'" in notes("cbind(y, failures) ~ a", data, "binomial")
    assert "overdispersed" in notes(f"{MODEL} + (1 | firm)", data, "poisson")
    assert "overdispersed" not in notes(MODEL, data, "quasipoisson")
    assert "overdispersed" not in notes(f"{MODEL} + g", simulate(family="poisson"), "poisson")
    assert "overdispersed" not in notes(MODEL, panel(family="binomial"), "binomial")


@pytest.mark.parametrize("most", [1, 5])
def test_rare_events_in_person_time_are_neither_overdispersed_nor_separated(most):
    data, rng = simulate(3000), np.random.default_rng(0)
    data["t"] = 1e5 * rng.uniform(size=3000) ** 4
    data["y"] = rng.poisson(1e-5 * data["t"] * np.exp(0.3 * data["a"])).clip(0, most)
    data.loc[data["t"].idxmin(), "y"] = 1
    poisson = fit(["y ~ a"], data, "aic", family="poisson", exposure="t")
    assert "overdispersed" not in poisson.summary().as_text()
    res = fit(["y ~ a"], data, "aic", family="negativebinomial", exposure="t")
    assert res.diagnostics["criterion"] < poisson.diagnostics["criterion"] + 2 + 1e-6


def test_the_advice_on_overdispersion_works_with_absorbed_effects():
    formula, data = f"{MODEL} | firm", overdispersed()
    advice = re.search(r"Use family=(.*)", fit(formula, data, family="poisson").summary().extra_txt)
    for family in re.findall(r"'(\w+)'", advice[1]):
        assert fit(formula, data, family=family).diagnostics["dispersion"] > 1


@pytest.mark.filterwarnings("ignore:The estimate of 'capital' rests on a single row")
def test_one_large_count_does_not_hide_overdispersion():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=100), "capital": 1.0 * (np.arange(100) == 0)})
    data["y"] = rng.poisson(rng.gamma(1, np.exp(1 + 0.3 * data["x"])))
    data.loc[0, "y"] = 3000
    res = fit(["y ~ x + capital"], data, family="negativebinomial")
    expected = smf.negativebinomial("y ~ x + capital", data).fit(
        start_params=[1, 0.3, 7, 1], disp=0, gtol=1e-9, maxiter=500
    )
    assert expected.params["alpha"] > 0.5
    assert_allclose(res.params, expected.params[:3], rtol=1e-4)


def test_small_counts_beside_huge_ones_are_not_separated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"small": 1.0 * (np.arange(300) < 30)})
    data["y"] = rng.poisson(np.where(data["small"], 2, 1e9))
    means = data.groupby("small")["y"].mean()
    res = fit(["y ~ small"], data, family="poisson")
    assert res.params["small"] == pytest.approx(np.log(means[1] / means[0]))


def test_a_tweedie_group_of_zeros_has_no_finite_estimate():
    rng = np.random.default_rng(0)
    data = simulate(300).assign(zeros=1.0 * (np.arange(300) < 30))
    data["y"] = rng.poisson(np.exp(1 + data["a"])) * rng.gamma(3, 1 / 3, 300) * (1 - data["zeros"])
    with pytest.warns(MamissWarning, match="Partial separation"):
        res = fit(["y ~ a + zeros"], data, family=sm.families.Tweedie(var_power=1.5))
    assert np.isnan(res.params["zeros"]) and np.isfinite(res.bse["a"])
