"""The figures that say how far a fit can be trusted."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from support import MODEL, fit, simulate


def test_diagnostics():
    data = simulate(gaps=["y", "b"])
    data.loc[:2, "v"] = [np.nan, 0, 0]
    res = fit(MODEL, data, var_weights="v", subset=data.index < 140)
    w, found = res.weights[res.weights > 0], res.diagnostics
    assert found.effective_models == pytest.approx(1 / (w**2).sum())
    assert found.entropy == pytest.approx(stats.entropy(w))
    assert found.max_weight == w.max()
    assert found.criterion <= found.best_single_criterion == res.candidate_table["criterion"].min()
    assert found.rows_left_out == {
        "outside subset": 10,
        "var_weights missing": 1,
        "var_weights zero": 2,
        "response missing": data["y"][3:140].isna().sum(),
    }
    assert found.rows_used == res.nobs == len(data) - sum(found.rows_left_out.values())


def test_the_summary_says_when_the_response_predicts_completeness():
    data = simulate(400)
    data.loc[data["y"] + data["v"] > 2, "b"] = np.nan
    data.loc[::3, "b"] = 0.5
    res, complete = fit(MODEL, data), 1.0 * data["b"].notna()
    loglike = [
        sm.Logit(complete, sm.add_constant(data[x])).fit(disp=0).llf
        for x in (["a", "c"], ["a", "c", "y"])
    ]
    assert res.diagnostics["missingness_pvalue"] == pytest.approx(
        stats.chi2.sf(2 * np.diff(loglike)[0], 1), rel=1e-6, abs=0
    )
    assert "missing='impute'" in res.summary().as_text()
    assert "missing='impute'" not in fit(MODEL, simulate()).summary().as_text()
