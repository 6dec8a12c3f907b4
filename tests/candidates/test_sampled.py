"""Sampled subsets, against listing them all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from support import censored, fit, imputed, overdispersed, panel, simulate

from mamiss import AllSubsets, Impute, MamissError, MamissWarning, Sampled

SEED = {"rng": 0}


def regressors(rows=80, count=10, family="gaussian", seed=0):
    """x1 is nearly x0, so a chain must swap them; g is a factor."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, count)) + 0.7 * rng.normal(size=(rows, 1))
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    eta = X[:, :5] @ [0.8, 0, 0.3, -0.3, 0.15]
    y = {
        "gaussian": rng.normal(eta),
        "binomial": 1 * (rng.random(rows) < expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(2, np.exp(eta)),
    }[family]
    return pd.DataFrame(X).add_prefix("x").assign(g=rng.choice(list("pqr"), rows), y=y)


def assert_near(formula, data, method, rules=None, **options):
    listed, sampled = (
        fit(formula, data, method, candidates=kind(**rules or {}), fit_options=SEED, **options)
        for kind in (AllSubsets, Sampled)
    )
    assert_allclose(sampled.importance, listed.importance, atol=0.02)
    assert set(sampled.weights.index) <= set(listed.weights.index)
    known = listed.summary_frame().query("weight > 0.1")
    assert ((sampled.params[known.index] - known["coef"]).abs() < 0.05 * known["std_err"]).all()
    return sampled


@pytest.mark.slow
@pytest.mark.parametrize("method", ["aic", "aicc", "bic"])
def test_importance_is_that_of_all_subsets(method):
    res = assert_near("y ~ .", regressors(30), method)
    counts = res.weights * res.diagnostics["draws"]
    assert_allclose(counts, counts.round())
    assert res.diagnostics["importance_error"] < 0.005
    assert "Monte Carlo error" in res.summary().as_text()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_glms_follow_their_exact_likelihood(family):
    assert_near("y ~ .", regressors(60, 8, family), "aic", family=family)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rules",
    [
        {"min_terms": 3, "max_terms": 3},
        {"blocks": ["x0 + x5", "x2 + g"], "max_terms": 4},
        {"exclude": [("x0", "x1", "x2"), ("x6", "x3")], "min_terms": 2},
        {"requires": {"x0": "x7", "x7": "x0", "x6": "x5", "x2": ["x4", "g"]}},
        {"expected_terms": 2},
    ],
    ids=lambda rules: " ".join(rules),
)
def test_every_rule_of_all_subsets_is_respected(rules):
    assert_near("y ~ . + x2:x3 + x0:g", regressors(count=8), "bic", rules, always="x6")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "make", "options"),
    [
        ("y ~ 0 + a + b + c + v + t", panel, {}),
        ("y ~ a + b + c + g + v + t | firm", panel, {"sample_weights": "w"}),
        ("y ~ a + b + c + g + v + t + (1 | firm)", panel, {}),
        ("y ~ a + b + c + g + v", overdispersed, {"family": "negativebinomial", "exposure": "t"}),
        ("y ~ a + b + c + g + v + t", overdispersed, {"family": "quasipoisson"}),
        ("Surv(time, event) ~ a + b + c + v + t + strata(g)", censored, {}),
        ("y ~ a + b + c + g + v + t", lambda: panel(gaps="b"), {"missing": Impute(m=4)}),
        ("y ~ a + b + c + g + v + t", lambda: panel(gaps="b"), {"missing": "ipw"}),
        ("y ~ .", lambda: regressors(60, 17), {}),
        ("y ~ .", lambda: regressors(120, 12, "binomial"), {"family": "binomial"}),
    ],
)
def test_other_models_and_strategies(formula, make, options):
    assert_near(formula, make(), "aic", **options)


def test_the_prior_multiplies_each_weight_by_its_odds():
    data = regressors(count=5)
    flat, prior = (
        fit("y ~ .", data, "bic", candidates=AllSubsets(expected_terms=m)) for m in (None, 1.5)
    )
    sizes = np.array([0 if own == "1" else own.count("+") + 1 for own in flat.weights.index])
    assert_allclose(prior.weights, softmax(np.log(flat.weights) + sizes * np.log(1.5 / 4.5)))


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_between_seeds():
    data, rule = regressors(50, 25), Sampled(draws=1000)
    fits = [fit("y ~ .", data, "bic", candidates=rule, fit_options={"rng": k}) for k in range(30)]
    spread = np.std([own.importance for own in fits], axis=0, ddof=1).max()
    assert 0.6 < spread / np.mean([own.diagnostics["importance_error"] for own in fits]) < 1.4


@pytest.mark.slow
def test_auto_samples_for_a_criterion_and_repeats_itself():
    data = regressors(count=13)
    res, moved = (
        fit("y ~ .", own, "bic") for own in (data, data[::-1].assign(x3=lambda d: 1e3 * d["x3"]))
    )
    assert res.diagnostics[["candidates", "seed"]].tolist() == ["sampled", 0]
    assert_allclose(moved.importance, res.importance, atol=1e-9)
    best, listed = res.top(delta=2), fit("y ~ .", data, "bic", candidates="all").top(delta=2)
    assert_allclose(best.params, listed.params, atol=1e-10)
    assert best.bootstrap(2, rng=0).draws.notna().all(axis=None)
    assert_allclose(res.model.fit(res.weights).params, res.params)
    assert res.predict(data[:3].assign(x0=np.nan)).notna().all()
    assert "not an inclusion probability" not in res.summary().extra_txt.replace("\n", " ")


@pytest.mark.slow
def test_size_is_limited_where_saturation_would_take_over():
    data = regressors(30, 40)
    with pytest.warns(MamissWarning, match="limited to 14 optional columns.*expected_terms"):
        res = fit("y ~ .", data, "aic", candidates=Sampled(500), fit_options=SEED)
    assert res.candidate_table["columns"].max() == 15
    res = fit("y ~ .", data, candidates=Sampled(500, expected_terms=2), fit_options=SEED)
    assert res.diagnostics["method"] == "BIC" and res.importance.sum() < 6


def test_chains_that_cannot_mix_are_warned_of(monkeypatch):
    """Without swaps, a chain keeps whichever of two strong twins it took first."""
    from mamiss.candidates.sampled.moves import Moves

    data = regressors(count=5).assign(
        x1=lambda d: d["x0"] + 1e-3 * np.cos(d.index), y=lambda d: d["y"] + 30 * d["x0"]
    )
    options = {"candidates": Sampled(3000, exclude=[("x0", "x1")]), "fit_options": SEED}
    assert abs(fit("y ~ .", data, **options).importance["x0"] - 0.5) < 0.05
    monkeypatch.setattr(Moves, "learn", lambda self, gram: None)
    with pytest.warns(MamissWarning, match="have not settled: the importance of 'x[01]', 'x[01]'"):
        fit("y ~ .", data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "jackknife"}, "information criterion"),
        ({"missing": "available"}, "not valid with missing='available'"),
        ({"candidates": Sampled(expected_terms=11)}, "only 11 optional terms"),
        (
            {"candidates": AllSubsets(expected_terms=2), "method": "cv"},
            "a prior for an information",
        ),
        ({"candidates": Sampled(200, min_terms=12)}, "No candidate obeys"),
    ],
)
def test_what_is_not_valid_is_refused(options, message):
    data = regressors().assign(x4=lambda d: d["x4"].where(d.index > 3))
    with pytest.raises(MamissError, match=message):
        fit("y ~ .", data, **{"candidates": "sampled", "missing": "drop"} | options)


@pytest.mark.parametrize(("gaps", "strategy"), [(10, "balance"), (40, "impute")])
def test_auto_balances_or_imputes_for_sampled_candidates(gaps, strategy):
    data = regressors(count=5).assign(x4=lambda d: d["x4"].where(d.index >= gaps))
    res = imputed("y ~ .", data, "auto", candidates=Sampled(500))
    assert res.diagnostics["missing"].startswith(strategy) and res.nobs == 80


def test_a_cubic_in_calendar_years_can_be_sampled():
    rng = np.random.default_rng(0)
    data = simulate(200).assign(year=rng.integers(2000, 2021, 200).astype(float))
    data["y"] += 0.01 * (data["year"] - 2010) ** 3
    formula = "y ~ year + I(year**2) + I(year**3) + a + b + c"
    sampled = fit(formula, data, "bic", candidates="sampled", fit_options={"rng": 0})
    assert_allclose(sampled.importance, fit(formula, data, "bic").importance, atol=0.05)
    assert sampled.importance["I(year ** 3)"] > 0.99
