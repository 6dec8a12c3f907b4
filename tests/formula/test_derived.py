"""Lags, fills and other code that sees whole columns, on data with gaps."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from patsy import EvalEnvironment
from support import assert_same, buckland, design_of, fit, imputed, simulate

from mamiss import Impute, MamissError, MamissWarning


def panel(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "e"])
    data["id"], data["t"] = np.arange(n) % 20, np.arange(n) // 20
    data["y"] = 2 * data["x"].shift(1, fill_value=0) + 0.1 * data["e"]
    data["w"] = np.exp(data["z"]).mask(rng.random(n) < 0.1)
    data["g"] = pd.Series(rng.choice(["p", "q", None], n), dtype=object)
    data["k"] = pd.Series(rng.integers(3, size=n), dtype="Int64").mask(rng.random(n) < 0.1)
    return data.assign(x=data["x"].mask(rng.random(n) < 0.2)).set_axis(rng.permutation(n))


def lag(values):
    return np.r_[np.nan, np.asarray(values)[:-1]]


def rose(values):
    return 1 * (values.diff() > 0)


def zeroed(values):
    return values.fillna(0)


def assigned(values):
    values = values.copy()
    values[values.isna()] = 0
    return values


def logged_or_zero(values):
    return np.where(np.isnan(values), 0, np.log(values))


def doubled_or_zero(value):
    return 0 if math.isnan(value) else 2 * value


def at_mean(values):
    return values.fillna(values.mean())


def named(labels):
    return labels.replace({np.nan: "none"})


def above(values):
    return 1 * (values > np.median(values))


def rebuilt(values):
    return pd.Series(np.asarray(values) ** 2)


def sign(values):
    return (1.0 * (values > 0)).where(values.notna())


SCOPE = {f.__name__: f for f in (lag, rose, zeroed, above, rebuilt)}
EXPECTED = {
    "x.shift(1)": lambda d: d.x.shift(1),
    "x.shift(1, fill_value=0)": lambda d: d.x.shift(1, fill_value=0),
    "x.shift(-2)": lambda d: d.x.shift(-2),
    "lag(x)": lambda d: d.x.shift(1),
    "np.r_[np.nan, x.values[:-1]]": lambda d: d.x.shift(1),
    "I(x - x.shift(1))": lambda d: d.x.diff(),
    "np.log(w).diff()": lambda d: np.log(d.w).diff(),
    "w.pct_change(fill_method=None)": lambda d: d.w / d.w.shift() - 1,
    "x.groupby(id).shift(1)": lambda d: d.groupby("id").x.shift(1),
    "np.log(w).groupby(id).diff()": lambda d: np.log(d.w).groupby(d.id).diff(),
    "x.groupby(id).transform('diff')": lambda d: d.groupby("id").x.diff(),
    "x.groupby(id).rolling(2).mean()": lambda d: (d.x + d.groupby("id").x.shift()) / 2,
    "x.groupby(id).rolling(2, min_periods=1).sum().droplevel(0)": lambda d: d.x.add(
        d.groupby("id").x.shift(), fill_value=0
    ),
    "np.r_[np.nan, x.values[1:] - x.values[:-1]]": lambda d: d.x.diff(),
    "np.abs(x.sort_index()).shift().diff()": lambda d: (
        d.x.sort_index().abs().shift().diff()[d.index]
    ),
    "x.sort_index().shift(1)": lambda d: d.x.sort_index().shift(1).reindex(d.index),
    "x.rolling(3, min_periods=1).mean()": lambda d: d.x.rolling(3, min_periods=1).mean(),
    "center(x.shift(1))": lambda d: d.x.shift(1) - d.x.shift(1).mean(),
    # A gap stays a gap, wherever the comparison stands.
    "I(x.shift(1) > 0)": lambda d: sign(d.x.shift(1)),
    "I((x > 0).shift(1))": lambda d: sign(d.x.shift(1)),
    "np.where(x.diff() > 0, 1, 0)": lambda d: sign(d.x.diff()),
    "x.groupby(id).cumsum()": lambda d: d.groupby("id").x.cumsum(skipna=False),
    "I(x.fillna(w) > 0)": lambda d: sign(d.x.fillna(d.w)),
    "I(x.fillna(0) > w)": lambda d: sign(d.x.fillna(0) - d.w),
    "above(x)": lambda d: sign(d.x - d.x.median()),
    "I(d['x'] > 0)": lambda d: sign(d.x),
    "I(x > w.median())": lambda d: sign(d.x - d.w.median()),
    # These fill or make gaps on purpose.
    "x.fillna(x.mean())": lambda d: d.x.fillna(d.x.mean()),
    "x.fillna(x.groupby(id).transform('mean'))": lambda d: d.x.fillna(
        d.groupby("id").x.transform("mean")
    ),
    "x.groupby(id).ffill()": lambda d: d.groupby("id").x.ffill(),
    "np.where(x.isna(), 0, x)": lambda d: d.x.fillna(0),
    "I(x.notna() & (x > 0))": lambda d: d.x > 0,
    "np.nan_to_num(x)": lambda d: d.x.fillna(0),
    "x.replace(np.nan, 0)": lambda d: d.x.fillna(0),
    "np.fmax(x, z)": lambda d: np.fmax(d.x, d.z),
    "x.ewm(span=3).mean()": lambda d: d.x.ewm(span=3).mean(),
    "x.groupby(id).transform(lambda s: s.shift(1))": lambda d: d.groupby("id").x.shift(1),
    "I(x > np.nanmean(x))": lambda d: sign(d.x - d.x.mean()),
    "zeroed(x)": lambda d: d.x.fillna(0),
    "x.isna()": lambda d: d.x.isna(),
    "z.where(z > 0)": lambda d: d.z.where(d.z > 0),
    "np.where(x > 1, np.nan, z)": lambda d: d.z.where(d.x <= 1),
    "t.replace(3, np.nan)": lambda d: d.t.replace(3, np.nan),
    "rebuilt(x)": lambda d: d.x**2,
}


@pytest.mark.parametrize("term", EXPECTED)
def test_values_and_gaps(term):
    data = panel()
    found = design_of(term, data, {**SCOPE, "d": data}).iloc[:, -1]
    assert_allclose(found, EXPECTED[term](data).astype(float), atol=1e-12)


FILLING = {
    "np": np,
    "pd": pd,
    "codes": {np.nan: 0, -99: 0},
    **{f.__name__: f for f in (zeroed, assigned, logged_or_zero, doubled_or_zero, at_mean, named)},
}


@pytest.mark.parametrize(
    "term",
    [
        "x.replace({np.nan: 0})",
        "x.replace([np.nan, -99], 0)",
        "x.replace(to_replace=float('nan'), value=0)",
        "x.replace(codes)",
        "np.log(w).replace({np.nan: 0})",
        "k.replace({pd.NA: 0}).astype(float)",
        "k.replace(pd.NA, 0).astype(float)",
        "g.map({'p': 1, 'q': 2, None: 0})",
        "np.where(x != x, 0, x**2)",
        "x.mask(np.isnan, z)",
        "x.to_numpy(na_value=0)",
        "np.ma.masked_invalid(x).filled(0)",
        "x.map(lambda v: v if v == v else 0)",
        "x.map(doubled_or_zero)",
        "x.pipe(zeroed)",
        "assigned(x)",
        "logged_or_zero(w)",
        "named(g)",
        "g.where(g == g, 'none')",
    ],
)
def test_every_spelling_of_a_fill_keeps_its_rows_as_statsmodels_does(term):
    data, formula = panel(), f"y ~ {term}"
    res = buckland([formula], data, eval_env=FILLING)
    if "lambda" in term:  # which patsy cannot run
        formula = "y ~ x.fillna(0)"
    expected = smf.ols(formula, data, eval_env=EvalEnvironment([FILLING])).fit()
    assert res.nobs == len(data)
    assert_same(res, expected)
    assert_allclose(res.predict(data[:30]), expected.fittedvalues[:30])


def test_a_function_that_fills_within_groups():
    data = panel()
    found = design_of("x.groupby(id).transform(at_mean)", data, FILLING).iloc[:, -1]
    assert_allclose(found, data["x"].fillna(data.groupby("id")["x"].transform("mean")))


def test_a_fill_serves_new_rows_although_the_fit_had_no_gaps():
    res = buckland(["y ~ assigned(z)"], panel(), eval_env=FILLING)
    assert_allclose(res.predict({"z": [np.nan]}), res.params["Intercept"])


@pytest.mark.parametrize("term", ["np.where(w > 0, w, 0)", "w.map(lambda v: max(0, v))"])
def test_a_bound_that_no_value_reaches_is_no_fill(term):
    data = panel()
    assert_allclose(design_of(term, data).iloc[:, -1], data["w"])


def test_an_unused_column_does_not_hide_a_row_of_the_fit():
    data = panel().assign(note=1.0)
    res = fit("y ~ z.shift(1) + e", data)
    assert_allclose(res.predict(data[50:60].assign(note=2.0)), res.predict()[50:60])


def test_a_function_cannot_hide_the_gaps_that_it_reads():
    data = panel()
    with pytest.warns(MamissWarning, match="first rows"):
        found = design_of("rose(x)", data, SCOPE).iloc[1:, -1]
    known = data["x"].diff()[1:]
    assert found[known.isna()].isna().mean() > 0.95  # beside an extreme, the answer is known
    assert_allclose(found[known.notna()], known.dropna() > 0)


def test_a_lag_over_gaps_has_its_true_slope():
    for missing in ("auto", "available"):
        res = fit(["y ~ x.shift(1, fill_value=0)"], panel(), missing=missing)
        assert res.params.iloc[1] == pytest.approx(2, abs=0.02)
    assert res.diagnostics["rows_left_out"] == {"covariate missing": panel().x[:-1].isna().sum()}


def test_a_lag_reaches_outside_the_subset_and_a_statistic_does_not():
    data = panel()
    kept = data["z"] > 0
    found = design_of("x.shift(1) + I(x - x.mean())", data, subset=kept)
    assert_allclose(found.iloc[:, 1], data["x"].shift(1)[kept])
    assert_allclose(found.iloc[:, 2], data["x"][kept] - data["x"][kept].mean())


def test_the_index_is_the_users():
    data = panel().set_index(["id", "t"])
    found = design_of("x.groupby(level='id').diff() + z.index.get_level_values('t')", data)
    assert_allclose(found.iloc[:, 1], data.groupby("id")["x"].diff())
    assert_allclose(found.iloc[:, 2], data.index.get_level_values("t"))


def test_filled_categories_are_levels_and_serve_new_rows():
    data = panel()
    formula = "y ~ C(g.fillna('none')) + np.log(w).fillna(0) + w.isna() + C(k.fillna(9))"
    res, expected = buckland([formula], data), smf.ols(formula, data.astype({"k": float})).fit()
    assert_same(res, expected)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data[:30]), expected.fittedvalues[:30])


@pytest.mark.parametrize("missing", ["available", "drop", "ipw", Impute(m=2)])
def test_a_lag_is_a_column_to_every_strategy_and_to_the_bootstrap(missing):
    data = panel().assign(y=lambda d: d["y"] + d["e"])
    data = data.assign(change=data["y"].diff(), before=data.groupby("id")["x"].shift())
    res = imputed("y.diff() ~ x.groupby(id).shift() + z", data, missing)
    expected = imputed("change ~ before + z", data, missing)
    assert_same(res, expected)
    assert_allclose(res.bootstrap(3, rng=0).draws, expected.bootstrap(3, rng=0).draws)
    assert ("variable of its own" in res.summary().extra_txt) == isinstance(missing, Impute)


def test_completed_frames_each_have_their_own_lags():
    data = panel()[["y", "x", "z"]]
    frames = [data.fillna(value) for value in (-0.3, 0.4)]
    res = fit(["y ~ x.shift(1) + z"], frames)
    each = [smf.ols("y ~ x.shift(1) + z", frame).fit().params for frame in frames]
    assert_allclose(res.params, np.mean(each, axis=0))
    assert res.diagnostics["rows_left_out"] == {"term undefined": 1}


LAGS = [
    "y.shift(1)",
    "y.diff().shift(2)",
    "np.log(w).shift(1)",
    "w.shift(1).rolling(3).mean()",
    "z.groupby(id).shift(1)",
    "I(z.shift(1) > 0)",
    "g.shift(1)",
    "k.shift(1).fillna(0)",
    "lag(z)",
]


@pytest.mark.parametrize("term", LAGS)
def test_lags_of_new_rows_equal_those_of_the_whole_frame(term):
    data, formula = panel(), f"y ~ {term} + e"
    options = {"eval_env": {"lag": lag}, "missing": "available"}
    res = fit(formula, data[:380], **options)
    whole = fit(formula, data, **options).model._dataset.frame  # which holds the lags as columns
    for given in (data, data[350:]):
        assert_allclose(res.predict(given)[-20:], res.predict(whole)[-20:])
        assert_allclose(res.predict(given)[:-20], res.fittedvalues[given.index[:-20]])


def test_a_forecast_needs_only_the_last_rows():
    data = panel()
    res = fit(["y ~ y.shift(1) + z"], data)
    tomorrow = pd.DataFrame({"z": [0.5]}, [400])
    found = res.predict(pd.concat([data[-1:], tomorrow]))[400]
    assert_allclose(found, res.params @ [1, data["y"].iloc[-1], 0.5])
    assert_allclose(res.predict({"z": [0.5], "y.shift(1)": [data["y"].iloc[-1]]}), found)
    with pytest.raises(MamissError, match="no new row has them. Pass the earlier rows"):
        res.predict(tomorrow.assign(y=np.nan))


def test_new_rows_without_their_history_are_flagged():
    data = panel().reset_index(drop=True)
    res = fit("y ~ z.shift(2) + e", data[:380])
    for new in (data[380:], data[380:].reset_index(drop=True)):
        with pytest.warns(MamissWarning, match=r"In 2 rows of 20 .*'z.shift\(2\)' needs"):
            assert_allclose(res.predict(new)[2:], res.predict(data)[382:])


@pytest.mark.parametrize(
    "term",
    ["z.cumsum()", "z.ewm(span=3).mean()", "z.rolling(5, min_periods=1).mean()", "trend(z)"],
)
def test_a_running_statistic_needs_the_whole_series(term):
    data, scope = panel(), {"trend": lambda v: np.add.accumulate(np.asarray(v))}
    res = fit([f"y ~ {term}"], data[:380], eval_env=scope)
    with pytest.raises(MamissError, match="back to the first"):
        res.predict(data[350:])
    assert_allclose(res.predict(data), design_of(term, data, scope) @ res.params)


def test_an_undefined_step_is_not_taken_for_a_gap():
    with pytest.raises(MamissError, match="infinite or undefined"):
        fit("y ~ np.log(z).diff()", panel())


@pytest.mark.parametrize("term", ["I(big**4)", "np.log(big**4)", "I(big**4 > 5e20)", "I(big**-1)"])
def test_integers_do_not_overflow(term):
    data = panel().assign(big=lambda d: 100_000 + 5000 * d["t"])
    assert_allclose(design_of(term, data), design_of(term, data.astype({"big": float})))


def test_a_lag_inside_a_function_that_hides_its_first_rows():
    for term in ("rose(z)", "z.groupby(id).transform(lambda s: s.diff() > 0)"):
        with pytest.warns(MamissWarning, match="a value in the first rows"):
            design_of(term, panel(), SCOPE)


@pytest.mark.parametrize("first", [10, 19])
def test_a_group_statistic_is_that_of_the_subset_and_says_so(first):
    data = panel()
    kept = data[data["t"] >= first]
    with pytest.warns(MamissWarning, match="rows of the subset alone"):
        found = design_of("z.groupby(id).transform('mean')", data, subset=data["t"] >= first)
    assert_allclose(found.iloc[:, 1], kept.groupby("id")["z"].transform("mean"))
    baseline = design_of("z.groupby(id).transform('first')", data, subset=data["t"] >= first)
    assert_allclose(baseline.iloc[:, 1], data.groupby("id")["z"].transform("first")[kept.index])


def test_a_fill_by_a_statistic_is_not_redone_on_new_rows():
    with pytest.raises(MamissError, match="depends on the other rows"):
        fit("y ~ z.fillna(z.mean())", panel()).predict({"z": [np.nan, 9]})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x.apply(lambda v: v * z)", "Define a function"),
        ("C(c.fillna('none'))", r"astype\(object\)"),
    ],
)
def test_code_that_cannot_run_gets_a_remedy(term, message):
    with pytest.raises(MamissError, match=message):
        design_of(term, panel().assign(c=lambda d: d["g"].astype("category")))


@pytest.mark.parametrize("term", ["k.clip(upper=k.quantile(0.99))", "k.clip(k.min(), k.max())"])
def test_a_bound_that_changes_no_value_is_still_a_statistic(term):
    data = simulate()
    data["k"] = data.index % 5
    res = fit(f"y ~ {term}", data)
    with pytest.raises(MamissError, match="depends on the other rows"):
        res.predict(pd.DataFrame({"k": [1, 40]}))


def test_a_lambda_may_name_its_argument_after_the_column():
    data = simulate()
    res = fit(["y ~ a.apply(lambda a: a**2)"], data)
    assert_allclose(res.params, fit(["y ~ I(a**2)"], data).params)


def test_an_absolute_value_gets_no_advice_on_splines():
    with pytest.raises(MamissError, match="infinite or undefined") as caught:
        fit("y ~ np.log(np.abs(a))", simulate().round())
    assert "spline" not in str(caught.value)
