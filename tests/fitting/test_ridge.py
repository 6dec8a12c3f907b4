"""Penalised fits and their held-out predictors, against literal refits."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from statsmodels.genmod.families import links
from support import censored, fit, simulate

from mamiss.fitting.categories.links import Softmax
from mamiss.fitting.categories.loss import SoftmaxDeviance
from mamiss.fitting.categories.ridge import SoftmaxRidge
from mamiss.fitting.family import Family
from mamiss.fitting.losses import Deviance
from mamiss.fitting.shrinkage.ridge import Ridge, stack_groups_by_size

FREE = np.array([True, True, False, False, False])


def literal(family, Z, y, offset, prior, penalty):
    """Penalised iteratively reweighted least squares, from statsmodels' family."""
    source, eta = family.source, family.link(np.full(len(y), y.mean()))
    for _ in range(40):
        mean = source.link.inverse(eta)
        weights = prior * source.weights(mean)
        working = eta - offset + (y - mean) * source.link.deriv(mean)
        params = np.linalg.solve((Z.T * weights) @ Z + np.diag(penalty), (Z.T * weights) @ working)
        eta = Z @ params + offset
    return params


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3, 8], ids=["rows", "small groups", "large groups"])
@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "gamma"])
def test_held_out_predictors_are_those_of_refits(name, size):
    data, family = simulate(121, family=name), Family.of(name)
    Z = np.column_stack([np.ones(121), data[["a", "b", "c"]], np.sin(data["a"])])
    y, prior, offset = data["y"].to_numpy(), data["v"].to_numpy(), np.log(data["t"].to_numpy())
    groups = np.random.default_rng(0).permutation(121) // size
    ridge = Ridge(Deviance(family, y, prior), Z, offset, FREE, 0.0)
    found = ridge.fit(10.0, stack_groups_by_size(groups) if size > 1 else None)
    penalty = 10.0 * ~FREE * ridge.unit / 2
    assert_allclose(found.params, literal(family, Z, y, offset, prior, penalty), atol=1e-5)
    refits = offset.copy()
    for out in groups == np.unique(groups)[:, None]:
        refits[out] += Z[out] @ literal(
            family, Z[~out], y[~out], offset[~out], prior[~out], penalty
        )
    # One Newton step is exact for least squares. Otherwise it must go most of the way.
    naive = np.linalg.norm(Z @ found.params + offset - refits)
    assert np.linalg.norm(found.held_out - refits) < (1e-5 if name == "gaussian" else 0.2) * naive


def test_a_cox_fit_is_the_penalised_partial_likelihood_and_its_held_out_rows_are_near_refits():
    data = censored(firms=15)
    formula = "Surv(time, event) ~ a + b + c + strata(g)"
    estimate = fit(formula, data, candidates="flexible")._estimate
    Z = estimate.versions(estimate.sample.design).values
    Z = (
        Z
        - data.assign(**dict(zip("abc", Z.T, strict=True)))
        .groupby("g")[[*"abc"]]
        .transform("mean")
        .values
    )

    def refit(rows):
        own = data[rows]
        model = sm.PHReg(
            own["time"].values, Z[rows], own["event"].values, strata=own["g"].values, ties="efron"
        )
        return optimize.root(
            lambda b: 2 * model.score(b) - 10 * estimate.penalty_unit * b, np.zeros(3)
        ).x

    whole = refit(np.ones(len(data), dtype=bool))
    assert_allclose(estimate.candidate_params[2, 1:4], whole, rtol=1e-5)
    both = np.column_stack([0 * Z[:, 0], Z])
    found = Ridge(estimate.loss, both, 0 * Z[:, 0], np.arange(4) < 1, 0.0).fit(10.0, None)
    refits = np.array([Z[i] @ refit(np.arange(len(data)) != i) for i in range(25)])
    naive = np.linalg.norm(Z[:25] @ whole - refits)
    assert np.linalg.norm(found.held_out[:25] - refits) < naive / 3


@pytest.mark.parametrize("levels", [2, 3, 6])
def test_a_softmax_ridge_is_scikit_learn_s_and_nearly_leaves_each_row_out(levels):
    rng = np.random.default_rng(levels)
    Z = np.column_stack([np.ones(90), rng.normal(size=(90, 6))])
    y = np.argmax(Z[:, 1:3] @ rng.normal(size=(2, levels)) + rng.gumbel(size=(90, levels)), axis=1)
    link, free = Softmax(links.Logit(), tuple(range(levels))), np.arange(7) == 0
    ridge = SoftmaxRidge(SoftmaxDeviance(link, 1.0 * y, np.ones(90)), Z, free)
    found = ridge.fit(5.0, None)
    # With two levels, scikit-learn penalises their difference.
    peer = LogisticRegression(
        C=(2 + 2 * (levels == 2)) / (5.0 * ridge.unit), tol=1e-10, solver="newton-cg"
    )
    fitted = peer.fit(Z[:, 1:], y).predict_proba(Z[:, 1:])
    assert_allclose(link.mean(Z @ found.params), fitted, atol=1e-6)
    peer.set_params(tol=1e-5, warm_start=True)
    held = [
        peer.fit(np.delete(Z[:, 1:], i, 0), np.delete(y, i)).predict_proba(Z[[i], 1:])[0]
        for i in range(90)
    ]
    optimism = log_loss(y, held) - log_loss(y, fitted)
    assert abs(log_loss(y, link.mean(found.held_out)) - log_loss(y, held)) < 0.15 * optimism
