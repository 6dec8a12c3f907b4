"""What must not matter: row order, units and origins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import MODEL, fit, simulate

FORMULA = "y ~ a + b + c + g + a:b"
# Imputation is left out: its random draws follow the order of the rows.
GAPS = [
    ([], "auto"),
    *((["y"], missing) for missing in ("auto", "ipw")),
    *((["b", "c"], missing) for missing in ("balance", "available")),
    *((["y", "b", "g"], missing) for missing in ("balance", "available")),
]


def predictions(data, family, missing):
    res = fit(FORMULA, data, family=family, missing=missing)
    return res.get_prediction().summary_frame()[["mean", "mean_se"]].sort_index()


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "missing"), GAPS, ids=str)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_predictions_and_their_errors(family, gaps, missing):
    data = simulate(250, seed=3, family=family, gaps=gaps)
    expected = predictions(data, family, missing)
    assert expected.notna().all().all()
    changes = [
        data.sample(frac=1, random_state=0),
        data.assign(a=data["a"] * 1e-9, b=data["b"] * 1e9),
        data.assign(b=data["b"] + 100, c=data["c"] - 1e6),
    ]
    for changed in changes:
        assert_allclose(predictions(changed, family, missing), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("gaps", "missing"), GAPS, ids=str)
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_and_origin_of_the_response(gaps, missing, unit, origin):
    data = simulate(250, gaps=gaps)
    changed = predictions(data.assign(y=data["y"] * unit + origin), "gaussian", missing)
    assert_allclose(
        (changed - [origin, 0]) / unit, predictions(data, "gaussian", missing), atol=1e-7
    )


@pytest.mark.parametrize("method", ["aic", "mallows", "hrcp", "kl"])
def test_the_other_criteria_ignore_units_too(method):
    data = simulate()
    changed = data.assign(y=data["y"] * 1e9, c=data["c"] * 1e-9 + 1e-6)
    assert_allclose(
        fit(FORMULA, changed, method).weights, fit(FORMULA, data, method).weights, atol=1e-7
    )


def test_a_column_far_from_zero_keeps_its_slope():
    data = simulate()
    data["a"] = np.round(data["a"] * 1024) / 1024  # exact after the shift
    near, far = fit("y ~ a + b", data), fit("y ~ a + b", data.assign(a=data["a"] + 1e9))
    assert_allclose(far.params[1:], near.params[1:], rtol=1e-8)
    assert_allclose(far.bse[1:], near.bse[1:], rtol=1e-8)


def with_days(gaps):
    """A binary response, whose ties leave the folds to the covariates, and days from 1 to 7."""
    data = simulate(120, family="binomial", gaps=gaps)
    return data.assign(b=(np.round(2 * data["b"]) % 7) + 1)


@pytest.mark.parametrize("gaps", ["", "b"])
def test_days_written_as_dates_change_no_flexible_prediction(gaps):
    data = with_days(gaps)
    near, far = (
        fit("y ~ a + b", frame, family="binomial", candidates="flexible")
        for frame in (data, data.assign(b=data["b"] + 20240100))
    )
    assert_allclose(far.predict(), near.predict(), atol=1e-7)


@pytest.mark.parametrize("origin", [20240100, pytest.param(1.7e9, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_days_written_as_dates_change_no_fold(origin):
    data = with_days("bc")
    near, far = (
        fit(MODEL, frame, "cv", family="binomial", missing="available")
        for frame in (data, data.assign(b=data["b"] + origin))
    )
    assert_allclose(far.weights, near.weights, atol=1e-6)
    assert far.validate(3).folds.equals(near.validate(3).folds)


def test_folds_do_not_depend_on_the_order_of_rows_that_differ_only_in_exposure():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(200, 2)), columns=["a", "b"])
    data["t"] = rng.uniform(0.5, 2, 200)
    data["y"] = rng.poisson(data["t"] * np.exp(0.1 * data["a"] + 0.1 * data["b"]))
    first, second = (
        fit("y ~ a + b", frame, "cv", family="poisson", exposure="t")
        for frame in (data, data[::-1])
    )
    assert_allclose(first.params, second.params)
