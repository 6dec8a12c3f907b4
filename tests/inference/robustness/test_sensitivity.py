"""One effect under each treatment of the gaps."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, censored, endogenous, fit, graded, imputed, panel, simulate

from mamiss import IPW, Balance, Impute, MamissError

NAMES = ["balance", "impute", "available", "ipw", "drop"]


def assert_row_is(row, res, name, alpha=0.05):
    expected = [res.params[name], *res.conf_int(alpha).loc[name], res.pvalues[name], res.nobs]
    assert_allclose(row[["coef", "lower", "upper", "pvalue", "nobs"]].astype(float), expected)


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
@pytest.mark.parametrize(
    ("formula", "data", "options", "fit_options"),
    [
        (MODEL, simulate(300, gaps="bc"), {}, {"rng": 3}),
        (MODEL, simulate(300, gaps="by"), {"missing": "drop"}, {"rng": 3, "se": "buckland"}),
        (MODEL, simulate(300, family="binomial", gaps="b"), {"family": "binomial"}, {"rng": 1}),
        (f"{MODEL} | year", panel(gaps="b", firms=40), {"groups": "firm"}, {"rng": 1}),
        ("Surv(time, event) ~ a + b + c", censored(gaps="b"), {}, {"rng": 1}),
        ("y ~ b + c + [a ~ z]", endogenous(gaps="b"), {}, {"rng": 1}),
    ],
    ids=["linear", "buckland", "logit", "panel", "cox", "instruments"],
)
def test_each_row_is_the_fit_under_that_strategy(formula, data, options, fit_options):
    res = fit(formula, data, always="a", fit_options=fit_options, **options)
    table = res.sensitivity("a", alpha=0.1).table
    assert list(table.index) == NAMES and table["assumption"].is_unique
    for name in NAMES:
        own = options | {"missing": name}
        direct = fit(formula, data, always="a", fit_options=fit_options, **own)
        assert_row_is(table.loc[name], direct, "a", alpha=0.1)


def test_dropped_rows_are_those_of_statsmodels():
    data = simulate(400, gaps="b")
    row = fit([MODEL], data).sensitivity("a").table.loc["drop"]
    ols = smf.ols(MODEL, data).fit(cov_type="HC3", use_t=True)
    assert_row_is(row, ols, "a")


def test_it_shows_the_bias_of_dropping_rows_whose_gaps_follow_the_response():
    data = simulate(4000)
    without_gaps = fit([MODEL], data).params["a"]
    data["b"] = data["b"].mask(np.random.default_rng(1).logistic(size=4000) < data["y"] - 0.5)
    table = fit([MODEL], data).sensitivity("a").table
    covers = (table["lower"] < without_gaps) & (table["upper"] > without_gaps)
    assert list(covers) == [True, True, False, True, False]


def test_the_fits_own_options_and_auxiliary_columns_are_kept():
    data = simulate(300, gaps="b")
    res = fit(MODEL, data, missing=Balance(auxiliary=["v"]))
    table = res.sensitivity("a").table
    assert_row_is(table.loc["balance"], res, "a")
    assert_row_is(table.loc["impute"], imputed(MODEL, data, Impute(auxiliary=["v"])), "a")

    weighted = fit(MODEL, data, missing=IPW("a + v")).sensitivity("a").table
    assert "only on a + v" in weighted.loc["ipw", "assumption"]
    assert "zero" in fit(MODEL, data, missing="zero").sensitivity("a").table.index


def test_a_strategy_that_does_not_apply_says_why():
    mixed = fit(f"{MODEL} + (1 | firm)", panel(gaps="b", firms=40)).sensitivity("a")
    assert np.isnan(mixed.table.loc["balance", "coef"])
    assert "model, missing='balance' is not valid" in mixed.table.loc["balance", "note"]
    assert mixed.table.loc[["impute", "drop"], "coef"].notna().all()
    assert "does not apply" in str(mixed)

    by_aic = fit(MODEL, simulate(300, gaps="b"), "aic").sensitivity("a").table
    assert "likelihoods" in by_aic.loc["available", "note"]


def test_completed_frames_do_not_show_their_gaps():
    frames = imputed(MODEL, simulate(gaps="b"), Impute(m=2)).imputations
    table = fit(MODEL, frames).sensitivity("a").table
    assert list(table.index[table["coef"].notna()]) == ["impute"]
    assert "Pass the frame with the gaps" in table.loc["drop", "note"]


def test_without_gaps_every_row_is_the_fit():
    res = fit([MODEL], simulate())
    sensitivity = res.sensitivity("a")
    assert_allclose(sensitivity.table["coef"], res.params["a"])
    assert "no gaps" in str(sensitivity)


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_contrast_against_another_reference_level_is_not_shown_as_the_same():
    data = simulate(300)
    data["b"] = data["b"].mask(data["g"] == "p")
    frames = imputed("y ~ a + g", data.assign(a=data["a"].mask(data.index % 9 == 0)), "impute")
    assert frames.sensitivity("g[T.r]").table["coef"].notna().all()

    table = fit("y ~ b + g", data, missing="available", always="g").sensitivity("g[T.r]").table
    assert np.isnan(table.loc["drop", "coef"]) and "reference level" in table.loc["drop", "note"]


def test_a_term_is_found_by_any_of_its_names():
    data = simulate(300, gaps="b").assign(arm=lambda d: np.where(d["c"] > 0, "new", "old"))
    res = fit("y ~ b + g + C(arm)", data, missing="drop")
    for name in ("arm", "C(arm)", "C(arm)[T.old]"):
        assert res.specifications(name).table.index[0] == "C(arm)"
    for call in (res.sensitivity, res.specifications, lambda term: res.tipping_point(term, "b")):
        with pytest.raises(MamissError, match="'bb' is not a term.*Did you mean 'b'"):
            call("bb")
        with pytest.raises(MamissError, match=r"'g' has 2 coefficients.*'g\[T.q\]'"):
            call("g")


def test_a_multinomial_coefficient_is_named_with_its_level():
    res = fit(MODEL, graded(gaps="b"), family="multinomial", missing="drop")
    with pytest.raises(MamissError, match=r"Name one of them: '\[medium\] a'"):
        res.sensitivity("a")
    assert_allclose(res.sensitivity("[high] a").table.loc["drop", "coef"], res.params["high", "a"])


def test_a_flexible_fit_has_no_coefficient_to_check():
    with pytest.raises(MamissError, match="no coefficients, so no sensitivity"):
        fit(MODEL, simulate(gaps="b"), candidates="flexible").sensitivity("a")


def test_it_says_when_the_strategies_agree_only_because_they_are_one_fit():
    def summary_of(data):
        res = fit("Surv(time, event) ~ a + b + c", data, always="a")
        return " ".join(str(res.sensitivity("a")).split())

    without_times = censored()
    without_times.loc[::7, "time"] = np.nan
    assert "Rows without a response are not imputed" in summary_of(without_times)
    assert "agreement is no evidence" not in summary_of(without_times)

    res = fit([f"{MODEL} + (1 | firm)"], panel(gaps="y"))
    text = " ".join(str(res.sensitivity("a")).split())
    assert "agreement is no evidence" in text and "if the random effects are right" in text


@pytest.mark.parametrize(("distance", "warns"), [(0.0, True), (1.0, False)])
def test_it_says_when_another_seed_could_change_the_conclusion(distance, warns):
    data = simulate(300, gaps="b")
    lower = fit(MODEL, data, missing="impute", fit_options={"rng": 0}).conf_int().loc["a", 0]
    data["y"] -= (lower - distance) * data["a"]
    res = fit(MODEL, data, always="a")
    assert ("another seed" in res.sensitivity("a").table.loc["impute", "note"]) == warns
    assert ("Before any shift" in " ".join(str(res.tipping_point("a", "b")).split())) == warns
