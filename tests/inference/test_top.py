"""What MuMIn's users report: deltas, top sets and conditional averages."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, imputed, simulate

from mamiss import Impute, Jackknife, MamissError

WIDER = f"{MODEL} + v + t"


def test_the_table_of_candidates():
    data = simulate()
    table = fit(WIDER, data, "aic").candidate_table.sort_values("delta")
    fits = [smf.ols(f"y ~ {label}", data).fit() for label in table.index]
    assert_allclose(table["loglike"], [own.llf for own in fits])
    assert_allclose(table["delta"], [own.aic - fits[0].aic for own in fits], atol=1e-9)
    assert_allclose(table["cumulative_weight"], table["weight"].cumsum())


@pytest.mark.parametrize("cut", [{"delta": 2}, {"weight": 0.95}, {"delta": 0}], ids=str)
@pytest.mark.parametrize("se", ["buckland", "revised"])
def test_a_top_set_is_the_average_of_its_formulas(cut, se):
    data = simulate()
    res = fit(WIDER, data, "aicc", fit_options={"se": se})
    table, top = res.candidate_table.sort_values("delta"), res.top(**cut)
    count = np.searchsorted(table["weight"].cumsum(), 0.95) + 1
    kept = table.index[table["delta"] <= cut["delta"]] if "delta" in cut else table.index[:count]
    assert set(top.weights.index) == set(kept)
    again = fit([f"y ~ {label}" for label in kept], data, "aicc", fit_options={"se": se})
    assert_allclose(top.params[again.params.index], again.params)
    assert_allclose(top.bse[again.params.index], again.bse)
    assert_allclose(top.predict(), again.predict())
    assert "AICc, top" in top.summary().as_text() and len(res.weights) == 32


def test_the_bootstrap_and_rows_with_gaps_repeat_the_cut():
    data = simulate()
    top = fit(WIDER, data, "bic").top(delta=0)
    selected = fit(WIDER, data, "bic", fit_options={"select": True})
    assert_allclose(top.bootstrap(20, rng=0).draws, selected.bootstrap(20, rng=0).draws)
    assert_allclose(top.predict(data.assign(a=np.nan)), selected.predict(data.assign(a=np.nan)))


def test_listed_formulas_keep_their_labels():
    top = fit(["y ~ c", "y ~ b + a", "y ~ a"], simulate(), "aic").top(delta=1)
    assert list(top.weights.index) == ["b + a"] and top.candidate("b + a").nobs == 150
    assert "b + a" in top.bootstrap(9, rng=0).weights


@pytest.mark.parametrize("method", ["aic", "jackknife"])
def test_imputations_share_one_top_set(method):
    res = imputed(WIDER, simulate(gaps="bc"), Impute(m=4), method)
    top = res.top(weight=0.8)
    assert set(top.weights.index) == set(res.weights.nlargest(len(top.weights)).index)
    assert top.weights.sum() == pytest.approx(1)
    assert_same(res.top(weight=1), res)


@pytest.mark.parametrize(
    ("method", "cut", "message"),
    [
        ("aic", {}, "needs a cut"),
        ("aic", {"weight": 95}, "at most 1"),
        ("aic", {"delta": -1}, "zero or more"),
        ("jackknife", {"delta": 2}, "information criterion"),
        (Jackknife("box"), {"weight": 0.9}, "Box"),
    ],
)
def test_cuts_without_a_meaning_are_refused(method, cut, message):
    with pytest.raises(MamissError, match=message):
        fit(MODEL, simulate(), method).top(**cut)


@pytest.mark.parametrize("se", ["buckland", "revised", "calibrated"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_conditional_errors_are_those_of_the_candidates_with_the_term(se, cov_type):
    data, options = simulate(), {"fit_options": {"se": se, "cov_type": cov_type}}
    res = fit(MODEL, data, "aic", **options)
    for name in "abc":
        held = fit(MODEL, data, "aic", always=name, **options)
        assert_allclose(res.conditional_params[name], held.params[name])
        assert_allclose(res.conditional_bse[name], held.bse[name])


def test_over_imputations_a_term_in_every_candidate_keeps_its_error():
    res = imputed(MODEL, simulate(gaps="b"), Impute(m=4), "aic", always="b")
    assert_allclose(res.conditional_bse["b"], res.bse["b"])
    assert fit([MODEL, "y ~ a"], simulate(), [0, 1]).conditional_bse[["b", "c"]].isna().all()


@pytest.mark.parametrize("method", ["aicc", "bic"])
def test_delta_and_weight_agree_after_imputation(method):
    res = imputed(f"{MODEL} + g + v", simulate(60, gaps="bcg"), Impute(m=8), method)
    table = res.candidate_table.sort_values("weight", ascending=False)
    assert_allclose(np.exp(-table["delta"] / 2), table["weight"] / table["weight"].max())
    assert table["cumulative_weight"].is_monotonic_increasing
    assert set(res.top(delta=2).weights.index) == set(table.index[table["delta"] <= 2])
