"""The batched fits against statsmodels, and the rules for degenerate ones."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, assert_same, buckland, fit, simulate

from mamiss import MamissError, MamissWarning

families, links = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")

FAMILIES = [
    ("gaussian", families.Gaussian, links.Identity),
    ("gamma", families.Gaussian, links.Log),
    ("binomial", families.Binomial, links.Logit),
    ("binomial", families.Binomial, links.Probit),
    ("binomial", families.Binomial, links.CLogLog),
    ("binomial", families.Binomial, links.LogLog),
    ("binomial", families.Binomial, links.Cauchy),
    ("poisson", families.Poisson, links.Log),
    ("poisson", families.Poisson, links.Sqrt),
    ("poisson", families.Poisson, links.Identity),
    ("poisson", families.NegativeBinomial, links.Log),
    ("gamma", families.Gamma, links.Log),
    ("gamma", families.Gamma, links.InversePower),
    ("gamma", families.Gamma, links.Identity),
    ("gamma", families.InverseGaussian, links.Log),
]


def converged(model, **options):
    return model.fit(tol=1e-13, tol_criterion="params", maxiter=1000, **options)


@pytest.mark.filterwarnings("ignore:Negative binomial dispersion")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("kind", "family", "link"), FAMILIES)
def test_single_candidate_equals_statsmodels(kind, family, link, weighted):
    data, family = simulate(family=kind), family(link())
    if link in (links.Sqrt, links.Identity, links.InversePower, links.Log) and kind != "gaussian":
        data["y"] += 3
    extra = {"var_weights": data["v"], "offset": data["t"] / 100} if weighted else {}
    formula = "y ~ a * g + b"
    res = buckland([formula], data, "aic", family=family, **extra)
    expected = converged(smf.glm(formula, data, family=family, **extra))
    assert list(res.params.index) == list(expected.params.index)
    for member in ("params", "bse", "tvalues", "fittedvalues"):
        assert_allclose(getattr(res, member), getattr(expected, member), rtol=1e-8)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-7, atol=1e-14)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1), rtol=1e-7)
    assert_allclose(res.resid, expected.resid_response, atol=1e-8)
    dispersion = expected.scale != 1
    assert_allclose(res.diagnostics["criterion"], expected.aic + 2 * dispersion, rtol=1e-8)


def test_exposure_and_binomial_shares_equal_statsmodels():
    data = simulate(family="poisson")
    res = buckland([MODEL], data, family="poisson", exposure="t")
    expected = converged(smf.glm(MODEL, data, family=families.Poisson(), exposure=data["t"]))
    assert_same(res, expected)
    assert_allclose(res.predict(data), expected.fittedvalues, rtol=1e-8)

    data["v"] = data["y"] + 3
    data["y"] /= data["v"]
    res = buckland([MODEL], data, "aic", family="binomial", var_weights="v")
    expected = converged(smf.glm(MODEL, data, family=families.Binomial(), var_weights=data["v"]))
    assert_same(res, expected)
    assert_allclose(res.diagnostics["criterion"], expected.aic, rtol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_every_candidate_equals_statsmodels_on_its_own_rows(family):
    data = simulate(300, family=family, gaps=["b", "g"])
    res = fit("y ~ a + b + c + g + v + t + a:b", data, "kl", family=family, missing="available")
    for label in res.weights.index[::7]:
        expected = converged(smf.glm(f"y ~ {label}", data, family=res.model.family))
        ours = res.candidate_params.loc[label]
        assert_allclose(ours[expected.params.index], expected.params, rtol=1e-7)
        assert (ours.drop(expected.params.index) == 0).all()
        assert res.candidate_table.loc[label, "nobs"] == expected.nobs
        assert_allclose(
            res.candidate(label).params[expected.params.index], expected.params, rtol=1e-7
        )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_cubic_in_calendar_years_keeps_its_digits(family):
    data = simulate(family=family)
    data["year"] = 1990.0 + np.arange(len(data)) % 31
    data["near"] = data["year"] - 2005
    far, near = (
        fit([f"y ~ a + {x} + I({x}**2) + I({x}**3)"], data, family=family) for x in ("year", "near")
    )
    assert_allclose(far.params.iloc[[1, -1]], near.params.iloc[[1, -1]], rtol=1e-7)
    assert_allclose(far.bse.iloc[[1, -1]], near.bse.iloc[[1, -1]], rtol=1e-7)


@pytest.mark.parametrize("n", [150, 6000])  # long data are probed on some rows first
def test_an_aliased_column_is_removed_and_named(n):
    data = simulate(n, gaps=["c"]).assign(total=lambda d: d["a"] + d["b"], one=0.1)
    with pytest.warns(MamissWarning, match="Removed 'total', 'one'"):
        res = fit(f"{MODEL} + total + one", data)
    clean = fit(MODEL, data)
    assert_allclose(res.params[:4], clean.params, rtol=1e-8)
    assert res.bse[["total", "one"]].isna().all()
    assert list(res.weights.index) == list(clean.weights.index)
    with pytest.warns(MamissWarning, match="Removed 'b'"):
        fit(f"{MODEL} + total", data, always="total")


def test_formulas_that_repeat_each_others_columns_are_left_alone():
    data = simulate().assign(twice=lambda d: 2 * d["a"])
    with pytest.warns(MamissWarning, match="cannot estimate 'a', 'twice'"):
        res = fit(["y ~ a", "y ~ twice"], data, "aic")
    assert_allclose(res.weights, 0.5)
    assert_allclose(res.fittedvalues, smf.ols("y ~ a", data).fit().fittedvalues)


def test_a_level_absent_from_one_candidates_rows_gets_zero_there():
    data = simulate()
    data.loc[data.index[data["g"] == "r"][4:], "g"] = "q"  # so few rows are no block
    data.loc[data["g"] == "r", "b"] = np.nan
    with pytest.warns(MamissWarning, match=r"'g\[T.r\]' cannot be estimated"):
        res = buckland(["y ~ g", "y ~ g + b"], data, [0.5, 0.5], missing="available")
    assert res.candidate_table["columns"].tolist() == [3, 3]
    expected = smf.ols("y ~ g + b", data.dropna()).fit().params
    assert_allclose(res.candidate_params.iloc[1][expected.index], expected)
    assert res.candidate_params.iloc[1]["g[T.r]"] == 0


def test_a_saturated_candidate_gets_weight_zero():
    with pytest.warns(MamissWarning, match="1 saturated"):
        res = fit(["y ~ a", MODEL], simulate(4), "aic")
    assert res.candidate_table["status"].tolist() == ["ok", "saturated"]
    assert res.weights.tolist() == [1, 0]
    assert res.candidate_params.iloc[1].isna().all()
    for method in ("mallows", "hrcp", "kl"):
        with pytest.raises(MamissError, match="no residual degrees of freedom"):
            fit(["y ~ a", MODEL], simulate(4), method)
    with pytest.warns(MamissWarning, match="1 no criterion"):
        assert fit(["y ~ 1", "y ~ a + b"], simulate(5), "aicc").weights.tolist() == [1, 0]


@pytest.mark.parametrize("link", [links.Logit, links.Probit, links.CLogLog])
def test_complete_separation_gets_weight_zero(link):
    data = simulate().assign(y=lambda d: d["a"] + d["b"] > 0)
    family = families.Binomial(link())
    with pytest.warns(MamissWarning, match="2 separated"):
        res = fit(MODEL, data, family=family)
    assert res.weights[["a + b", "a + b + c"]].tolist() == [0, 0]
    with pytest.raises(MamissError, match=r"No candidate could be fitted \(1 separated"):
        fit([MODEL], data, family=family)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_partial_separation_keeps_the_candidate_and_names_the_column(family):
    data = simulate(family=family)
    data.loc[data["g"] == "r", "y"] = 0.0
    with pytest.warns(MamissWarning, match=r"Partial separation in 'g\[T.r\]':"):
        res = fit(["y ~ a + g"], data, family=family)
    rest = fit(["y ~ a + g"], data[data["g"] != "r"], family=family)
    assert_allclose(res.params[rest.params.index], rest.params, rtol=1e-6)


def test_a_fit_on_the_boundary_is_reported_as_not_converged():
    x = np.linspace(0, 1, 40)
    data = pd.DataFrame({"x": x, "y": np.where(x < 0.5, 0, np.round(40 * (x - 0.5)))})
    with pytest.warns(MamissWarning, match="1 not converged"):
        res = fit("y ~ x", data, "aic", family=families.Poisson(links.Identity()))
    assert res.weights.tolist() == [1, 0]


@pytest.mark.parametrize("method", ["aic", "mallows", "jackknife", "kl"])
def test_an_exact_fit_is_recovered(method):
    data = simulate().assign(y=lambda d: 1 + 2 * d["a"])
    assert_allclose(fit(MODEL, data, method).params, [1, 2, 0, 0], atol=1e-9)
