"""Standard errors, tests and covariance types."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import MODEL, assert_same, fit, simulate

from mamiss import MamissError


def buckland(formula, data, method="auto", fit_options=None, **options):
    """Buckland's errors unless told otherwise, with each candidate on its own rows."""
    how = {"se": "buckland", **(fit_options or {})}
    return fit(formula, data, method, missing="available", fit_options=how, **options)


def parts(res, data, **how):
    """Each candidate's coefficients and covariance from statsmodels, padded with zeros."""
    names = res.params.index
    fits = [smf.ols(f"y ~ {label}", data).fit(**how) for label in res.weights.index]
    B = np.array([f.params.reindex(names, fill_value=0) for f in fits])
    V = np.array([f.cov_params().reindex(index=names, columns=names, fill_value=0) for f in fits])
    return res.weights.to_numpy(), B - res.weights.to_numpy() @ B, V


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("se", ["buckland", "revised"])
def test_the_formula_is_applied_to_each_contrast_and_prediction(se, cov_type):
    data = simulate(gaps=["b", "c"])
    res = buckland(MODEL, data, np.arange(1, 9) / 36, fit_options={"se": se, "cov_type": cov_type})
    w, D, V = parts(res, data, cov_type=cov_type)

    def error(c):
        each = np.einsum("i,mij,j->m", c, V, c) + (D @ c) ** 2
        return w @ np.sqrt(each) if se == "buckland" else np.sqrt(w @ each)

    assert_allclose(res.bse, [error(c) for c in np.eye(4)])
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.params / res.bse)))
    test = res.t_test("a - 2 * b = 0.1")
    assert_allclose(test.sd, error(np.array([0, 1, -2, 0])))
    assert_allclose(test.tvalue, (res.params["a"] - 2 * res.params["b"] - 0.1) / test.sd)
    assert "Test for Constraints" in str(test)
    predicted = res.get_prediction({"a": [1.0], "b": [2.0], "c": [-1.0]})
    assert_allclose(predicted.se_mean, error(np.array([1, 1, 2, -1])))

    cov = np.tensordot(w, V + D[:, :, None] * D[:, None, :], 1)
    assert_allclose(res.cov_params(), cov)
    slopes = res.params.to_numpy()[2:]
    wald = slopes @ np.linalg.solve(cov[2:, 2:], slopes)
    joint = res.wald_test("b = 0, c = 0")
    assert_allclose([joint.statistic, joint.pvalue], [wald, stats.chi2.sf(wald, 2)])


def test_an_excluded_coefficient_is_never_a_precise_zero():
    res = buckland(["y ~ a", "y ~ a + b"], simulate(), [1, 0])
    assert res.params["b"] == 0
    for member in (res.bse, res.tvalues, res.pvalues, res.conditional_params, res.conf_int()[0]):
        assert np.isnan(member["b"])
    assert np.isnan(res.t_test("b = 0").pvalue)
    assert "excluded" in res.summary().as_text()
    with pytest.raises(MamissError, match="no weighted candidate has 'b'"):
        res.wald_test("a = 0, b = 0")


def test_prediction_intervals_of_a_glm_equal_statsmodels():
    data = simulate(family="binomial")
    expected = (
        smf.glm(MODEL, data, family=sm.families.Binomial()).fit(tol=1e-13).get_prediction(data)
    )
    ours = buckland([MODEL], data, family="binomial").get_prediction(data).summary_frame(0.1)
    pd.testing.assert_frame_equal(ours.filter(like="mean"), expected.summary_frame(0.1), rtol=1e-7)


GROUPS = np.arange(150) % 17
COVARIANCES = [
    *((kind, None) for kind in ("HC0", "HC1", "HC2", "HC3")),
    ("cluster", {"groups": GROUPS}),
    ("cluster", {"groups": GROUPS, "use_correction": False}),
    ("cluster", {"groups": np.column_stack([GROUPS, np.arange(150) // 6])}),
    ("HAC", {"maxlags": 3}),
    ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
]


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(("cov_type", "cov_kwds"), COVARIANCES)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "gamma"])
def test_a_single_candidates_covariance_equals_statsmodels(kind, cov_type, cov_kwds):
    data = simulate(family=kind)
    how = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    res = fit([MODEL], data, family=kind, var_weights="v", fit_options=how)
    if kind == "gaussian":
        expected = smf.wls(MODEL, data, weights=data["v"]).fit(**how)
    else:
        model = smf.glm(MODEL, data, family=res.model.family, var_weights=data["v"])
        expected = model.fit(tol=1e-13, tol_criterion="params", **how)
        if cov_type in ("HC1", "HC2", "HC3"):  # statsmodels takes these for HC0 in a GLM
            room = 1 - expected.get_hat_matrix_diag(observed=False)
            room = {"HC1": np.full(150, 146 / 150), "HC2": room, "HC3": room**2}[cov_type]
            bread = np.linalg.inv(model.hessian(expected.params))
            moves = model.score_obs(expected.params) @ bread
            expected._results.cov_params_default = (moves.T / room) @ moves
    assert_same(res, expected)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-7)
    assert_allclose(res.candidate(0).bse, expected.bse, rtol=1e-7)


@pytest.mark.parametrize("given_as", ["name", "array", "series"])
def test_cluster_labels_follow_each_candidates_rows(given_as):
    data = simulate(gaps=["y", "b", "c"]).assign(firm=[f"f{i}" for i in GROUPS])
    groups = {"name": "firm", "array": data["firm"].to_numpy(), "series": data["firm"][::-1]}
    how = {"cov_type": "cluster", "cov_kwds": {"groups": groups[given_as]}}
    res = buckland(["y ~ a + b", MODEL], data, [1, 0], subset=data["v"] > 0.7, fit_options=how)
    own = data[data["v"] > 0.7].dropna(subset=["y", "b"])
    expected = smf.ols("y ~ a + b", own).fit(
        "pinv", "cluster", {"groups": pd.factorize(own["firm"])[0]}
    )
    assert_allclose(res.bse[:3], expected.bse)


def test_hac_keeps_the_rows_in_their_order_across_patterns():
    data, how = simulate(gaps=["c"]), {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
    res = buckland(["y ~ a", "y ~ a + c"], data, [1, 0], fit_options=how)
    assert_allclose(res.bse[:2], smf.ols("y ~ a", data).fit(**how).bse)
