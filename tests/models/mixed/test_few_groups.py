"""The standard errors of a mixed model with few groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from support import fit

from mamiss.models.mixed.general import restricted


def restricted_loglike(X, y, V):
    """The profiled log-likelihood of REML up to a constant, and the errors' variance."""
    root = np.linalg.cholesky(V)
    sizes = np.abs(np.linalg.qr(np.linalg.solve(root, np.c_[X, y]), mode="r").diagonal())
    df = len(y) - X.shape[1]
    logdet = np.log(root.diagonal()).sum() + np.log(sizes[:-1]).sum()
    return -df * np.log(sizes[-1]) - logdet, sizes[-1] ** 2 / df


def few_groups(seed, groups=6, slopes=True):
    rng, g = np.random.default_rng(seed), np.arange(10 * groups) // 10
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "w": rng.normal(size=groups)[g]})
    effects = rng.normal(size=groups)[g] + slopes * rng.normal(size=groups)[g] * data["x"]
    return data.assign(y=effects + rng.normal(size=len(g)))


@pytest.mark.parametrize("bar", ["(1 | g)", "(x || g)", "(x | g)"])
def test_few_groups_have_the_errors_of_kenward_and_roger(bar, monkeypatch):
    data = few_groups(0).iloc[3:]
    X, x = np.c_[np.ones(len(data)), data[["x", "w"]]], data["x"].to_numpy()
    same = 1.0 * np.equal.outer(*[data["g"].to_numpy()] * 2)
    count = {"(1 | g)": 1, "(x || g)": 2, "(x | g)": 3}[bar]
    parts = [same, same * np.outer(x, x), same * np.add.outer(x, x)][:count]

    def relative(root):
        a, b, c = np.pad(root, (0, 3 - count))
        return np.eye(len(x)) + np.tensordot([a * a, b * b + c * c, a * c][:count], parts, 1)

    def reml(root):
        return restricted_loglike(X, data["y"], relative(root))

    root = optimize.minimize(lambda root: -reml(root)[0], np.ones(count)).x
    inverse = np.linalg.inv(relative(root) * reml(root)[1])
    plain = np.linalg.inv(X.T @ inverse @ X)
    estimator = plain @ X.T @ inverse
    P = inverse - inverse @ X @ estimator
    parts.append(np.eye(len(x)))
    W = np.linalg.inv([[np.trace(P @ a @ P @ b) / 2 for a in parts] for b in parts])
    middle = sum(W[i, j] * parts[i] @ P @ parts[j] for i, j in np.ndindex(W.shape))
    res = fit([f"y ~ x + w + {bar}"], data)
    assert_allclose(res.cov_params(), plain + 2 * estimator @ middle @ estimator.T, atol=1e-5)
    assert_allclose(res.bse**2, np.diag(res.cov_params()))
    monkeypatch.setattr(restricted, "MAX_ADJUSTED", 5)
    assert_allclose(fit([f"y ~ x + w + {bar}"], data).cov_params(), plain, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "bar"), [("gaussian", "(x | g)"), ("poisson", "(1 | g)")])
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_intervals_for_a_trait_of_six_groups_cover(family, bar):
    covered = []
    for seed in range(150):
        data = few_groups(seed, slopes="x" in bar)
        if family == "poisson":
            rng = np.random.default_rng([seed, 1])
            data["y"] = rng.poisson(np.exp(1 + 0.6 * rng.normal(size=6)[data["g"]]))
        covered.append(fit([f"y ~ x + w + {bar}"], data, family=family).pvalues["w"] > 0.05)
    assert np.mean(covered) >= 0.92


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_trait_of_two_groups_has_no_error():
    res = fit("y ~ x + w + (1 | g)", few_groups(0, groups=2))
    assert res.bse.isna().all()
    assert "each of the 2 levels of 'g' exactly" in " ".join(res.summary().as_text().split())


def test_the_errors_of_few_groups_allow_for_overdispersed_counts():
    rng, g = np.random.default_rng(0), np.arange(1000) % 10
    data = pd.DataFrame({"g": g, "x": rng.normal(size=1000), "row": np.arange(1000)})
    data["y"] = rng.poisson(np.exp(2 + 0.3 * rng.normal(size=10)[g]) * rng.gamma(2, 0.5, 1000))
    res = fit(["y ~ x + (1 | g)"], data, family="poisson")
    quasi = sm.GLM.from_formula("y ~ x + C(g)", data, family=sm.families.Poisson()).fit(scale="X2")
    assert_allclose(res.bse["x"], quasi.bse["x"], rtol=0.02)
    summary = " ".join(res.summary().as_text().split())
    assert "errors allow for that" in summary and "(1 | g) + (1 | row)" in summary
    advised = fit(["y ~ x + (1 | g) + (1 | row)"], data, family="poisson")
    assert "overdispersed" not in advised.summary().as_text()
    assert_allclose(advised.bse["x"], quasi.bse["x"], rtol=0.15)
