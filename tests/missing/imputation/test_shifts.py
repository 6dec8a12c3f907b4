"""Shifts of imputed values, against shifts by hand, a known truth and R's mice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from support import (
    assert_same,
    beat_the_blues,
    censored,
    fit,
    graded,
    imputed,
    panel,
    simulate,
    trial,
)

from mamiss import Impute, MamissError, Shift

TRIAL = "y ~ arm + pre"


def completed(formula, data, shift=None, m=3, method="smc", **options):
    return imputed(formula, data, Impute(method, m=m, shift=shift), **options).imputations


@pytest.mark.parametrize("method", ["smc", "em"])
@pytest.mark.parametrize("spelling", ["condition", "mask", "array", "column"])
def test_a_shift_in_one_arm_is_the_shift_by_hand(method, spelling):
    data = trial().assign(treated=lambda d: d["arm"] == 1)
    where = {
        "condition": "arm == 1",
        "mask": data["treated"],
        "array": data["treated"].to_numpy(),
        "column": "treated",
    }[spelling]
    moved = -0.7 * (data["y"].isna() & data["treated"])
    by_hand = [f.assign(y=f["y"] + moved) for f in completed(TRIAL, data, method=method)]

    res = imputed(TRIAL, data, Impute(method, m=3, shift={"y": Shift(-0.7, where)}))
    assert_same(res, imputed(TRIAL, by_hand, "auto"))
    assert f"y by -0.7 in {np.count_nonzero(moved)} gaps" in " ".join(str(res.summary()).split())


def test_shifting_both_arms_hides_what_shifting_one_shows():
    def effect(shift):
        return imputed([TRIAL], trial(), Impute(m=3, shift=shift)).params["arm"]

    assert abs(effect({"y": -1}) - effect(None)) < 0.08
    assert effect({"y": Shift(-1, "arm == 1")}) - effect(None) < -0.2


def test_each_arm_may_have_a_shift_of_its_own():
    data = trial()
    both = completed(TRIAL, data, {"y": [Shift(1, "arm == 0"), Shift(-2, "arm == 1")]})
    expected = data["y"].isna() * (1 - 3 * data["arm"])
    assert_allclose(both[0]["y"] - completed(TRIAL, data)[0]["y"], expected, atol=1e-12)


def test_a_condition_on_an_imputed_variable_uses_each_data_sets_own_values():
    data = simulate(200, gaps=["b", "g"])
    plain = completed("y ~ a + b + g", data)
    shifted = completed("y ~ a + b + g", data, {"b": Shift(2, "g == 'q'")})
    for before, after in zip(plain, shifted, strict=True):
        assert_allclose(after["b"] - before["b"], 2 * (data["b"].isna() & (before["g"] == "q")))


def test_a_condition_may_read_a_column_outside_the_model():
    data = trial()
    reasons = pd.Series(np.resize(["harm", "moved", None], len(data)))
    data["reason"] = reasons.where(data["y"].isna())
    res = imputed(TRIAL, data, Impute(m=2, shift={"y": Shift(1, "reason == 'harm'")}))
    change = res.imputations[0]["y"] - completed(TRIAL, data, m=2)[0]["y"]
    assert_allclose(change, data["reason"].isin(["harm"]), atol=1e-12)
    assert "where that is unknown" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("formula", "key", "scale"),
    [
        ("np.log(v) ~ a + b", "np.log(v)", lambda d: np.log(d["v"])),
        ("y ~ a + v", "log(v)", lambda d: np.log(d["v"])),
        ("y ~ a + np.sqrt(v)", "np.sqrt( v )", lambda d: np.sqrt(d["v"])),
        ("y ~ a + I(1 / v)", "I(1 / v)", lambda d: 1 / d["v"]),
        ("y ~ a + I(v / 10)", "I(v/10)", lambda d: d["v"] / 10),
        ("I(v - a) ~ a + b", "I(v - a)", lambda d: d["v"] - d["a"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far outside its observed range")
def test_a_term_moves_on_its_own_scale(formula, key, scale):
    data = simulate(200, gaps=["v"])
    before, after = (completed(formula, data, shift)[0] for shift in (None, {key: 0.3}))
    assert_allclose(scale(after) - scale(before), 0.3 * data["v"].isna(), atol=1e-7)
    assert_allclose(after["a"], data["a"])


def test_a_count_stops_at_zero():
    data = simulate(200, family="poisson", gaps=["y"])
    before, after = (
        completed("y ~ a + b", data, shift, family="poisson")[0]["y"] for shift in (None, {"y": -2})
    )
    assert_allclose(after, np.maximum(before - 2 * data["y"].isna(), 0))


# Log odds


@pytest.mark.parametrize("amount", [-1.5, 1.0])
def test_a_binary_response_moves_in_log_odds_given_the_covariates(amount):
    rng = np.random.default_rng(0)
    x = 2 * rng.normal(size=8000)
    is_gap = rng.random(8000) < 0.4
    y = np.where(is_gap, np.nan, rng.random(8000) < expit(x))
    frames = completed(["y ~ x"], pd.DataFrame({"y": y, "x": x}), {"y": amount}, family="binomial")

    share = np.mean([frame["y"][is_gap].mean() for frame in frames])
    assert_allclose(share, expit(x[is_gap] + amount).mean(), atol=0.02)
    # Shifting the odds of the overall share would be far off.
    assert abs(share - expit(logit(expit(x[is_gap]).mean()) + amount)) > 0.06
    assert_allclose(frames[0]["y"][~is_gap], y[~is_gap])


def test_a_binary_covariate_moves_in_log_odds_given_the_response_too():
    rng = np.random.default_rng(1)
    x = 1.0 * (rng.random(8000) < 0.5)
    y = 2 * x + rng.normal(size=8000)
    is_gap = rng.random(8000) < 0.4
    frames = completed(
        ["y ~ x"], pd.DataFrame({"y": y, "x": np.where(is_gap, np.nan, x)}), {"x": 1}
    )
    share = np.mean([frame["x"][is_gap].mean() for frame in frames])
    assert_allclose(share, expit(2 * y[is_gap] - 2 + 1).mean(), atol=0.02)


def test_larger_shifts_move_more_of_the_same_gaps_whatever_the_labels():
    data = simulate(300, family="binomial", gaps=["y"])

    def responses(data, shift):
        return completed("y ~ a + b", data, shift, family="binomial")[0]["y"]

    none, zero, small, large = (responses(data, s) for s in (None, {"y": 0}, {"y": 0.5}, {"y": 2}))
    assert none.equals(zero)
    assert (zero <= small).all() and (small <= large).all() and zero.sum() < small.sum()

    assert responses(data.assign(a=100 * data["a"]), {"y": 2}).equals(large)

    words = data.assign(y=data["y"].map({0: "no", 1: "yes"}))
    assert responses(words, {"y": Shift(-2, level="no")}).equals(responses(words, {"y": 2}))


def levels_by_chance(ordered):
    rng = np.random.default_rng(2)
    g = pd.Categorical.from_codes(rng.choice(3, 6000, p=[0.5, 0.3, 0.2]), list("cab"), ordered)
    data = pd.DataFrame({"g": g, "y": rng.normal(size=6000)})
    return data.assign(g=data["g"].mask(rng.random(6000) < 0.4))


@pytest.mark.parametrize(
    ("ordered", "shift", "expected"),
    [
        (False, Shift(np.log(3), level="a"), np.array([0.5, 0.9, 0.2]) / 1.6),
        (False, Shift(-np.log(5), level="c"), np.array([0.1, 0.3, 0.2]) / 0.6),
        (True, 1.0, np.diff(expit(logit([0, 0.5, 0.8, 1]) - 1))),
    ],
)
def test_levels_move_in_log_odds(ordered, shift, expected):
    data = levels_by_chance(ordered)
    moved = pd.concat(f["g"][data["g"].isna()] for f in completed(["y ~ g"], data, {"g": shift}))
    assert_allclose(moved.value_counts(normalize=True)[list("cab")], expected, atol=0.025)


def test_an_ordinal_response_moves_in_the_order_that_the_formula_declares():
    data = graded(gaps="y").astype({"y": object})
    formula = "C(y, levels=['low', 'medium', 'high']) ~ a + b"
    frame = completed(formula, data, {"y": 30}, family="ordinal")[0]
    assert set(frame["y"][data["y"].isna()]) == {"high"}


def test_a_trait_of_whole_groups_moves_as_one_and_only_where_it_is_unknown():
    data = panel(firms=60)
    data["big"] = 1.0 * (data["firm"] % 2)
    lacks_all = data["firm"] % 5 == 0
    data["big"] = data["big"].mask(lacks_all | (data["year"] == 2))
    before, after = (
        completed("y ~ a + big", data, shift, groups="firm")[0]["big"]
        for shift in (None, {"big": 2})
    )
    assert after.groupby(data["firm"]).nunique().eq(1).all()
    assert after[~lacks_all].equals(before[~lacks_all]) and after.sum() > before.sum()


def test_dummies_of_one_categorical_are_never_both_moved_to_one():
    data = simulate(300)
    data = data.assign(q=1.0 * (data["g"] == "q"), r=1.0 * (data["g"] == "r"))
    data.loc[::4, ["q", "r"]] = np.nan
    frame = completed("y ~ a + q + r", data, {"q": 5})[0]
    assert (frame["q"] + frame["r"]).max() == 1


# With the rest of the package


def test_the_bootstrap_and_validation_repeat_the_shift():
    data = trial()
    missing = Impute(m=2, shift={"y": Shift(-4, where=data["arm"] == 1)})
    res = imputed([TRIAL], data, missing)
    assert abs(res.bootstrap(20, rng=0).draws["arm"].mean() - res.params["arm"]) < 0.15
    assert res.params["arm"] < imputed([TRIAL], data, Impute(m=2)).params["arm"] - 0.5
    assert np.isfinite(res.validate(3).scores["rmse"])


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        ({"y": Shift(1, "a > 99")}, "no gap in 'y' where a > 99.*selects 0 rows"),
        ({"y": Shift(1, "aa > 0")}, "where='aa > 0' is neither a column"),
        ({"y": Shift(1, "a")}, "where='a' must be boolean"),
        ({"y": Shift(1, np.ones(150))}, "or a mask with True or False"),
        ({"y": Shift(1, [True, False])}, "where"),
        ({"y": Shift(1, level=1)}, "is a number.*Leave level= out"),
        ({"g": 1}, "unordered levels 'p', 'q', 'r'.*level='r'"),
        ({"g": Shift(1, level="z")}, "level 'z', which 'g' does not have"),
        ({"np.log(y)": 1}, "negative values"),
        ({"np.sqrt(v)": -9}, "No value of 'v' moves"),
        ({"I(v > 1)": 1}, "not one smooth function"),
        ({"y": "much"}, "a finite number, a Shift or a list"),
    ],
)
def test_a_shift_that_cannot_be_made_is_refused(shift, message):
    data = simulate(gaps=["y", "g", "v"])
    with pytest.raises(MamissError, match=message):
        completed("y ~ a + g + np.sqrt(v) + I(v > 1)", data, shift, m=2)


def test_a_response_that_is_not_imputed_cannot_be_shifted():
    data = censored(gaps="b")
    data.loc[::9, ["time", "event"]] = np.nan
    with pytest.raises(MamissError, match="not imputed in a Cox model.*'b'"):
        completed("Surv(time, event) ~ a + b", data, {"time": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "amount", "estimate", "error"),
    [
        ("y", "gaussian", 0, -3.1085, 2.4878),
        ("y", "gaussian", 5, -0.6550, 2.5170),
        ("well", "binomial", 0, 1.0408, 0.6753),
        ("well", "binomial", -1.5, 0.3933, 0.6360),
    ],
)
def test_a_shift_in_one_arm_of_a_trial_agrees_with_mice(response, family, amount, estimate, error):
    """mice 3.15 made 1,000 imputations by mnar.norm or mnar.logreg, with ums = "0 + amount*arm"."""
    missing = Impute(m=400, shift={response: Shift(amount, "arm == 1")})
    formula = [f"{response} ~ arm + pre + drug"]
    options = {"rng": 0, "cov_type": "nonrobust"}
    res = fit(formula, beat_the_blues(), family=family, missing=missing, fit_options=options)
    # Each side has a Monte Carlo error of about 3% of the standard error.
    assert_allclose(res.params["arm"], estimate, atol=0.1 * error)
    assert_allclose(res.bse["arm"], error, rtol=0.05)


def test_a_trait_moves_in_every_row_of_a_group_that_the_condition_meets():
    data = panel(firms=40)
    data["b"] = data.groupby("firm")["b"].transform("first").mask(data["firm"] < 8)
    frames = [
        completed("y ~ a + b", data, shift, groups="firm")[0]
        for shift in (None, {"b": Shift(1.0, "year < 3")})
    ]
    assert_allclose(frames[1]["b"] - frames[0]["b"], 1.0 * (data["firm"] < 8), atol=1e-12)


@pytest.mark.parametrize("shift", [None, {"y": 1.0}])
def test_a_binary_response_gets_the_same_draws_as_text_and_as_numbers(shift):
    numbers = simulate(300, family="binomial", gaps="by")
    text = numbers.assign(y=numbers["y"].map({0: "no", 1: "yes"}))
    missing = Impute(m=6, shift=shift)
    fits = [imputed(["y ~ a + b"], data, missing, family="binomial") for data in (numbers, text)]
    assert_allclose(fits[1].params, fits[0].params)
