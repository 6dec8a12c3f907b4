"""After imputation, a prediction is the mean over the distribution of the row's gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import fit, imputed

from mamiss import Impute

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
NEW = pd.DataFrame({"a": [-1.0, 0.0, 1.0], "b": np.nan})


def sample(response, binary=False):
    rng = np.random.default_rng(0)
    a, u = rng.normal(size=(2, 5000))
    b = 1.0 * (rng.random(5000) < expit(a)) if binary else 0.5 * a + u
    return pd.DataFrame(
        {"a": a, "y": 1.0 * response(rng, a, b), "b": np.where(rng.random(5000) < 0.3, np.nan, b)}
    )


def logit(rng, a, b):
    return rng.random(len(a)) < expit(-3 + 0.3 * a + 1.5 * b)


CASES = {
    "logit": ("y ~ a + b", "binomial", logit),
    "poisson": ("y ~ a + b", "poisson", lambda rng, a, b: rng.poisson(np.exp(0.2 * a + 0.6 * b))),
    "curved": ("y ~ a * b + I(b**2)", "gaussian", lambda rng, a, b: rng.normal(3 + a * b + b**2)),
}


@pytest.mark.parametrize("case", CASES)
def test_against_quadrature_over_the_true_distribution(case):
    formula, family, response = CASES[case]
    res = imputed([formula], sample(response), Impute(m=3), family=family)
    grids = [pd.DataFrame({"a": a, "b": 0.5 * a + NODES}) for a in NEW["a"]]
    expected = [res.predict(grid) @ WEIGHTS / WEIGHTS.sum() for grid in grids]
    assert_allclose(res.predict(NEW), expected, rtol=0.12)
    assert_allclose(res.get_prediction(NEW).predicted_mean, res.predict(NEW))


def test_a_missing_level():
    res = imputed(["y ~ a + b"], sample(logit, binary=True), Impute(m=3), family="binomial")
    chance = expit(NEW["a"])
    expected = chance * res.predict(NEW.assign(b=1)) + (1 - chance) * res.predict(NEW.assign(b=0))
    assert_allclose(res.predict(NEW), expected, rtol=0.12)


@pytest.mark.parametrize("missing", [Impute(m=3), Impute("glm", m=3)])
def test_rows_with_gaps_are_calibrated_and_independent(missing):
    data = sample(logit)
    res = imputed(["y ~ a + b"], data, missing, family="binomial")
    gaps = data["b"].isna()
    for own in (res, fit(["y ~ a + b"], res.imputations, family="binomial")):
        assert own.fittedvalues[gaps].mean() == pytest.approx(data["y"].mean(), rel=0.06)
    assert_allclose(res.predict(data[gaps][3:4]), res.fittedvalues[gaps][3:4])
    assert res.predict(NEW, which="linear")[1] == pytest.approx(res.params.iloc[0], abs=0.1)


def test_the_standard_error_is_that_of_the_delta_method():
    res = imputed(["y ~ a + b"], sample(logit), Impute(m=3), family="binomial")
    X = np.column_stack([np.ones(40), np.ones(40), 0.5 + NODES])
    mean = expit(X @ res.params.to_numpy())
    gradient = (WEIGHTS * mean * (1 - mean)) @ X / WEIGHTS.sum()
    # The mean of b at a = 1 is itself estimated, from 3,500 rows.
    of_distribution = (gradient[0] * res.params["b"]) ** 2 * (1 + 1) / 3500
    expected = np.sqrt(gradient @ res.cov_params() @ gradient + of_distribution)
    assert res.get_prediction(NEW).se_mean[2] == pytest.approx(expected, rel=0.1)
