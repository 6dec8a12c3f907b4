"""The calls that are timed."""

import statsmodels.formula.api as smf
from frames import simulate
from threadpoolctl import threadpool_limits

from mamiss import IPW, ModelAverage, Screened

CARD = "y ~ educ + exper + expersq + black + south + smsa + IQ + KWW + fatheduc + motheduc"
PANEL = "y ~ union + married + expersq + hours + poorhlth + rur | nr + year"
FIRMS = "y ~ x1 + x2 + x3 + x4 + x5 + x6 | firm + year"
CLUSTERED = "y ~ " + " + ".join(f"x{j}" for j in range(1, 13))


def formula(data):
    return "y ~ " + " + ".join(data.columns[1:])


def average(data, method, text=None, se="auto", **options):
    model = ModelAverage.from_formula(text or formula(data), data, **options)
    res = model.fit(method, se=se, rng=0)
    _ = res.params, res.bse
    return res


def flexible(data):
    return ModelAverage.from_formula("y ~ .", data, candidates="flexible").fit(progress=False)


def screened(data):
    missing = IPW(" + ".join(data.columns[1:1001]), penalty="scad")
    options = {"candidates": Screened(n_models=20), "missing": missing}
    return average(data, "jackknife", "y ~ .", se="buckland", **options)


def bootstrap(data):
    with threadpool_limits(1):
        boot = average(data, "jackknife", CARD, candidates="patterns").bootstrap(
            1000, rng=0, progress=False
        )
    _ = boot.bse
    return boot


def default_bootstrap(data, **options):
    with threadpool_limits(1):
        boot = average(data, "auto", **options).bootstrap(1000, rng=0, progress=False)
    _ = boot.bse
    return boot


def fitted(data, **options):
    """A new fit each time, since results remember their predictions."""
    return (
        ModelAverage.from_formula(formula(data), data, **options).fit(progress=False).fittedvalues
    )


def panel(data):
    return average(data, "auto", PANEL, groups="nr")


def panel_bootstrap(data):
    with threadpool_limits(1):
        return panel(data).bootstrap(1000, rng=0, progress=False)


def feols(text, data, **options):
    import pyfixest

    return pyfixest.feols(text, data, **options)


def one_ols():
    data = simulate(12, 1_000_000)
    return lambda: smf.ols(formula(data), data).fit().bse


def validated(data):
    return average(data, "auto", CARD).validate(progress=False)


def fit_and_predict(data):
    return average(data, "auto", CARD).predict(data)


def with_covariates(text, data):
    return text.format(" + ".join(data.filter(regex="^x")))


def by_default(data, text, predicts, **options):
    model = ModelAverage.from_formula(with_covariates(text, data), data, **options)
    res = model.fit(progress=False)
    _ = res.bse, predicts and res.fittedvalues
    return res
