"""Balancing agrees with a literal, dense version of its formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from mamiss import ModelAverage

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
NAMES = ["a", "b", "c"]


def simulated(family, n=400):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(n, 3)) + rng.normal(size=(n, 1))
    X[:, 2] = np.exp(X[:, 2] / 2)
    eta = 0.4 * X[:, 0] + 0.15 * X[:, 1]
    y = {
        "gaussian": eta + rng.normal(size=n) * (1 + np.abs(X[:, 0])) / 2,
        "binomial": 1.0 * (rng.random(n) < expit(eta)),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
    }[family]
    data = pd.DataFrame(X, columns=NAMES).assign(y=y, g=np.arange(n) // 4)
    data["b"] = data["b"].mask(rng.random(n) < expit(np.tanh(y) - 2))
    data["c"] = data["c"].mask(rng.random(n) < expit(X[:, 0] / 2 - 2))
    data["y"] = data["y"].mask(rng.random(n) < 0.05)
    return data


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def white(X):
    X = X - X.mean(axis=0)
    return X @ np.linalg.inv(np.linalg.cholesky(X.T @ X / len(X))).T


def ridge_fit(family, X, y, ridge):
    """Newton's method for a canonical link. The first column is not penalised."""
    penalty = np.diag([0.0] + [ridge] * (X.shape[1] - 1))
    params = np.r_[family.link(y.mean()), np.zeros(X.shape[1] - 1)]
    for _ in range(40):
        mean = family.link.inverse(X @ params)
        information = X.T @ np.diag(family.variance(mean)) @ X + penalty
        params = params + np.linalg.solve(information, X.T @ (y - mean) - penalty @ params)
    return params


def stand_ins(data, family):
    """For each pattern: its rows, the features of the donors and of its rows, o, G and a."""
    complete = data.dropna()
    ranks = data.rank().apply(lambda column: (column - column.mean()) / column.std(ddof=0))
    for _, rows in data.drop(complete.index).groupby([data[name].isna() for name in data]):
        both, m = pd.concat([complete, rows]), len(complete)
        observed = [name for name in NAMES if rows[name].notna().all()]
        ones, x = np.ones((len(both), 1)), white(both[observed].to_numpy())
        z, products = np.hstack([ones, x]), []
        if rows["y"].notna().all():
            y = both["y"].to_numpy()
            own = ridge_fit(family, z, y, family.variance(np.array([y.mean()]))[0])
            r = standardised(y - family.link.inverse(z @ own))[:, None]
            scores = x * r - (x * r).mean(axis=0)
            products = [r, scores / np.sqrt((scores**2).mean()), standardised(r**2)]
            rank = ranks.loc[both.index, "y"].to_numpy()
            z = np.column_stack([z, standardised(y), standardised(rank)])
        causes = np.hstack([z, ranks.loc[both.index, observed]])
        logit = ridge_fit(FAMILIES["binomial"], causes, 1.0 * (np.arange(len(both)) >= m), 5.0)
        odds = np.exp(causes[:m] @ logit)
        odds *= len(rows) / odds.sum()
        f, f_rows = np.split(np.hstack([z, *products]), [m])
        ridge = 5 * (odds @ odds) / odds.sum() * np.diag([0] + [1] * (f.shape[1] - 1))
        G = np.linalg.inv(f.T @ np.diag(odds) @ f + ridge)
        stands_for = odds * (1 + f @ G @ (f_rows.sum(axis=0) - odds @ f))
        yield rows.index, f, f_rows, odds, G, stands_for


def literal(data, family, groups=None):
    """The row weights, the design, and the union model's estimate, information and meat."""
    data = data[[*NAMES, "y"]]
    patterns, complete = list(stand_ins(data, family)), data.dropna()
    weights = np.maximum(1 + sum(pattern[-1] for pattern in patterns), 0.1)
    X, y = sm.add_constant(complete[NAMES]).to_numpy(), complete["y"].to_numpy()
    union = sm.GLM(y, X, family, var_weights=weights).fit(tol=1e-13)
    information = weights * family.variance(union.mu)
    H = X.T @ np.diag(information) @ X
    scores = X * (y - union.mu)[:, None]
    if groups is None:
        scores /= (1 - information * np.diag(X @ np.linalg.inv(H) @ X.T))[:, None]

    influences = np.zeros((len(data), X.shape[1]))
    influences[complete.index] = scores
    for rows, f, f_rows, odds, G, stands_for in patterns:
        B = G @ f.T @ np.diag(odds) @ scores
        leverages = np.minimum(odds * np.diag(f @ G @ f.T), 0.9)
        influences[rows] = f_rows @ B
        influences[complete.index] += (scores - f @ B) * (stands_for / (1 - leverages) ** 0.5)[
            :, None
        ]
    if groups is None:
        return weights, X, y, union, H, influences.T @ influences
    totals = []
    for label in groups.unique():
        own = (groups[complete.index] == label).to_numpy()
        without = H - X[own].T @ np.diag(information[own]) @ X[own]
        totals.append(H @ np.linalg.solve(without, influences[groups == label].sum(axis=0)))
    return weights, X, y, union, H, np.array(totals).T @ totals * (1 - 1 / len(totals))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("groups", [None, "g"])
def test_weights_estimates_and_sandwich(name, groups):
    data = simulated(name)
    weights, _, _, union, H, J = literal(data, FAMILIES[name], groups and data[groups])
    options = {"family": name, "missing": "balance", "groups": groups}
    res = ModelAverage.from_formula(["y ~ a + b + c"], data, **options).fit()
    assert res.nobs == len(data) and res.diagnostics["balanced_patterns"] >= 5
    assert_allclose(res.row_weights, weights, rtol=1e-6)
    assert_allclose(res.params, union.params, rtol=1e-6)
    assert_allclose(res.cov_params(), np.linalg.solve(H, np.linalg.solve(H, J).T), rtol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_average_minimises_the_deviance_plus_takeuchi_s_count(name):
    data, family = simulated(name), FAMILIES[name]
    weights, X, y, union, H, J = literal(data, family)
    masks = [np.array([True, *kept]) for kept in product([False, True], repeat=3)]
    params, counts, variances = np.zeros((8, 4)), np.zeros(8), np.zeros((8, 4))
    for m, mask in enumerate(masks):
        params[m, mask] = sm.GLM(y, X[:, mask], family, var_weights=weights).fit(tol=1e-13).params
        inverse, meat = np.linalg.inv(H[np.ix_(mask, mask)]), J[np.ix_(mask, mask)]
        counts[m], variances[m, mask] = np.trace(inverse @ meat), np.diag(inverse @ meat @ inverse)

    def criterion(w):
        return family.deviance(y, family.link.inverse(X @ (w @ params)), weights) + 2 * w @ counts

    best = optimize.minimize(
        criterion,
        np.full(8, 1 / 8),
        method="SLSQP",
        bounds=[(0, 1)] * 8,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    model = ModelAverage.from_formula("y ~ a + b + c", data, family=name, missing="balance")
    res = model.fit()
    assert_allclose(res.params, best.x @ params, atol=2e-4)
    assert np.abs(res.params - union.params).max() > 0.01  # so the weights matter

    labels = [" + ".join(np.array(NAMES)[mask[1:]]) or "1" for mask in masks]
    ours = res.weights[labels].to_numpy()
    buckland = ours @ np.sqrt(variances + (params - ours @ params) ** 2)
    assert_allclose(model.fit(se="buckland").bse.fillna(0), buckland, rtol=1e-5)

    se = np.sqrt(np.diag(np.linalg.solve(H, np.linalg.solve(H, J).T)))
    centre, half = res.conf_int().mean(axis=1), res.conf_int().diff(axis=1)[1] / 2
    assert_allclose(centre, union.params, rtol=1e-5)
    assert_allclose((half / se)[:3], stats.norm.ppf(0.975), rtol=0.01)
