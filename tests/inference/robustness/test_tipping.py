"""The shift of the imputed values at which the conclusion changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import MODEL, censored, endogenous, fit, graded, imputed, panel, simulate, trial

from mamiss import Impute, MamissError, Shift

TRIAL = "y ~ arm + pre + noise"


def refit(tipping, formula, data, variable, where, amount=None, m=None, fit_options=(), **options):
    shift = Shift(tipping.shift if amount is None else amount, where)
    missing = Impute(m=m, shift={variable: shift})
    fit_options = {"rng": tipping.rng, **dict(fit_options)}
    return fit(formula, data, missing=missing, fit_options=fit_options, **options)


@pytest.mark.parametrize("missing", ["auto", "drop", "impute"])
def test_a_refit_at_the_tipping_point_has_its_end_at_zero(missing):
    data = trial()
    tipping = fit(TRIAL, data, always="arm", missing=missing).tipping_point("arm", "y", "arm == 1")
    res = refit(tipping, TRIAL, data, "y", "arm == 1", always="arm")
    assert tipping.shift < 0
    assert_allclose(res.conf_int().loc["arm", 0], 0, atol=1e-6)
    assert_allclose(tipping.shift_in_sds, tipping.shift / data["y"].std())
    assert_allclose(tipping.table.loc[tipping.shift, "pvalue"], 0.05, atol=1e-5)


@pytest.mark.parametrize("se", ["auto", "buckland"])
def test_every_row_of_the_curve_is_a_refit(se):
    data = trial()
    res = fit(TRIAL, data, missing=Impute(m=4), fit_options={"rng": 5, "se": se})
    tipping = res.tipping_point("arm", "y", "arm == 0", shifts=[-1, 2, 4], alpha=0.1)
    assert_allclose(tipping.table.loc[0, ["lower", "upper"]], res.conf_int(0.1).loc["arm"])
    for amount, row in tipping.table.iterrows():
        again = refit(tipping, TRIAL, data, "y", "arm == 0", amount, 4, {"se": se})
        assert_allclose(row[["lower", "upper"]], again.conf_int(0.1).loc["arm"], atol=1e-12)
        moved = [frame["y"][data["y"].isna() & (data["arm"] == 0)] for frame in again.imputations]
        assert_allclose(row["imputed_mean"], np.mean(moved))


def test_the_curve_of_a_linear_model_is_a_straight_line_whatever_the_units():
    data = trial()
    tipping = fit(TRIAL, data).tipping_point("arm", "y", "arm == 1")
    slopes = np.diff(tipping.table["coef"]) / np.diff(tipping.table["shift"])
    assert_allclose(slopes, slopes[0], rtol=1e-6)
    # Each unit of shift moves the treated arm's mean by its share of gaps.
    assert_allclose(slopes[0], data["y"][data["arm"] == 1].isna().mean(), atol=0.02)

    rescaled = fit(TRIAL, data.assign(y=1e4 * data["y"])).tipping_point("arm", "y", "arm == 1")
    assert_allclose(rescaled.shift, 1e4 * tipping.shift, rtol=1e-4)


def test_an_effect_that_is_not_significant_tips_at_the_nearer_side():
    data = trial(effect=0.0)
    tipping = fit(TRIAL, data).tipping_point("arm", "y", "arm == 1")
    table = tipping.table
    inside = table[table["shift"].abs() < abs(tipping.shift)]
    assert (inside["pvalue"] > 0.05).all()
    assert table["pvalue"].iloc[0] < 0.05 > table["pvalue"].iloc[-1]
    assert "It excludes zero once" in " ".join(str(tipping).split())


def test_it_says_when_no_plausible_shift_changes_the_conclusion():
    tipping = fit(TRIAL, trial(effect=3)).tipping_point("arm", "y", "arm == 1")
    assert np.isnan(tipping.shift) and (tipping.table["lower"] > 0).all()
    assert "standard deviations) changes that" in " ".join(str(tipping).split())


def test_the_default_shifts_keep_the_mean_of_the_moved_values_among_the_observed_ones():
    data = trial(effect=3)
    data["y"] = np.exp(data["y"] / 3)
    tipping = fit(TRIAL, data).tipping_point("arm", "y", "arm == 1")
    table = tipping.table
    assert_allclose(table["imputed_mean"].agg(["min", "max"]), data["y"].agg(["min", "max"]))
    assert table["shift_in_sds"].abs().max() < 3


def test_it_says_when_the_tipping_point_needs_values_that_were_never_seen():
    data = trial(effect=3)
    tipping = fit(TRIAL, data).tipping_point("arm", "y", "arm == 1", shifts=[-40, -20, -5])
    assert "of the moved values lie outside the observed range" in " ".join(str(tipping).split())


def test_the_shifts_of_the_fit_itself_are_disclosed():
    missing = Impute(m=4, shift={"y": Shift(-0.3, "arm == 1")})
    tipping = fit(TRIAL, trial(), missing=missing).tipping_point("arm", "y", "arm == 1")
    text = " ".join(str(tipping).split())
    assert "Your fit already shifts" in text and "Without a shift" not in text


def test_a_change_between_two_points_of_the_grid_is_found():
    """A shifted covariate's test is strongest near no shift, and here passes only just there."""
    data = simulate(300, gaps="b")
    res = imputed([MODEL], data, Impute(m=4))
    fine = res.tipping_point("b", "b", shifts=np.linspace(-1, 1, 41)).table
    strongest = fine["pvalue"].idxmin()
    alpha = np.sqrt(fine["pvalue"].min() * fine.loc[0, "pvalue"])
    coarse = res.tipping_point("b", "b", shifts=2.5 * strongest * np.array([-1, 1, 2]), alpha=alpha)
    assert (coarse.table["pvalue"].drop(coarse.shift) > alpha).all()
    assert 0 < coarse.shift / strongest < 1


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
@pytest.mark.parametrize(
    ("formula", "data", "variable", "options"),
    [
        (MODEL, simulate(200, family="binomial", gaps="y"), "y", {"family": "binomial"}),
        (MODEL, simulate(200, family="poisson", gaps="y"), "np.log(y)", {"family": "poisson"}),
        (MODEL, graded(gaps="y"), "y", {"family": "ordinal"}),
        (f"{MODEL} | firm", panel(gaps="y", firms=40), "y", {"groups": "firm"}),
        (f"{MODEL} + (1 | firm)", panel(gaps="y", firms=40), "y", {}),
        ("Surv(time, event) ~ a + b + c", censored(gaps="b"), "b", {}),
        ("y ~ b + c + [a ~ z]", endogenous(gaps="y"), "y", {}),
    ],
    ids=["logit", "poisson", "ordinal", "effects", "mixed", "cox", "instruments"],
)
def test_every_kind_of_model_agrees_with_its_refit(formula, data, variable, options):
    res = imputed(formula, data, Impute(m=3), **options)
    tipping = res.tipping_point("a", variable, "a > 0", shifts=[-4, -2, 1])
    for amount in {-2.0, tipping.table["lower"].abs().idxmin()}:
        again = refit(tipping, formula, data, variable, "a > 0", amount, 3, **options)
        limits = tipping.table.loc[amount, ["lower", "upper"]]
        assert_allclose(limits, again.conf_int().loc["a"], atol=1e-6)
    assert tipping.table["coef"].nunique() > 2


def test_a_binary_response_tips_within_one_gap_of_zero():
    data = trial(600, effect=0.5)
    data["y"] = (1.0 * (data["y"] > 0)).where(data["y"].notna())
    tipping = fit([TRIAL], data, family="binomial").tipping_point("arm", "y", "arm == 1")
    res = refit(tipping, [TRIAL], data, "y", "arm == 1", family="binomial")
    assert -0.02 * res.bse["arm"] < res.conf_int().loc["arm", 0] <= 0
    assert tipping.table["coef"].is_monotonic_increasing


def test_the_fits_own_shifts_stay_in_place():
    data = trial()
    controls = Shift(0.5, "arm == 0")
    res = imputed([TRIAL], data, Impute(m=4, shift={"y": controls}))
    tipping = res.tipping_point("arm", "y", "arm == 1")
    both = Impute(m=4, shift={"y": [controls, Shift(tipping.shift, "arm == 1")]})
    assert_allclose(imputed([TRIAL], data, both).conf_int().loc["arm"].abs().min(), 0, atol=1e-6)


def test_the_curve_ends_where_the_formula_does_and_says_so():
    res = imputed("y ~ a + np.log(v)", simulate(gaps="v"), Impute(m=2))
    tipping = res.tipping_point("a", "v")
    assert tipping.table["shift_in_sds"].min() > -3 and "The curve ends before" in str(tipping)


def test_it_says_if_imputing_alone_changes_the_conclusion():
    data = trial()
    dropped = fit(TRIAL, data, missing="drop")
    alpha = np.sqrt(dropped.pvalues["arm"] * imputed(TRIAL, data, "impute").pvalues["arm"])
    assert "before any" in str(dropped.tipping_point("arm", "y", alpha=alpha))


def test_bad_requests_are_refused():
    res = fit(TRIAL, trial())
    for arguments, options, message in [
        (("arm", "yy"), {}, "'yy', which is not a variable.*Did you mean 'y'"),
        (("arm", "pre"), {}, "'pre', which has no gaps. Shift another variable with gaps: 'y'"),
        (("arm", "y", "arm == 2"), {}, "no gap in 'y' where arm == 2"),
        (("arm", ["y"]), {}, "the name of one variable"),
        (("arm", "y"), {"shifts": [0]}, "shifts must be a list"),
        (("arm", "y"), {"alpha": 5}, "alpha must lie between"),
    ]:
        with pytest.raises(MamissError, match=message):
            res.tipping_point(*arguments, **options)

    frames = imputed(TRIAL, trial(), Impute(m=2)).imputations
    with pytest.raises(MamissError, match="Pass the frame with the gaps"):
        fit(TRIAL, frames).tipping_point("arm", "y")


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds():
    runs = [
        imputed([TRIAL], trial(), "impute", rng=seed).tipping_point("arm", "y", "arm == 1")
        for seed in range(30)
    ]
    spread = np.std([run.shift for run in runs], ddof=1)
    assert 0.65 < np.mean([run.monte_carlo_error for run in runs]) / spread < 1.5
