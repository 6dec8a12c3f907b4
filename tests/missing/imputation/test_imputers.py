"""Each imputer's values: their order, distribution and type."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from support import MODEL, assert_same, fit, imputed, simulate

from mamiss import Impute, MamissWarning
from mamiss.missing.imputation.classic.em import fit_normal
from mamiss.missing.imputation.classic.recursive import stages
from mamiss.missing.imputation.domains import learn_domain
from mamiss.missing.imputation.draws import draw_within


def test_the_recursive_imputer_visits_table_1_in_the_papers_order():
    missing = np.zeros((100, 5), dtype=bool)
    order = [(4, 1), (3, 4), (5, 4), (2, 3), (2, 4)]
    for row, variable in order:
        missing[row - 1, variable] = True
    visited = [
        (r + 1, v)
        for rows, variables in stages(missing)
        for r, v in zip(rows, variables, strict=True)
    ]
    assert visited == order


def test_single_regression_imputation_equals_refitting_after_every_cell():
    data = simulate(60, gaps=["y", "b", "c"])[["a", "b", "c", "y"]]
    expected = data.copy()
    for rows, variables in stages(data.isna().to_numpy()):
        for row, target in zip(rows, data.columns[variables], strict=True):
            known = " + ".join(expected.loc[row].dropna().index)
            model = smf.ols(f"{target} ~ {known}", expected.dropna()).fit()
            expected.loc[row, target] = model.predict(expected.loc[[row]]).item()
    res = imputed(MODEL, data, Impute("glm", m=1))
    assert_allclose(res.imputations[0], expected, rtol=1e-7)
    assert "Single imputation" in res.summary().as_text()
    assert res.fraction_missing_info is None


def test_im_mma_of_wei_et_al():
    data = simulate(gaps=["y"])
    filled = data.fillna({"y": smf.ols(MODEL, data).fit().predict(data)})
    assert_same(
        imputed(MODEL, data, Impute("glm", m=1), "mallows"),
        fit(MODEL, filled, "mallows"),
        rtol=1e-6,
    )


def test_gam_follows_a_curve_that_glm_misses():
    data = simulate(300).assign(b=lambda d: np.sin(2 * d["a"]) + 0.1 * d["b"])
    gappy = data.assign(b=data["b"].mask(data.index % 4 == 0))
    gam, glm = (
        (imputed(MODEL, gappy, Impute(method, m=1)).imputations[0]["b"] - data["b"])[::4].std()
        for method in ("gam", "glm")
    )
    assert gam < 0.15 < 0.5 < glm


def test_knn_equals_a_literal_search():
    data = simulate(60, gaps=["b", "c"])[["a", "b", "c", "y"]]
    scores, expected = (data - data.mean()) / data.std(ddof=0), data.copy()
    for row in data.index[data.isna().any(axis=1)]:
        nearest = ((scores.dropna() - scores.loc[row]) ** 2).sum(axis=1).nsmallest(3).index
        expected.loc[row] = data.loc[row].fillna(data.loc[nearest].mean())
    assert_allclose(imputed(MODEL, data, Impute("knn", n_neighbors=3)).imputations[0], expected)


def test_em_equals_the_closed_form_for_monotone_gaps():
    Z = simulate(200)[["a", "b", "y"]].to_numpy().copy()
    Z[Z[:, 0] > 0.7, 1:] = np.nan
    Z[::3, 2] = np.nan
    mean, cov = Z[:, :1].mean(axis=0), np.atleast_2d(Z[:, 0].var())
    for j in (1, 2):  # Anderson's factorisation: one regression for each variable
        rows = Z[~np.isnan(Z[:, j])]
        X = np.column_stack([np.ones(len(rows)), rows[:, :j]])
        b, rss = np.linalg.lstsq(X, rows[:, j], rcond=None)[:2]
        mean, cross = np.append(mean, b[0] + b[1:] @ mean), cov @ b[1:]
        cov = np.block([[cov, cross[:, None]], [cross, rss / len(rows) + b[1:] @ cross]])
    found = fit_normal(Z, np.ones(len(Z)), ridge=0, tolerance=1e-11)
    assert_allclose(found.mean, mean, rtol=1e-8)
    assert_allclose(found.cov, cov, rtol=1e-8)


def mixed():
    rng, data = np.random.default_rng(5), simulate(250)
    data["income"] = np.exp(1.5 * data["a"] + rng.normal(size=250))
    data["kids"] = pd.array(rng.poisson(np.exp(0.4 * data["b"])), dtype="Int64")
    data["owner"] = pd.array(rng.random(250) < expit(data["a"]), dtype="boolean")
    data["grade"] = rng.choice([1.5, 2.5, 7.0], 250)
    for name in ("y", "income", "kids", "owner", "grade", "g", "v", "t"):
        data[name] = data[name].mask(rng.random(250) < 0.07)
    return data


@pytest.mark.parametrize(
    "missing",
    [
        Impute(m=5),
        Impute("em", m=5),
        Impute("glm", m=2),
        Impute("glm", m=1),
        Impute("knn"),
        Impute(IterativeImputer(sample_posterior=True, max_iter=2), m=2),
    ],
)
def test_types_domains_and_observed_cells_are_kept(missing):
    data = mixed()
    before = data.copy()
    formula = "y ~ np.log(income) + kids + owner + C(grade) + g + bs(v, df=4) + np.sqrt(t - 0.5)"
    outside = not isinstance(missing.method, str)
    with (
        pytest.warns(MamissWarning, match=r"'np.log\(income\)'.*cannot take")
        if outside
        else nullcontext()
    ):
        res = imputed([formula], data, missing)
    for frame in res.imputations:
        assert frame.notna().all().all()
        assert (frame["income"] > 0).all()
        assert frame["kids"].dtype == np.int64 and frame["kids"].min() >= 0
        assert frame["owner"].dtype == bool
        assert set(frame["grade"]) == {1.5, 2.5, 7.0}
        assert set(frame["g"]) == {"p", "q", "r"}
        for name in frame:
            seen = data[name].notna()
            assert frame[name][seen].tolist() == data[name][seen].tolist()
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("method", ["em", "glm", "gam"])
@pytest.mark.slow
def test_effects_of_imputed_discrete_variables_are_recovered(method):
    rng, n = np.random.default_rng(0), 6000
    z = rng.normal(size=n)
    data = pd.DataFrame(
        {
            "z": z,
            "rare": 1 * (rng.random(n) < expit(z - 2)),
            "years": np.rint(13 + z + 2 * rng.normal(size=n)),
        }
    )
    data["g"] = rng.choice(list("pqr"), n, p=[0.6, 0.3, 0.1])
    data["y"] = z + data["rare"] + 0.3 * data["years"] + (data["g"] == "r") + rng.normal(size=n)
    full = smf.ols("y ~ z + rare + years + g", data).fit()
    for name in ("rare", "years", "g"):
        data[name] = data[name].mask(rng.random(n) < 0.25)
    res = imputed(["y ~ z + rare + years + g"], data, Impute(method, m=2 if method == "gam" else 8))
    # Estimates with and without the gaps differ by less than either's sampling error.
    assert (abs(res.params - full.params) < 3 * full.bse).all()


@pytest.mark.parametrize(
    ("seen", "mean", "variance"),
    [
        (np.arange(200.0), 13, 6),
        (np.arange(200.0), 10.2, 0.3),
        (np.arange(200.0), 0.4, 0.4),
        (np.arange(200.0), 2, 9),
        (1e3 * np.arange(200.0), 5e4, 4e8),
        (np.linspace(1, 99, 50), 92, 40),
        (np.repeat([1.0, 2, 3, 4, 5], 9), 4.2, 0.9),
        (np.repeat([0.0, 1], 9), 0.1, 0.09),
    ],
)
def test_limited_draws_have_the_moments_asked_for(seen, mean, variance):
    domain, ones = learn_domain(seen), np.ones(40000)
    draws = draw_within(mean * ones, variance * ones, domain, np.random.default_rng(0))
    assert_allclose([draws.mean(), draws.var()], [mean, variance], rtol=0.05)
    assert (domain.nearest(draws) == draws).all()


@pytest.mark.parametrize("method", ["em", "glm", "knn"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_an_imputed_response_stays_in_its_familys_support(family, method):
    data = simulate(family=family, gaps=["y", "b"])
    y = imputed(MODEL, data, Impute(method, m=1), family=family).imputations[0]["y"]
    assert {"binomial": y.isin([0, 1]), "poisson": (y % 1 == 0) & (y >= 0), "gamma": y > 0}[
        family
    ].all()


def test_auxiliary_columns_inform_the_imputations_but_not_the_model():
    data = simulate()[["y", "a", "b"]].assign(proxy=lambda d: d["b"] + 0.05 * np.cos(d.index))
    gappy = data.assign(b=data["b"].mask(data.index < 50))
    res = imputed("y ~ .", gappy, Impute(m=2, auxiliary=["proxy"]))
    assert list(res.params.index) == ["Intercept", "a", "b"]
    assert_allclose(res.imputations[0]["b"], data["b"], atol=0.2)
