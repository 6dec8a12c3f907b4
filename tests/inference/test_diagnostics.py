"""The figures that say how far a fit can be trusted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import MODEL, censored, fit, simulate

from mamiss import MamissError, MamissWarning


def test_diagnostics():
    data = simulate(gaps=["y", "b"])
    data.loc[:2, "v"] = [np.nan, 0, 0]
    res = fit(MODEL, data, missing="available", var_weights="v", subset=data.index < 140)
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


@pytest.mark.parametrize(
    ("missing", "advice"),
    [("auto", "missing='drop' is right"), ("available", "missing='balance' or 'impute' is right")],
)
def test_the_summary_says_when_the_response_predicts_completeness(missing, advice):
    data = simulate(400)
    data.loc[data["y"] + data["v"] > 2, "b"] = np.nan
    data.loc[::3, "b"] = 0.5
    res, complete = fit(MODEL, data, missing=missing), 1.0 * data["b"].notna()
    loglike = [
        sm.Logit(complete, sm.add_constant(data[x])).fit(disp=0).llf
        for x in (["a", "c"], ["a", "c", "y"])
    ]
    assert res.diagnostics["missingness_pvalue"] == pytest.approx(
        stats.chi2.sf(2 * np.diff(loglike)[0], 1), rel=1e-6, abs=0
    )
    assert advice in res.summary().extra_txt
    assert advice not in fit(MODEL, simulate(), missing=missing).summary().extra_txt


@pytest.mark.slow
@pytest.mark.parametrize("chance", [np.log, lambda t: 2.0 * (t > 3)], ids=["smooth", "step"])
def test_gaps_that_depend_on_the_exposure_do_not_implicate_the_response(chance):
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(40):
        data = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
        data["t"] = np.exp(1 + rng.normal(size=400))
        data["y"] = rng.poisson(data["t"] * np.exp(0.3 * data["a"]))
        data["b"] = data["b"].mask(rng.logistic(size=400) < chance(data["t"]) - 2)
        res = fit(["y ~ a", "y ~ a + b"], data, family="poisson", exposure="t")
        rejected += res.diagnostics["missingness_pvalue"] < 0.05
    assert rejected <= 6  # the 99.7% point of a binomial with 40 trials and a chance of 5%


def test_a_perfect_predictor_is_named():
    data = simulate(family="binomial").assign(leak=lambda d: d["y"] + 0.1 * d["v"])
    for candidates in ("all", "stepwise"):
        with pytest.warns(MamissWarning, match="predicted perfectly by 'leak'\\."):
            fit("y ~ a + b + leak", data, family="binomial", candidates=candidates)
    with pytest.raises(MamissError, match="predicted perfectly by 'leak'"):
        fit("y ~ a + leak", data, family="binomial", always="leak")
    with pytest.warns(MamissWarning, match="predicted perfectly by 'a', 'b' together"):
        fit("y ~ a + b + c", data.assign(y=data["a"] > data["b"]), family="binomial")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("flag ~ a + b + (1 | firm)", "binomial"),
        ("flag ~ a + b", "quasibinomial"),
        ("Surv(np.exp(-a), event) ~ a + b", "gaussian"),
    ],
)
def test_separation_is_named_in_every_model(formula, family):
    data = censored().assign(flag=lambda d: 1 * (d["a"] > 0))
    with pytest.warns(MamissWarning, match=r"\(2 separated\).*predicted perfectly by 'a'"):
        fit(formula, data, family=family)
    with pytest.raises(MamissError, match="separated.*predicted perfectly by 'a'"):
        fit(formula, data, family=family, always="a")
