"""Any frame with any options gives finite results or a MamissError, and nothing else."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.special import expit

from mamiss import (
    ARM,
    IPW,
    KL,
    AllSubsets,
    Impute,
    Jackknife,
    MamissError,
    MamissWarning,
    ModelAverage,
    Screened,
)

FORMULAS = [
    "y ~ .",
    "y ~ 1",
    "y ~ a * g + b",
    "y ~ 0 + g + a",
    "y ~ 0 + a + b",
    "y ~ center(a) + I(a**2) + C(k)",
    "y ~ bs(a, df=3) + np.log(k + 1)",
    ["y ~ a", "y ~ b + g", "y ~ 0 + k"],
]
MISSING = [
    *("auto", "auto", "balance", "drop", "available", "zero", "ipw", "raise"),
    *(IPW(smooth=True), IPW(penalty="mcp", link="probit"), IPW(apply_to="response", clip=0.1)),
    *(Impute(m=2), Impute("glm", m=2), Impute("gam", m=1), Impute("knn")),
]
CANDIDATES = [
    *("auto", "nested", "patterns", "stepwise", "screened"),
    *(AllSubsets(max_terms=1), Screened("cc", size=2, nested=True)),
]
METHODS = [
    *("auto", "auto", "auto", "aic", "aicc", "bic", "mallows", "hrcp", "kl"),
    *(KL("log"), Jackknife("box"), Jackknife(refit=True), ARM(2)),
]
# What a summary says where a coefficient has no standard error.
NO_ERROR = (
    "HC3 variance is not positive",
    "there is no robust standard error",
    "these coefficients have no finite estimate",
    "are infinite in the model with all terms",
    "Valid intervals need the model with every term",
)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.sampled_from([60, 25, 12, 6, 3, 1]))
    family = draw(st.sampled_from(["gaussian", "gaussian", "binomial", "poisson", "gamma"]))
    a, other = rng.normal(size=(2, n))
    eta = np.clip(draw(st.sampled_from([0.5, 0, 6])) * a, -9, 9)
    y = {
        "gaussian": eta + draw(st.sampled_from([1, 0])) * rng.normal(size=n),
        "binomial": 1.0 * (rng.random(n) < expit(eta)),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(2, np.exp(eta)),
    }[family]
    b = draw(
        st.sampled_from([other, other * 1e-9, other + 1e9, 2 * a, 0 * a + 1, np.exp(5 * other)])
    )
    levels = rng.choice(["p", "q", "r"], n, p=[0.6, 0.35, 0.05])
    data = pd.DataFrame({"y": y, "a": a, "b": b, "g": levels, "k": rng.poisson(1, n)})
    for name in data:
        data[name] = data[name].mask(rng.random(n) < draw(st.sampled_from([0, 0, 0, 0.1, 0.5])))
    formula = draw(st.sampled_from(FORMULAS))
    options = {
        "family": family,
        "missing": draw(st.sampled_from(MISSING)),
        "candidates": draw(st.sampled_from(CANDIDATES)) if isinstance(formula, str) else "auto",
        "var_weights": draw(st.sampled_from([None, None, rng.integers(0, 4, n)])),
        "offset": draw(st.sampled_from([None, None, rng.random(n)])),
    }
    fitting = {
        "method": draw(st.sampled_from(METHODS)),
        "select": draw(st.booleans()),
        "cov_type": draw(st.sampled_from([None, "HC3"])),
        "se": draw(st.sampled_from(["auto", "auto", "buckland", "calibrated"])),
    }
    return formula, data.convert_dtypes() if draw(st.booleans()) else data, options, fitting


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("MAMISS_EXAMPLES", "200")),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # the frames are small already, and shrinking takes minutes
    suppress_health_check=list(HealthCheck),
)
@given(cases())
def test_finite_results_or_a_clear_error(case):
    formula, data, options, fitting = case
    before = data.copy(deep=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", MamissWarning)
        try:
            res = ModelAverage.from_formula(formula, data, **options).fit(rng=0, **fitting)
        except MamissError:
            res = None
        if res is not None:
            check(res, len(data), fitting["method"] == Jackknife("box") and not fitting["select"])
    pd.testing.assert_frame_equal(data, before)


def check(res, rows, boxed):
    estimated = res.params.notna()
    assert np.isfinite(res.params[estimated]).all()
    causes = ("cannot be estimated", "Partial separation", "separated")
    assert estimated.all() or any(cause in res.summary().extra_txt for cause in causes)
    assert res.weights.between(0, 1).all()
    assert (res.weights[res.candidate_table["status"] != "ok"] == 0).all() or res.imputations
    if not boxed:
        assert abs(res.weights.sum() - 1) < 1e-9
        finite = np.isfinite(res.bse[estimated & (res.summary_frame()["weight"] > 0)]).all()
        assert finite or any(cause in res.summary().extra_txt for cause in NO_ERROR)
    assert res.nobs + sum(res.diagnostics["rows_left_out"].values()) == rows
    assert len(res.get_prediction().summary_frame()) == len(res.resid) == rows
    assert "Leading candidates" in res.summary().as_text()
    assert "may not be optimal" not in (res.summary().extra_txt or "")
