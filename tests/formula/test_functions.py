"""cbind, offset and poly, and other habits from R and Stata."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import assert_same, buckland, design_of, fit, imputed, simulate

from mamiss import Impute, MamissError, MamissWarning, ModelAverage


def trials(gaps=()):
    data, rng = simulate(gaps=gaps), np.random.default_rng(1)
    n = rng.integers(1, 30, 150)
    s = rng.binomial(n, expit(0.5 * data["a"]))
    return data.assign(n=n, s=s, f=n - s)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("left", ["cbind(s, f)", "cbind(s, n - s)"])
def test_cbind_equals_statsmodels(left, weighted):
    data = trials()
    weights = {"var_weights": data["v"]} if weighted else {}
    res = buckland([f"{left} ~ a + b"], data, "aic", family="binomial", **weights)
    expected = smf.glm("s + f ~ a + b", data, family=sm.families.Binomial(), **weights).fit(
        tol=1e-12
    )
    assert_same(res, expected, rtol=1e-6)
    assert res.diagnostics["criterion"] == pytest.approx(expected.aic)
    assert res.candidate(0).aic == pytest.approx(expected.aic)
    assert_allclose(res.predict(data[["a", "b"]]), expected.fittedvalues)


@pytest.mark.parametrize("missing", ["available", "drop", "zero"])
def test_cbind_is_shares_with_trials_to_the_strategies_and_the_bootstrap(missing):
    data, options = trials(["b"]), {"family": "binomial", "missing": missing}
    res = fit("cbind(s, f) ~ a + b", data, **options)
    expected = fit("I(s / n) ~ a + b", data, var_weights="n", **options)
    assert_same(res, expected)
    assert_allclose(res.bootstrap(3, rng=0).draws, expected.bootstrap(3, rng=0).draws)


@pytest.mark.parametrize("imputer", [Impute(m=3), Impute("em", m=3), Impute("glm", m=3)])
def test_cbind_under_imputation(imputer):
    data = trials(["b"]).assign(s=lambda d: d["s"].mask(d.index % 5 == 0))
    res = imputed(["cbind(s, n - s) ~ a + b"], data, imputer, family="binomial")
    assert all((frame["s"] <= frame["n"]).all() for frame in res.imputations)
    assert_same(res, fit(["cbind(s, n - s) ~ a + b"], res.imputations, family="binomial"))


def test_rows_without_trials_are_counted_and_bad_counts_refused():
    data = trials()
    data.loc[:2, ["s", "f"]] = 0
    res = fit("cbind(s, f) ~ a", data, family="binomial")
    assert res.diagnostics["rows_left_out"] == {"no trials": 3}
    with pytest.raises(MamissError, match="negative count"):
        fit("cbind(s, s - n) ~ a", data, family="binomial")
    with pytest.raises(MamissError, match="Only family='binomial'"):
        fit("cbind(s, f) ~ a", data)


def test_shares_without_trials_warn_unless_the_errors_are_robust():
    with pytest.warns(MamissWarning, match=r"holds shares.*cbind\(successes"):
        buckland("I(s / n) ~ a", trials(), family="binomial")
    buckland("I(s / n) ~ a", trials(), family="binomial", fit_options={"cov_type": "HC0"})
    fit("I(s / n) ~ a", trials(), family="binomial")


@pytest.mark.parametrize("missing", ["auto", "drop", "ipw"])
def test_offset_is_the_option(missing):
    data = simulate(family="poisson", gaps=["b", "t"])
    options = {"family": "poisson", "missing": missing}
    res = fit("y ~ a + offset(np.log(t)) + b", data, **options)
    expected = fit("y ~ a + b", data, exposure="t", **options)
    assert_same(res, expected)
    assert res.diagnostics["rows_left_out"] == expected.diagnostics["rows_left_out"]
    new = data.dropna().assign(t=7.0)
    assert_allclose(res.predict(new), expected.predict(new))
    assert_allclose(res.bootstrap(3, rng=0).draws, expected.bootstrap(3, rng=0).draws)


def test_the_variable_of_an_offset_is_imputed():
    data = simulate(family="poisson", gaps=["b", "t"])
    formula = "y ~ a + b + offset(np.log(t))"
    res = imputed([formula], data, Impute(m=2), family="poisson")
    each = [
        smf.glm("y ~ a + b", own, exposure=own["t"], family=sm.families.Poisson()).fit().params
        for own in res.imputations
    ]
    assert res.nobs == 150
    assert_allclose(res.params, np.mean(each, axis=0), rtol=1e-6)
    assert_same(res, fit([formula], res.imputations, family="poisson"))


def test_an_offset_given_twice_is_pointed_out():
    data = simulate(family="poisson")
    with pytest.warns(MamissWarning, match="has exposure=.*offset= is added on top"):
        fit("y ~ a", data, family="poisson", exposure="t").predict(data, offset=np.log(data["t"]))
    with pytest.warns(MamissWarning, match="exposure= is added on top"):
        fit("y ~ a + offset(np.log(t))", data, family="poisson").predict(data, exposure="t")
    with pytest.raises(MamissError, match="applied twice"):
        fit("y ~ a + offset(np.log(t))", data, family="poisson", exposure="t")


def test_poly_equals_r():
    # R 4.2: poly(x, 3)[1, ] and predict(poly(x, 3), c(3, 20)).
    first = [-0.451622302331, 0.442497678869, -0.4222003309207]
    new = [
        [-0.296780370103, -0.0263391475517, 0.390769861841],
        [1.019376053833, 1.9438290893161, 4.952409881700],
    ]
    data = pd.DataFrame({"x": [1, 2, 4, 7, 11, 16, np.nan], "y": [3, 1, 4, 1, 5, 9, 2]})
    assert_allclose(design_of("0 + poly(x, 3)", data).iloc[0], first, rtol=1e-10)
    res = pickle.loads(pickle.dumps(fit(["y ~ 0 + poly(x, degree=3)"], data)))
    assert_allclose(res.predict({"x": [3, 20]}), new @ res.params.to_numpy(), rtol=1e-10)
    assert_allclose(design_of("0 + poly(x, 2, raw=TRUE)", data).iloc[2], [4, 16])


def test_poly_spans_the_powers_under_imputation_and_resampling():
    data = simulate(gaps=["b"])
    res = imputed(["y ~ a + poly(b, 2)"], data, Impute(m=2))
    expected = fit(["y ~ a + b + I(b**2)"], res.imputations)
    assert_allclose(res.predict(data.dropna()), expected.predict(data.dropna()))
    draws = [
        fit([f"y ~ a + {t}"], data).bootstrap(3, rng=0).draws for t in ("poly(b, 2)", "b + I(b**2)")
    ]
    assert_allclose(draws[0]["a"], draws[1]["a"])


def test_the_users_own_functions_win_but_not_other_objects():
    data = simulate()
    own = {"poly": lambda x, k: x**k, "offset": lambda x: x + 1}
    assert_allclose(
        design_of("0 + poly(a, 2) + offset(b)", data, own), np.c_[data.a**2, data.b + 1]
    )
    others = {"poly": np.poly, "offset": data["t"], "C": 3}
    assert design_of("poly(a, 2) + offset(b) + C(g)", data, others).shape[1] == 5


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ factor(g)", r"write C\(x\)"),
        ("y ~ as.factor(g)", r"write C\(x\)"),
        ("y ~ log(v)", "np.log"),
        ("y ~ ln(v)", r"np.log\(x\)"),
        ("y ~ ns(a, 3)", r"cr\(x"),
        ("y ~ ifelse(a > 0, 1, 0)", "np.where"),
        ("y ~ lag(a)", r"x.shift\(1\)"),
        ("y ~ i.g + a", r"C\(g\)"),
        ("y ~ ib2.k", r"C\(k, Treatment\(2\)\)"),
        ("y ~ L2.a", r"a.shift\(2\)"),
        ("y ~ D.a", r"a.diff\(\)"),
        ("y ~ c.a##c.b", r"a\*b"),
        ("y ~ `a`", r"Q\("),
        ("y ~ d$a", "write x"),
        ("y ~ a:offset(b)", "offset in an interaction"),
        ("y ~ a - offset(b)", r"offset\(-"),
        ("y ~ a + offset(g)", "one column of numbers"),
        ("y ~ poly(a, b, 2)", "Cannot evaluate"),
        (["y ~ a + offset(b)", "y ~ a"], "different offsets"),
        ("y ~ a + b:(1 | g)", "Random effects are added in brackets"),
    ],
)
def test_other_spellings_name_ours(formula, message):
    data = simulate().assign(k=np.arange(150) % 3, j=np.arange(150) % 2, flag=lambda d: d["a"] > 0)
    with pytest.raises(MamissError, match=message):
        ModelAverage.from_formula(formula, data, eval_env={"i": 3})


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ a + a**2", r"I\(a\*\*2\)"),
        ("y ~ b + np.abs(a)**3", r"I\(np.abs\(a\)\*\*3\)"),
        ("y ~ a*a", r"I\(a\*\*2\)"),
        ("y**2 ~ a", r"I\(y\*\*2\)"),
        ("y ~ I((a > 0) + (b > 0))", "multiply one by 1"),
        ("y ~ I((a > 0).diff())", r"\(1 \* x\).diff"),
        ("y ~ I(np.rint(a).astype(int) == 0 | 1)", "isin"),
        ("y - b ~ a", r"I\(y - b\)"),
    ],
)
def test_arithmetic_that_a_formula_ignores(formula, remedy):
    with pytest.warns(MamissWarning, match=remedy):
        fit(formula, simulate())


def test_poly_on_completed_frames_has_the_scale_of_one():
    data = simulate()
    frames = [data.assign(y=data["y"] + (data.index < 5) * shift) for shift in (-1e-9, 0, 1e-9)]
    assert_allclose(fit(["y ~ poly(a, 2)"], frames).params, fit(["y ~ poly(a, 2)"], data).params)


def test_a_bar_between_coded_booleans_gets_a_remedy_that_works():
    data = simulate().assign(p=lambda d: d["b"] > 0, q=lambda d: d["c"] > 0)
    with pytest.raises(MamissError, match=r"means 'or'.*astype\(int\)"):
        fit("y ~ a + C(p) | q", data)
    found = fit(["y ~ a + C(p) | q"], data.astype({"q": int})).params["a"]
    assert found == pytest.approx(smf.ols("y ~ a + p + q", data).fit().params["a"])
