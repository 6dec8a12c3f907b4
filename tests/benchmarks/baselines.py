"""What a Python user writes without mamiss. It is both the clock and the check."""

from itertools import product

import numpy as np
import statsmodels.api as sm
from scipy.special import softmax
from statsmodels.miscmodels.ordinal_model import OrderedModel


def arrays(data):
    return data["y"].to_numpy(), sm.add_constant(data.drop(columns="y").to_numpy())


def loop(data, family=None):
    """One statsmodels fit for each subset; returns the AIC average and its Buckland errors."""
    y, X = arrays(data)
    masks = np.array([(True, *rest) for rest in product([False, True], repeat=X.shape[1] - 1)])
    params, bse, aic = np.zeros(masks.shape), np.zeros(masks.shape), np.zeros(len(masks))
    for i, mask in enumerate(masks):
        fit = (sm.OLS(y, X[:, mask]) if family is None else sm.GLM(y, X[:, mask], family)).fit()
        params[i, mask], bse[i, mask], aic[i] = fit.params, fit.bse, fit.aic
    weights = softmax(-aic / 2)
    mean = weights @ params
    return mean, weights @ np.hypot(bse, params - mean)


def sampled_loop(data, one, every=8):
    """`one(data, names)` for every eighth subset of the x's, and so an eighth of their time."""
    names = np.array([name for name in data if name.startswith("x")])
    masks = np.random.default_rng(0).permutation(list(product([False, True], repeat=len(names))))
    return {" + ".join(names[m]): one(data, list(names[m])) for m in masks[::every] if m.any()}


def phreg(data, names):
    fit = sm.PHReg(
        data["y"].to_numpy(), data[names].to_numpy(), data["event"].to_numpy(), ties="efron"
    ).fit()
    return fit.params, fit.bse, fit.llf


def mixedlm(data, names):
    y, X = arrays(data[["y", *names]])
    fit = sm.MixedLM(y, X, data["g"].to_numpy()).fit(reml=False)
    return fit.fe_params[1:], fit.bse, fit.llf


def negative_binomial(data, names):
    fit = sm.NegativeBinomial(*arrays(data[["y", *names]])).fit(disp=0, maxiter=200)
    return fit.params[1:-1], fit.bse, fit.llf


def ordered_logit(data, names):
    model = OrderedModel(data["y"].to_numpy(), data[names].to_numpy(), distr="logit")
    fit = model.fit(method="bfgs", disp=0, gtol=1e-6)
    return fit.params[: len(names)], fit.bse, fit.llf


def mnlogit(data, names):
    fit = sm.MNLogit(*arrays(data[["y", *names]])).fit(disp=0)
    return fit.params[1:, -1], fit.bse, fit.llf


def refit(data, label, weights=None):
    """One candidate on the rows where it is observed."""
    rows = data[["y", *([] if label == "1" else label.split(" + "))]].dropna()
    exog = rows.drop(columns="y").assign(Intercept=1.0)
    return sm.WLS(rows["y"], exog, 1.0 if weights is None else weights[rows.index]).fit()


def left_out_errors(fit):
    """The weighted leave-one-out errors of a statsmodels fit."""
    leverage = (np.linalg.qr(fit.model.wexog)[0] ** 2).sum(axis=1)
    return fit.wresid / (1 - leverage)
