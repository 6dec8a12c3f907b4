"""A kind of model needs no edit to the package, even with two linear predictors and one mean."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.discrete import count_model
from support import fit
from zero_inflated import ZeroInflatedPoisson

import mamiss
from mamiss import MamissError, compare
from mamiss.models import registry

FORMULA = "y ~ a + b"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "MODELS", (ZeroInflatedPoisson, *registry.MODELS))


@pytest.fixture(scope="module")
def full():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 500))
    counts = rng.poisson(np.exp(1 + 0.4 * a + 0.2 * b))
    return pd.DataFrame({"y": counts * (rng.random(500) > expit(a - 1)), "a": a, "b": b})


@pytest.fixture(scope="module")
def data(full):
    return full.assign(b=full["b"].mask(full.index % 7 == 0))


def in_statsmodels(data):
    X = data[["a", "b"]].assign(Intercept=1.0)[["Intercept", "a", "b"]]
    return count_model.ZeroInflatedPoisson(data["y"], X, X).fit(disp=0, maxiter=200, gtol=1e-9)


def test_one_candidate_is_the_fit_of_statsmodels(full):
    res, expected = fit([FORMULA], full, family="zip"), in_statsmodels(full)
    assert_allclose(res.params["zero"], expected.params[:3], atol=1e-5)
    assert_allclose(res.params["count"], expected.params[3:], atol=1e-5)
    assert_allclose(res.bse["count"], expected.bse[3:], rtol=0.2)
    assert_allclose(res.predict(full), expected.predict(), rtol=1e-4)
    assert_allclose(res.resid, full["y"] - expected.predict(), atol=1e-3)
    assert_allclose(res.get_prediction().se_mean, expected.get_prediction().se, rtol=0.3)


def test_the_default_call_is_summarised_and_predicts_rows_with_gaps(data):
    res = fit(FORMULA, data, family="zip")
    assert "Zero-inflated Poisson" in res.summary().as_text()
    assert res.diagnostics["missing"] == "balance" and res.importance["a"] > 0.9
    frame = res.get_prediction(data).summary_frame()
    assert_allclose(frame["mean"], res.predict(data))
    assert (frame["mean_ci_lower"] < frame["mean_ci_upper"]).all()
    assert abs(frame["mean"][data["b"].isna()].mean() / data["y"].mean() - 1) < 0.1
    rate, odds = res.predict(data, which="linear").to_numpy().T
    assert_allclose(np.exp(rate) * expit(-odds), frame["mean"])


def test_its_marginal_effect_is_that_of_its_predictions(full):
    res = fit(FORMULA, full, family="zip")
    change = res.predict(full.assign(a=full["a"] + 1e-6)) - res.predict(full)
    assert_allclose(res.get_margeff("a").margeff, change.mean() / 1e-6, rtol=1e-4)
    assert res.plot_effect("a").axes[0].get_ylabel() == "Predicted y"


def test_it_is_validated(data):
    labels = data.index % 3
    validation = fit(FORMULA, data, family="zip").validate(labels)
    held_out = fit(FORMULA, data[labels != 0], family="zip").predict(data[labels == 0])
    assert_allclose(validation.predictions[labels == 0], held_out, rtol=1e-6)
    assert "Zero-inflated" in validation.summary().as_text() and validation.plot_calibration().axes
    smaller = fit("y ~ b", data, family="zip").validate(labels)
    assert smaller.scores["deviance"] > validation.scores["deviance"]
    assert "eviance" in str(compare({"all": validation, "smaller": smaller}))


def test_its_export_is_refused_with_the_reason(full, tmp_path):
    with pytest.raises(MamissError, match="several linear predictors"):
        fit(FORMULA, full, family="zip").export(tmp_path / "model.json")


def test_results_and_validation_never_ask_what_kind_of_response_they_have():
    root = Path(mamiss.__file__).parent
    files = [*(root / "results").rglob("*.py"), *(root / "inference/validation").rglob("*.py")]
    asks = re.compile(r"LevelLink|LevelScale|HazardRatioScale|\.relative\b|\.thresholds\b")
    assert [file.name for file in files if asks.search(file.read_text("utf-8"))] == []
