"""Imputing where effects and trends differ between groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import assert_same, fit, imputed

from mamiss import Impute
from mamiss.missing.imputation import strategy
from mamiss.missing.imputation.compatible.groups.heterogeneity import varying_directions
from mamiss.missing.imputation.compatible.groups.slopes import Sloped

LAST = "trt:C(t)[T.3]"


def trial(people, seed=0, steepness=1.5):
    """Return a trial before and after controls leave on a high score. The last effect is -2."""
    rng, t = np.random.default_rng(seed), np.arange(4)
    trt = np.arange(people) % 2
    levels, slopes = rng.normal(size=(2, people, 1))
    y = 2 * levels + 1.5 * slopes * t - 2 * trt[:, None] * t / 3 + rng.normal(size=(people, 4))
    leaves = (trt[:, None] == 0) & (rng.random(y.shape) < expit(steepness * (y - 1) - 1))
    person, visit = np.divmod(np.arange(4 * people), 4)
    full = pd.DataFrame({"id": person, "t": visit, "trt": trt[person], "y": y.ravel()})
    return full, full.assign(y=full["y"].mask((leaves.cumsum(axis=1) - leaves > 0).ravel()))


def visit_by_visit(data):
    """Return the last effect after regressing each visit on the earlier ones, as mice would."""
    y = data.pivot(index="id", columns="t", values="y").to_numpy(copy=True)
    trt = data.groupby("id")["trt"].first().to_numpy()
    for t in (1, 2, 3):
        X, seen = np.column_stack([np.ones(len(y)), trt, y[:, :t]]), ~np.isnan(y[:, t])
        y[~seen, t] = X[~seen] @ np.linalg.lstsq(X[seen], y[seen, t], rcond=None)[0]
    change = y[:, 3] - y[:, 0]
    return change[trt == 1].mean() - change[trt == 0].mean()


def sites(seed):
    rng, site = np.random.default_rng(seed), np.arange(800) // 20
    D = 1.0 * rng.integers(2, size=800)
    y = rng.normal(size=40)[site] + (1 + rng.normal(size=40)[site]) * D + rng.normal(size=800)
    return pd.DataFrame({"g": site, "D": D, "y": y}), rng.random(800) < 0.5


@pytest.mark.slow
def test_dropout_is_corrected_as_on_wide_data(monkeypatch):
    data = trial(600)[1]
    res = fit(["y ~ trt * C(t)"], data, groups="id")
    assert abs(res.params[LAST] - visit_by_visit(data)) < 0.5 * res.bse[LAST]
    assert abs(res.params[LAST] + 2) < 2 * res.bse[LAST]
    assert "slopes that differ between groups" in " ".join(res.summary().as_text().split())

    monkeypatch.setattr(strategy, "Trended", strategy.Multilevel)
    intercepts_alone = imputed(["y ~ trt * C(t)"], data, Impute(m=4), groups="id")
    assert intercepts_alone.params[LAST] > -2 + 3 * res.bse[LAST]


@pytest.mark.slow
def test_dropout_is_corrected_under_absorbed_effects():
    full, data = trial(400)
    formula = ["y ~ trt:t | id + t"]
    res, before = fit(formula, data, groups="id"), fit(formula, full, groups="id")
    assert abs(res.params - before.params).max() < res.bse.max()
    with pytest.warns(UserWarning, match="drop out after a bad result"):
        dropped = fit(formula, data, groups="id", missing="drop")
    assert abs(dropped.params - before.params).max() > 2 * res.bse.max()


def test_absorbed_effects_need_no_imputer_where_people_leave_by_chance():
    formula, data = ["y ~ trt:t | id + t"], trial(400, steepness=0)[1]
    assert_same(fit(formula, data, groups="id"), fit(formula, data, groups="id", missing="drop"))


@pytest.mark.slow
@pytest.mark.parametrize("gappy", ["y", "D"])
def test_imputing_creates_no_precision_where_the_effect_varies(gappy, monkeypatch):
    def errors_over_the_full_data():
        ratios = []
        for seed in range(6):
            full, lost = sites(seed)
            data = full.assign(**{gappy: full[gappy].mask(lost)})
            res = imputed(["y ~ D"], data, "impute", groups="g")
            ratios.append(res.bse["D"] / fit(["y ~ D"], full, groups="g").bse["D"])
        return np.mean(ratios)

    with_slopes = errors_over_the_full_data()
    monkeypatch.setattr(strategy, "Trended", strategy.Multilevel)
    assert 1.0 < with_slopes < 1.25 and errors_over_the_full_data() < with_slopes - 0.05


def test_the_varying_directions_do_not_depend_on_the_coding():
    rng, groups = np.random.default_rng(0), np.arange(9000) // 30
    X = rng.normal(size=(9000, 3))
    residuals = (rng.normal(size=300)[groups] * (X[:, 0] - X[:, 1]))[:, None]
    recoded = X @ rng.normal(size=(3, 3)) + 100
    one, other = (Z @ varying_directions(Z, residuals, groups) for Z in (X, recoded))
    assert_allclose(np.abs(one - one.mean(0)), np.abs(other - other.mean(0)), atol=1e-6)
    assert abs(np.corrcoef(one[:, 0], X[:, 0] - X[:, 1])[0, 1]) > 0.99


def test_starting_slopes_do_not_follow_the_random_values_in_the_gaps(monkeypatch):
    rng, groups = np.random.default_rng(0), np.arange(1000) // 5
    x = rng.normal(size=1000) + 1.5 * rng.normal(size=200)[groups]
    y = x * (1 + rng.normal(size=200)[groups]) + rng.normal(size=1000)
    data = pd.DataFrame({"y": y, "g": groups, "x": np.where(rng.random(1000) < 0.3, np.nan, x)})
    starts = []

    def stop_at_the_start(sampler, *_, **__):
        starts.append(sampler._random_slopes[0].values)
        raise InterruptedError

    monkeypatch.setattr(strategy, "run_chains", stop_at_the_start)
    for seed in (0, 1):
        with pytest.raises(InterruptedError):
            imputed(["y ~ x + (x | g)"], data, "impute", rng=seed)
    # Their own noise has a ninth of their variance, which alone would give a correlation of 0.9.
    assert np.corrcoef(starts)[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("ending", [" | g", " + (t | g)"])
def test_a_covariate_keeps_the_trends_that_it_shares_with_the_response(ending, monkeypatch):
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(2400), 6)
    level, trend, own_trend = rng.normal(size=(3, 400))[:, g]
    x = level + 0.15 * (trend + own_trend) * t + 0.5 * rng.normal(size=2400)
    y = 0.5 * x + level + 0.25 * trend * t + 0.5 * rng.normal(size=2400)
    full = pd.DataFrame({"y": y, "x": x, "t": t, "g": g})
    data, formula = full.assign(x=full["x"].mask(rng.random(2400) < 0.4)), ["y ~ x + t" + ending]
    before = fit(formula, full, groups="g").params["x"]

    def errors_away():
        res = imputed(formula, data, "impute", groups="g")
        return abs(res.params["x"] - before) / res.bse["x"]

    assert errors_away() < 1.5
    monkeypatch.setattr(strategy, "Trended", Sloped)
    assert errors_away() > 2
