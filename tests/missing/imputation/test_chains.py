"""The imputer's several chains, and what shows that they have settled."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from support import MODEL, fit, imputed, panel, simulate

from mamiss import Impute
from mamiss.missing.imputation.compatible.groups.within import within_slopes
from mamiss.missing.imputation.compatible.settling import (
    autocorrelations,
    missing_information,
    stickiness,
)


def autoregressions(rho, shape, seed=0):
    """Stationary along the second axis, with a variance of one."""
    shocks = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 200, *shape[2:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=1)[:, 200:]


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_the_measures_find_a_known_autocorrelation(rho):
    trace = autoregressions(rho, (4, 3000, 3))
    expected = max(rho**3, np.mean([rho**2, rho**3, rho**4]))
    assert_allclose(autocorrelations(trace), expected, atol=0.05)
    assert_allclose(stickiness(autoregressions(rho, (4, 200, 40))), rho, atol=0.03)
    noise = np.sqrt(1 / 0.95 - 1) * autoregressions(0, trace.shape, 1)
    assert_allclose(missing_information(trace, noise), 0.95, atol=0.01)


def test_chains_that_each_look_settled_but_disagree_are_not():
    trace = autoregressions(0, (4, 15, 20))
    apart = trace + 3 * np.arange(4)[:, None, None]
    assert autocorrelations(trace).max() < 0.6 < autocorrelations(apart).min()
    assert stickiness(trace) < 0.2 and stickiness(apart) > 0.8
    # Each chain's own autocorrelation, which is all that one chain has, does not see it.
    assert np.median([autocorrelations(chain[None]) for chain in apart]) < 0.2


@pytest.mark.slow
def test_paired_chains_wander_in_opposite_directions_and_others_independently():
    data = simulate(200)
    data["b"] = data["b"].mask(np.arange(200) >= 50)
    frames = imputed(["y ~ b"], data, Impute(m=1000)).imputations
    # The data sets are taken from the four chains in turn.
    means = np.reshape([frame["b"].mean() for frame in frames], (250, 4))
    correlations = np.corrcoef(means.T)
    assert correlations[0, 2] < -0.25 and correlations[1, 3] < -0.25
    assert np.abs(correlations[[0, 0, 1, 2], [1, 3, 2, 3]]).max() < 0.3


def test_paired_chains_do_not_mirror_the_responses_that_they_fill():
    data = simulate(300, gaps=["b", "y"])
    frames = imputed([MODEL], data, Impute(m=40)).imputations
    filled = np.array([frame["y"][data["y"].isna()] for frame in frames])
    errors = filled - filled.mean(axis=0)
    assert abs(np.corrcoef(errors[0::4].ravel(), errors[2::4].ravel())[0, 1]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [(MODEL, {}), (MODEL + " | year", {"groups": "firm"}), (MODEL + " + (a | firm)", {})],
)
def test_no_draw_depends_on_the_workers(formula, options):
    data = panel(gaps=["a", "c", "y"], firms=30)

    def frames(**how):
        own = {"missing": Impute(m=5), "fit_options": {"rng": 1, **how}}
        return np.array([f[["a", "c"]] for f in fit([formula], data, **own, **options).imputations])

    alone = frames()
    # Threads would also show any state that the chains share by mistake.
    with joblib.parallel_config(backend="threading"):
        assert np.array_equal(frames(n_jobs=4), alone)
    assert len(np.unique(alone.sum(axis=(1, 2)))) == 5


def test_few_gaps_take_one_sweep_between_data_sets_unless_they_hide_much():
    data = simulate(1000)
    data["b"] = data["b"].mask(data.index < 100)

    def sweeps(formula, frame):
        res = fit([formula], frame, missing="impute", fit_options={"rng": 0})
        return res.diagnostics["imputation_sweeps"]

    assert sweeps(MODEL, data) == 30
    # The same gaps, now in most of the rows that tell of a slope.
    assert sweeps("y ~ a + b * h", data.assign(h=1.0 * (data.index < 130))) > 30


def test_the_watched_slopes_are_those_within_groups():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(200), 10)
    effects = rng.normal(size=200)[groups]
    X = np.column_stack([np.ones(2000), rng.normal(size=(2000, 2)) + effects[:, None]])
    y = X @ [0, 1, -1] + 3 * effects + rng.normal(size=2000)

    found = within_slopes(X, y[:, None], [groups])[1:, 0]
    with_dummies = sm.OLS(y, np.hstack([X[:, 1:], np.eye(200)[groups]])).fit().params[:2]
    assert_allclose(found, with_dummies, atol=0.005)  # but for a ridge of one row
    assert np.abs(sm.OLS(y, X).fit().params[1:] - with_dummies).min() > 0.5


def sweeps_in_panel(n_covariates, share_missing):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    X = rng.normal(size=(200, n_covariates))
    y = 2 * X.mean(axis=1) + rng.normal(size=40)[groups] + rng.normal(size=200)
    data = pd.DataFrame(X).mask(rng.random(X.shape) < share_missing).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} | g"
    res = imputed([formula], data.assign(y=y, g=groups), "impute", groups="g")
    return res.diagnostics["imputation_sweeps"]


@pytest.mark.slow
def test_grouped_chains_run_on_for_many_gaps_and_not_for_many_covariates():
    assert sweeps_in_panel(25, share_missing=0.02) == 90
    assert sweeps_in_panel(1, share_missing=0.75) > 90
