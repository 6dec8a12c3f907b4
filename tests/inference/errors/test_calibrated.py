"""Calibrated intervals against the union model of statsmodels."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import MODEL, fit, overdispersed, panel, simulate

from mamiss import IPW, AllSubsets, Impute, Jackknife, MamissError, MamissWarning, Screened, compare

CARD = "lwage ~ educ + exper + expersq + black + south + smsa + IQ + KWW + fatheduc + motheduc"
CLASSICAL = {"cov_type": "nonrobust"}
BUCKLAND = {"se": "buckland"}
CALIBRATED = {"se": "calibrated"}


def calibrated(formula, data, method="auto", fitting=None, **options):
    return fit(
        formula,
        data,
        method,
        fit_options={"se": "calibrated", "rng": 0, **(fitting or {})},
        **options,
    )


def assert_follows(res, u, V, df):
    """Errors agree with V + d d', and intervals and tests with u, V and this distribution."""
    b, V = res.params.to_numpy(), np.asarray(V)
    cov, se = V + np.outer(u - b, u - b), np.sqrt(np.diag(V))
    margin = stats.t.ppf(0.975, df) * se
    assert_allclose(res.cov_params(), cov, rtol=1e-5, atol=1e-12)
    assert_allclose(res.bse, np.sqrt(np.diag(cov)), rtol=1e-5)
    assert_allclose(res.conf_int(), np.c_[u - margin, u + margin], rtol=1e-5)
    assert_allclose(res.tvalues, u / se, rtol=1e-5)
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(u) / se, df), rtol=1e-3)
    assert_allclose(res.t_test(np.eye(4)).pvalue, res.pvalues)
    assert_allclose(res.t_test(np.eye(4)).conf_int(), res.conf_int())
    assert_allclose(
        res.t_test("a = c").sd, np.sqrt(cov[1, 1] + cov[3, 3] - 2 * cov[1, 3]), rtol=1e-5
    )
    assert_allclose(res.wald_test("b = 0").pvalue, res.pvalues["b"])
    row, new = np.array([1, 0.5, -1, 2]), {"a": 0.5, "b": -1, "c": 2}
    predicted = res.get_prediction(new, which="linear")
    assert_allclose(predicted.se_mean, np.sqrt(row @ cov @ row), rtol=1e-5)
    assert_allclose(np.mean(predicted.conf_int()), row @ u, rtol=1e-5)


def sandwich_df(X, most, weights=1.0):
    """Satterthwaite's, from what each row holds of a coefficient's variance beyond a twentieth."""
    parts = (np.linalg.inv(X.T * weights @ X) @ X.T * weights) ** 2
    shares = parts / parts.sum(axis=1, keepdims=True)
    concentration = (shares * np.maximum(shares - 0.05, 0)).sum(axis=1)
    with np.errstate(divide="ignore"):
        return np.minimum(1 / concentration - 1, most)


def hc3(union, weights=1.0):
    """The sandwich of a canonical GLM, with each score divided by one less its leverage."""
    X, w = union.model.exog, weights * union.family.variance(union.mu)
    bread = np.linalg.inv(X.T * w @ X)
    residuals = weights * (union.model.endog - union.mu) / (1 - w * np.diag(X @ bread @ X.T))
    return bread @ (X.T * residuals**2 @ X) @ bread


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize(
    ("method", "fitting", "options"),
    [
        ("auto", {}, {"missing": "available"}),
        ("auto", {}, {"missing": "zero"}),
        ("aic", {}, {"missing": "drop"}),
        ("arm", {}, {"missing": "drop", "candidates": "stepwise"}),
        ("bic", {"select": True}, {"missing": "drop"}),
        (Jackknife("box"), {}, {"missing": "available"}),
        ("kl", {}, {"missing": "available", "candidates": AllSubsets(max_terms=1)}),
    ],
)
def test_least_squares(method, fitting, options, cov_type):
    data = simulate(gaps=["b"])
    res = calibrated(MODEL, data, method, {**fitting, "cov_type": cov_type}, **options)
    union = smf.ols(MODEL, data).fit(cov_type=cov_type)
    assert_follows(res, union.params.to_numpy(), union.cov_params(), union.df_resid)
    assert res.params.equals(
        fit(MODEL, data, method, fit_options={**fitting, "rng": 0}, **options).params
    )


def test_clusters_set_the_degrees_of_freedom():
    data = simulate().assign(firm=np.arange(150) % 12)
    res = calibrated(MODEL, data, fitting={"cov_type": "cluster", "cov_kwds": {"groups": "firm"}})
    union = smf.ols(MODEL, data).fit(cov_type="cluster", cov_kwds={"groups": data["firm"]})
    assert_follows(res, union.params.to_numpy(), union.cov_params(), 11)


@pytest.mark.parametrize("family", [sm.families.Binomial(), sm.families.Poisson()])
def test_other_families(family):
    data = simulate(family=type(family).__name__.lower(), gaps=["c"])
    union = smf.glm(MODEL, data, family=family).fit(tol=1e-12)
    u, options = union.params.to_numpy(), {"family": family, "missing": "available"}
    res = calibrated(MODEL, data, fitting=CLASSICAL, **options)
    assert_follows(res, u, union.cov_params(), np.inf)
    res = calibrated(MODEL, data, **options)
    assert_follows(res, u, hc3(union), sandwich_df(union.model.exog, np.inf))


@pytest.mark.parametrize("kind", ["gaussian", "binomial"])
def test_ipw_has_the_sandwich_with_leverages(kind):
    data = simulate(family=kind, gaps=["y"])
    res, rows = calibrated(MODEL, data, family=kind, missing="ipw"), data.dropna()
    r = 1 / res.propensity.probabilities[rows.index].to_numpy()
    family = sm.families.Binomial() if kind == "binomial" else sm.families.Gaussian()
    union = smf.glm(MODEL, rows, family=family, var_weights=r).fit(tol=1e-12)
    df = sandwich_df(union.model.exog, union.df_resid if kind == "gaussian" else np.inf, r)
    assert_follows(res, union.params.to_numpy(), hc3(union, r), df)
    assert res.candidate(-1).cov_type == "HC0"


def test_the_weighted_response():
    data = simulate(gaps=["y"])
    res = calibrated(MODEL, data, missing=IPW(apply_to="response"))
    weighted = data.assign(y=(data["y"] / res.propensity.probabilities).fillna(0))
    union = smf.ols(MODEL, weighted).fit(cov_type="HC3")
    df = sandwich_df(union.model.exog, union.df_resid)
    assert_follows(res, union.params.to_numpy(), union.cov_params(), df)


def test_imputations_are_pooled_before_the_shrinkage_is_added():
    res = calibrated(MODEL, simulate(gaps=["b"]), fitting=CLASSICAL, missing=Impute(m=5))
    each = [smf.ols(MODEL, frame).fit() for frame in res.imputations]
    u = np.array([own.params for own in each])
    between = 1.2 * np.cov(u.T)
    V = np.mean([own.cov_params() for own in each], axis=0) + between
    share = np.diag(between) / np.diag(V)
    df = 1 / (share**2 / 4 + 149 / (147 * 146 * (1 - share)))
    assert_follows(res, u.mean(axis=0), V, df)


def test_an_excluded_term_has_an_interval_in_every_table():
    res = calibrated(["y ~ a + b", MODEL], simulate(), [1, 0])
    assert res.summary_frame().loc["c"].notna().all()
    text = res.summary().as_text()
    assert f"{res.bse['c']:.4f}" in next(line for line in text.splitlines() if "excluded" in line)
    assert "Calibrated" in text and "P>|t|" in text
    cells = [row[1] for row in compare([res], stars=True).tables[0].data]
    assert cells[cells.index("excluded") + 1] == f"({res.bse['c']:.4f})"
    assert "c" in [label.get_text() for label in res.plot_coefficients().axes[0].get_yticklabels()]


def test_a_row_with_gaps_is_calibrated_on_the_terms_that_it_has():
    data, new = simulate(gaps=["b"]), pd.DataFrame({"a": [1.0], "b": np.nan, "c": [-1.0]})
    found, expected = (
        calibrated(formula, data, missing="available").get_prediction(new).summary_frame()
        for formula in (MODEL, "y ~ a + c")
    )
    assert_allclose(found.filter(like="mean"), expected.filter(like="mean"))


@pytest.mark.parametrize(
    ("formula", "change", "options", "reason"),
    [
        (
            MODEL + " + v + t",
            lambda d: d[:5],
            {"candidates": Screened(size=1, n_models=1)},
            "6 columns for 5 rows",
        ),
        (MODEL + " + v + t", lambda d: d[:6], {"candidates": AllSubsets(1)}, "saturated"),
    ],
)
def test_without_a_union_model_it_is_refused(formula, change, options, reason):
    with pytest.raises(MamissError, match=f"{reason}.*leave se out"):
        calibrated(formula, change(simulate()), **options)
    res = fit(formula, change(simulate()), **options)
    with pytest.warns(MamissWarning, match=f"{reason}.*bootstrap"):
        assert res.bse.isna().all()
    assert "bootstrap()" in res.summary().extra_txt


@pytest.mark.parametrize(
    ("formulas", "lost"),
    [
        (["y ~ a", "y ~ I(2 * a + c)", "y ~ c"], ["a", "I(2 * a + c)", "c"]),
        (["y ~ g", "y ~ b"], ["g[T.r]"]),
    ],
)
def test_what_the_union_model_cannot_estimate_has_no_interval(formulas, lost):
    data = simulate()
    data.loc[data.index[data["g"] == "r"][4:], "g"] = "q"  # so few rows are no block
    data["b"] = data["b"].mask(data["g"] == "r")
    reason = re.escape("cannot estimate " + ", ".join(map(repr, lost)))
    with pytest.raises(MamissError, match=f"{reason}.*leave se out"):
        calibrated(formulas, data, missing="available")
    with pytest.warns(MamissWarning, match=reason):
        res = fit(formulas, data, missing="available")
    assert list(res.bse.index[res.bse.isna()]) == lost


def test_the_summary_of_bucklands_errors_names_the_disagreements(card):
    res = fit(CARD, card, missing="available", fit_options=BUCKLAND)
    other = calibrated(CARD, card, fitting=CLASSICAL, missing="available")
    assert other.bse["black"] == pytest.approx(0.035, abs=0.001)
    for alpha in (0.05, 0.01):
        differ = res.params.index[(res.pvalues < alpha) != (other.pvalues < alpha)]
        (note,) = [n for n in res.summary(alpha).extra_txt.splitlines() if "leave se out" in n]
        assert [name for name in res.params.index if repr(name) in note] == list(differ)
    assert "calibrated" not in other.summary().extra_txt
    assert "calibrated" not in fit("y ~ a", simulate(), fit_options=BUCKLAND).summary().extra_txt


@pytest.mark.slow
def test_coverage_after_selection():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        X = np.sqrt(0.3) * rng.normal(size=(100, 3)) + np.sqrt(0.7) * rng.normal(size=(100, 1))
        data = pd.DataFrame(X, columns=list("abc")).assign(
            y=X @ [0.5, 0.2, 0] + rng.normal(size=100)
        )
        low, high = calibrated(MODEL, data, "bic", {"select": True}).conf_int().loc["b"]
        covered.append(low < 0.2 < high)
    assert np.mean(covered) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200)


@pytest.mark.parametrize("se", ["buckland", "calibrated"])
def test_what_a_sandwich_cannot_estimate(se):
    data = simulate().assign(g=lambda d: d["g"].mask(d.index == 0, "z"), firm=np.arange(150) % 3)
    with pytest.warns(MamissWarning, match=r"of 'g\[T.z\]' rests on a single row.*no robust"):
        res = fit("y ~ a + g", data, always="g", fit_options={"cov_type": "HC3", "se": se})
    assert list(res.bse.index[res.bse.isna()]) == ["g[T.z]"]
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "se": se}
    with pytest.raises(MamissError, match="3 clusters can test at most 2"):
        fit(MODEL, data, "aic", fit_options=clusters).wald_test("a = 0, b = 0, c = 0")


def test_separation_in_the_union_model_alone_is_pointed_out():
    data = simulate(300, family="binomial")
    data["b"] = data["b"].mask((data["g"] == "r") & (data["y"] == 1))
    with pytest.warns(MamissWarning, match=r"Partial separation in 'g\[T.r\]'"):
        calibrated(["y ~ g", "y ~ b"], data, family="binomial", missing="available")


def test_screened_candidates_are_calibrated_where_the_union_can_be_fitted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(88, 67))).add_prefix("x")
    data["y"] = data["x0"] + rng.normal(size=88)
    res, union = (
        fit("y ~ .", data, "jackknife", fit_options=CLASSICAL),
        sm.OLS(data["y"], sm.add_constant(data.iloc[:, :-1])).fit(),
    )
    assert res.diagnostics["candidates"].startswith("screened")
    assert_allclose(res.bse, np.hypot(union.bse, union.params - res.params.to_numpy()))
    with pytest.raises(MamissError, match="saturated, with 68 columns for 60 rows"):
        fit("y ~ .", data[:60], candidates=Screened(n_models=2, size=5), fit_options=CALIBRATED)


def test_calibrated_errors_count_the_columns_of_a_likelihood():
    data = overdispersed()
    plain, res = (
        fit([MODEL], data, [1], family="negativebinomial", fit_options=options)
        for options in (BUCKLAND, CLASSICAL)
    )
    assert_allclose(res.bse, plain.bse * np.sqrt(len(data) / (len(data) - 4)))
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    res = fit([MODEL], data, [1], family="quasipoisson", fit_options=CLASSICAL)
    expected = smf.glm(MODEL, data, family=sm.families.Poisson()).fit(scale="X2", use_t=True)
    assert_allclose(res.conf_int(), expected.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "gaps", "options"),
    [
        (MODEL + " | firm + year", [], {}),
        (MODEL, ["a", "c"], {"missing": "available"}),
        (MODEL + " + (1 | firm)", ["a", "c"], {"missing": "available"}),
        (MODEL, ["a", "c"], {"missing": "available", "family": "poisson"}),
    ],
)
def test_the_union_model_keeps_no_second_copy_of_the_rows(formula, gaps, options):
    data = panel(family=options.get("family", "gaussian"), gaps=gaps)
    res = calibrated(formula, data, **options)
    average, union = res._inference.estimates[0], res._inference.union.estimates[0]
    assert np.shares_memory(union.fits.problem.Z, average.fits.problem.Z)

    alone = calibrated([formula], data.dropna(), **options)
    assert_allclose(res.conf_int(), alone.conf_int(), atol=1e-6)
