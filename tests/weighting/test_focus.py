"""Focused weights, against the literal criterion and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import MODEL, assert_optimal, censored, fit, imputed, panel, simulate, terms_of

from mamiss import Focus, Impute, MamissError, Screened


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"groups": "firm", "sample_weights": "w"}),
        ("binomial", {}),
        ("poisson", {"groups": "firm"}),
        ("gaussian", {"groups": "firm", "absorbs": True}),
        ("poisson", {"absorbs": True}),
    ],
)
def test_weights_minimise_the_literal_criterion(family, options):
    data, options = panel(0, family, firms=40), dict(options)
    absorbs = options.pop("absorbs", False)
    res = fit(MODEL + " | firm" * absorbs, data, Focus("b"), family=family, **options)
    weights = data["w"].to_numpy() if "sample_weights" in options else np.ones(len(data))

    def glm(terms):
        formula = "y ~ " + " + ".join([*terms, *["C(firm)"] * absorbs])
        return sm.formula.glm(formula, data, family=res.model.family, var_weights=weights).fit(
            tol=1e-12
        )

    union, influences, estimates = glm("abc"), [], []
    variances = weights * res.model.family.variance(union.mu)
    for label in res.weights.index:
        own = glm(terms_of(label))
        X, j = own.model.exog, own.model.exog_names.index("b")
        rows = pd.Series(
            np.linalg.solve(X.T * variances @ X, X.T)[j] * weights * union.resid_response
        )
        influences.append(rows.groupby(data["firm"]).sum() if "groups" in options else rows)
        estimates.append(own.params["b"] - union.params["b"])
    assert_allclose(res.importance["b"], 1)
    assert_optimal(res, lambda w: ((w @ np.array(influences)) ** 2).sum() + (w @ estimates) ** 2)


def confounded(seed, strength):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(200, 4))
    x = Z.sum(axis=1) + rng.normal(size=200)
    return pd.DataFrame(Z).add_prefix("z").assign(x=x, y=rng.normal(strength * Z.sum(axis=1) + x))


@pytest.mark.slow
def test_it_gains_from_useless_controls_and_is_safe_from_confounders():
    def ratios(strength):
        errors = []
        for data in (confounded(seed, strength) for seed in range(300)):
            fits = [fit("y ~ .", data, own, always="x") for own in (Focus("x"), "jackknife")]
            errors.append([own.params["x"] - 1 for own in (*fits, fit(["y ~ ."], data))])
        squares = np.mean(np.square(errors), axis=0)
        return squares[:2] / squares[2]

    assert ratios(0)[0] < 0.85
    worst = np.max([ratios(strength) for strength in (0.1, 0.2)], axis=0)
    assert worst[0] < 1.15 < worst[1]


def test_the_summary_points_here_when_the_jackknife_has_moved_a_fixed_term():
    def pointed(res):
        return "fit(Focus('x'))" in res.summary().extra_txt

    found = []
    for data in (confounded(seed, 0.1) for seed in range(8)):
        res, union = (
            fit("y ~ .", data, "jackknife", always="x"),
            sm.formula.ols("y ~ x + z0 + z1 + z2 + z3", data).fit(cov_type="HC3"),
        )
        found.append(pointed(res))
        assert found[-1] == (abs(res.params["x"] - union.params["x"]) > 0.5 * union.bse["x"])
    assert set(found) == {True, False} and not pointed(fit("y ~ .", data, Focus("x")))


def test_units_and_names_do_not_matter():
    data = simulate().assign(d=lambda d: d["c"] > 0)
    res = fit("y ~ d + a * b", data, Focus("d"))
    moved = fit(
        "y ~ C(d) + a * b", data[::-1].eval("a = 1e4 * a + 1e5").eval("y = y / 1e6"), Focus("d")
    )
    assert_allclose(1e6 * moved.params["C(d)[T.True]"], res.params["d[T.True]"], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "make", "missing"),
    [
        (MODEL, simulate, "auto"),
        (MODEL, simulate, "impute"),
        (MODEL, simulate, "ipw"),
        (f"{MODEL} + (1 | firm)", panel, Impute(m=2)),
        ("Surv(time, event) ~ a + b + c", censored, Impute(m=2)),
    ],
)
def test_gaps_and_other_models(formula, make, missing):
    res = imputed(formula, make(gaps="b"), missing, Focus("a"))
    union = imputed([formula], make(gaps="b"), missing)
    assert abs(res.params["a"] - union.params["a"]) < 0.5 * union.bse["a"]
    assert "Their calibrated intervals are still valid" in " ".join(res.summary().extra_txt.split())


def test_a_row_without_the_focus_is_still_predicted():
    data = simulate()
    data.loc[0, "a"] = np.nan
    found = fit(MODEL, data, Focus("a")).predict(data.assign(a=np.nan))
    weights = fit(MODEL, data).row_weights.dropna()
    expected = sm.formula.wls("y ~ b + c", data.dropna(), weights=weights).fit().predict(data)
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("aa", {}, "not a coefficient.*Did you mean 'a'"),
        ("g", {}, r"2 coefficients. Choose one of 'g\[T.q\]'"),
        ("twin", {}, "has no estimate"),
        ("a", {"missing": "available"}, "different rows"),
        ("a", {"candidates": Screened()}, "drops confounders"),
        ("a", {"candidates": "regularized"}, "only a cross-validation"),
        ("a", {"candidates": "flexible"}, "that method is not valid"),
        ("a", {"subset": np.arange(150) < 6}, "rows cannot fit"),
    ],
)
def test_what_is_not_valid_is_refused(name, options, message):
    data = simulate(gaps="b").assign(twin=lambda d: d["c"])
    with pytest.raises(MamissError, match=message):
        fit(f"{MODEL} + g + twin", data, Focus(name), **{"missing": "drop"} | options)


def test_a_separated_union_model_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("abc"))
    with pytest.raises(MamissError, match="all terms, which cannot be fitted"):
        fit(
            "y ~ a + b + c",
            data.assign(y=1 * (data["b"] > data["c"])),
            Focus("a"),
            family="binomial",
        )
