"""Averages against literal loops over statsmodels, or over dense likelihoods."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, softmax
from statsmodels.tools.numdiff import approx_hess3
from support import (
    MODEL,
    assert_optimal,
    buckland,
    censored,
    fit,
    matrix,
    overdispersed,
    panel,
    terms_of,
)

from mamiss import CV

COX, MIXED = "Surv(time, event) ~ a + b + c", f"{MODEL} + (1 | firm)"


def efron(data, eta):
    total = 0.0
    for _, rows in data.assign(eta=eta).groupby("g"):
        time, event, own = rows[["time", "event", "eta"]].to_numpy().T
        for t in np.unique(time[event == 1]):
            tied = (time == t) & (event == 1)
            gone = np.arange(tied.sum()) / tied.sum() * np.exp(own[tied]).sum()
            total += own[tied].sum() - np.log(np.exp(own[time >= t]).sum() - gone).sum()
    return total


def laplace(data, eta, size, family):
    """With the dense Newton steps of a penalised GLM in the groups' dummies."""
    D, y = size * np.eye(data["firm"].max() + 1)[data["firm"]], data["y"].to_numpy()
    u = np.zeros(D.shape[1])
    for _ in range(25):
        mean = (expit if family == "binomial" else np.exp)(eta + D @ u)
        H = (D.T * (mean * (1 - mean) if family == "binomial" else mean)) @ D + np.eye(len(u))
        u += np.linalg.solve(H, D.T @ (y - mean) - u).clip(-1, 1)
    each = (stats.bernoulli if family == "binomial" else stats.poisson).logpmf(y, mean)
    return each.sum() - (u @ u + np.linalg.slogdet(H)[1]) / 2


def normal_covariance(data, between, within):
    firm = data["firm"].to_numpy()
    return between * (firm[:, None] == firm) + within * np.eye(len(firm))


def one_cox(data, names):
    if not names:
        return [], [], efron(data, 0.0)
    model = sm.PHReg(data["time"] + 1, data[names], data["event"], strata=data["g"], ties="efron")
    found = model.fit()
    return found.params, found.bse, found.llf


def one_negative_binomial(data, names):
    X = matrix(data, names)
    found = sm.NegativeBinomial(data["y"], X).fit(disp=0, maxiter=500, gtol=1e-7)
    errors = sm.GLM(data["y"], X, sm.families.NegativeBinomial(alpha=found.params.iloc[-1])).fit()
    return found.params[:-1], errors.bse, found.llf


def one_quasi(data, names):
    family = sm.families.Poisson()
    c = sm.GLM(data["y"], matrix(data, ["a", "b", "c"]), family).fit(scale="X2").scale
    found = sm.GLM(data["y"], matrix(data, names), family).fit()
    return found.params, found.bse * np.sqrt(c), found.llf / c


def one_linear(data, names):
    X = matrix(data, names)
    found = sm.MixedLM(data["y"], X, data["firm"]).fit(reml=False, method="bfgs", gtol=1e-7)
    V = normal_covariance(data, found.cov_re.iloc[0, 0], found.scale)
    return found.fe_params, np.sqrt(np.diag(np.linalg.inv(X.T @ np.linalg.solve(V, X)))), found.llf


def one_laplace(family):
    def one(data, names):
        X = matrix(data, names)

        def loss(params):
            return -laplace(data, X @ params[:-1], params[-1], family)

        found = optimize.minimize(loss, np.full(len(names) + 2, 0.4), method="BFGS")
        errors = np.sqrt(np.diag(np.linalg.inv(approx_hess3(found.x, loss))))
        return found.x[:-1], errors[:-1], -found.fun

    return one


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formula", "data", "family", "one", "extra"),
    [
        (f"{COX} + strata(g)", censored(), "gaussian", one_cox, 0),
        (MODEL, overdispersed(), "negativebinomial", one_negative_binomial, 1),
        (MODEL, overdispersed(), "quasipoisson", one_quasi, 1),
        (MIXED, panel(1), "gaussian", one_linear, 2),
        (
            "y ~ a + b + (1 | firm)",
            panel(1, "binomial", years=12),
            "binomial",
            one_laplace("binomial"),
            1,
        ),
        ("y ~ b + c + (1 | firm)", panel(1, "poisson"), "poisson", one_laplace("poisson"), 1),
    ],
    ids=["cox", "negative binomial", "quasi", "linear", "logit", "poisson"],
)
def test_information_criteria_match_a_loop(formula, data, family, one, extra):
    labels, cox = fit(formula, data, "aic", family=family).weights.index, "Surv" in formula
    loop = [one(data, terms_of(label)) for label in labels]
    k, n = (
        np.array([len(own[0]) + extra for own in loop]),
        data["event"].sum() if cox else len(data),
    )
    for method, penalty in {
        "aic": 2 * k,
        "aicc": 2 * k * n / (n - k - 1),
        "bic": k * np.log(n),
    }.items():
        res = buckland(formula, data, method, family=family)
        weights = softmax([own[2] for own in loop] - penalty / 2)
        params, errors = np.zeros((2, len(labels), len(res.params)))
        for i, label in enumerate(labels):
            places = res.params.index.get_indexer(["Intercept"] * (not cox) + terms_of(label))
            params[i, places], errors[i, places] = loop[i][:2]
        assert_allclose(res.weights, weights, atol=1e-5)
        assert_allclose(res.params, weights @ params, rtol=1e-3)
        assert_allclose(res.bse, weights @ np.hypot(errors, params - weights @ params), rtol=1e-3)


def losses(kind, rows):
    """The formula, the family, and minus twice the log-likelihood of a predictor on `rows`."""
    if kind == "cox":
        return f"{COX} + strata(g)", "gaussian", lambda eta: -2 * efron(rows, eta)
    formula = MODEL if kind in ("negativebinomial", "quasipoisson") else MIXED
    union, y = fit([formula], rows, family=kind).diagnostics, rows["y"].to_numpy()
    if kind == "negativebinomial":
        own = sm.families.NegativeBinomial(alpha=union["alpha"])
        return formula, kind, lambda eta: own.deviance(y, np.exp(eta))
    if kind == "quasipoisson":
        own = sm.families.Poisson()
        return formula, kind, lambda eta: own.deviance(y, np.exp(eta)) / union["dispersion"]
    if kind == "binomial":
        return (
            formula,
            kind,
            lambda eta: -2 * laplace(rows, eta, union["group_variance"] ** 0.5, kind),
        )
    V = normal_covariance(rows, union["group_variance"], union["residual_variance"])
    constant = np.linalg.slogdet(V / union["residual_variance"])[1]
    return formula, kind, lambda eta: (y - eta) @ np.linalg.solve(V, y - eta) + constant


GAPPY = {
    "cox": censored(2, "c"),
    "negativebinomial": overdispersed(2, "c"),
    "quasipoisson": overdispersed(2, "c"),
    "gaussian": panel(2, gaps="c"),
    "binomial": panel(1, "binomial", "c", years=12),
}


def predictors(res, rows):
    return (
        res.candidate_params.to_numpy() @ rows.assign(Intercept=1.0)[res.params.index].T.to_numpy()
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAPPY)
def test_kl_weights_minimise_the_loss_at_the_unions_nuisance(kind):
    data, rows = GAPPY[kind], GAPPY[kind].dropna()
    formula, family, loss = losses(kind, rows)
    res = fit(formula, data, "kl", family=family, missing="available")
    etas, k = predictors(res, rows), res.candidate_table["columns"].to_numpy()
    assert_optimal(res, lambda w: loss(w @ etas) + 2 * w @ k)


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAPPY)
def test_cv_weights_minimise_the_loss_of_held_out_predictors(kind):
    data = GAPPY[kind].dropna().assign(fold=lambda d: d["firm"] % 3)
    formula, family, loss = losses(kind, data)
    res, etas = fit(formula, data, CV("fold"), family=family), np.zeros((8, len(data)))
    rows = data[["a", "b", "c"]]
    if kind == "cox":
        rows = rows - rows.groupby(data["g"]).transform("mean")
    for fold in range(3):
        held = (data["fold"] == fold).to_numpy()
        etas[:, held] = predictors(fit(formula, data[~held], "aic", family=family), rows[held])
    assert_optimal(res, lambda w: loss(w @ etas))
