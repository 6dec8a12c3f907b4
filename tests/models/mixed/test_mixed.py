"""What is particular to random intercepts."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, panel, simulate

from mamiss import MamissError

MIXED = f"{MODEL} + (1 | firm)"


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_variance_of_zero_is_a_result(family):
    data = panel(0, family, firms=6)
    data = data.loc[data.index.repeat(4)].assign(firm=np.tile(range(4), len(data)))
    res = fit([MIXED], data, "aic", family=family)
    plain = fit([MODEL], data, "aic", family=family)
    assert res.diagnostics["group_variance"] == 0 and (res.random_effects == 0).all()
    assert_allclose(res.params, plain.params, rtol=1e-6)
    assert_allclose(res.diagnostics["criterion"], plain.diagnostics["criterion"] + 2)


def test_predictions_and_fitted_values_are_those_of_statsmodels():
    data = panel(1)
    res = fit([MIXED], data)
    other = sm.MixedLM.from_formula(MODEL, data, groups="firm").fit(reml=False, gtol=1e-8)
    assert_allclose(res.predict(data.drop(columns="firm")), other.predict(data), atol=1e-5)
    assert_allclose(res.fittedvalues, other.fittedvalues, atol=1e-5)


def test_the_variances_are_averaged_and_shown():
    res = fit(MIXED, panel(2, gaps="b"), missing="available")
    for key in ("group_variance", "residual_variance"):
        assert_allclose(res.diagnostics[key], res.weights @ res.candidate_table[key])
        assert f"{res.diagnostics[key]:.4f}" in res.summary().as_text()


def test_the_level_of_the_response_costs_no_precision():
    data = panel(3)
    res, moved = (fit(MIXED, data.assign(y=data["y"] + shift), "aic") for shift in (0, 1e7))
    assert_allclose(moved.params[1:], res.params[1:], rtol=1e-6)


def test_a_trait_of_balanced_groups_has_their_degrees_of_freedom():
    data = panel(4, firms=10, years=40).groupby("firm").head(30)
    data = data.assign(trait=data["firm"] % 2, y=data["y"] + data["firm"] % 3)
    data["a"] -= data.groupby("firm")["a"].transform("mean")
    res = fit(["y ~ trait + a + (1 | firm)"], data, fit_options={"se": "calibrated"})
    assert_allclose(res.t_test("trait = 0, a = 0").df_denom, [8, 289])


def test_the_bootstrap_resamples_the_groups():
    res = fit(MIXED, panel(5), "aic")
    boot = res.bootstrap(3, rng=0)
    assert "24 groups" in boot.summary().as_text()
    assert_allclose(boot.draws, res.bootstrap(3, groups="firm", rng=0).draws)


def test_rows_without_a_response_are_counted_and_still_predicted():
    data = panel(6, gaps="y")
    res = fit(MIXED, data)
    assert_same(res, fit(MIXED, data.dropna()))
    assert res.diagnostics["rows_left_out"] == {"response missing": data["y"].isna().sum()}
    assert res.fittedvalues.notna().all()


@pytest.mark.parametrize(
    ("right", "family", "message"),
    [
        ("a + (1 | firm) | year", "gaussian", "absorbing effects is not valid"),
        ("a + (1 | firm:year)", "gaussian", "has one row"),
        ("a + (1 | frim)", "gaussian", "Did you mean 'firm'"),
        ("a + (1 | firm)", "gamma", "default links"),
        ("a + (1 | firm)", "negativebinomial", "default links"),
    ],
)
def test_other_random_effects_are_refused(right, family, message):
    with pytest.raises(MamissError, match=message):
        fit(f"y ~ {right}", panel(family="gamma"), family=family)


def test_a_response_that_is_constant_in_groups_is_refused():
    with pytest.raises(MamissError, match="does not vary within any level of 'firm'"):
        fit(MIXED, panel().assign(y=lambda d: d["firm"] % 7))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_separation_within_the_groups_is_refused(seed):
    rng, data = np.random.default_rng(seed), simulate(90, seed).assign(firm=np.arange(90) // 3)
    data["y"] = 1 * (data["b"] + rng.normal(size=30)[data["firm"]] > 0)
    with pytest.raises(MamissError, match="separate it within them"):
        fit("y ~ a + b + (1 | firm)", data, family="binomial")
