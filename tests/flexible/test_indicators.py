"""Flexible(indicators=False), for new rows that are measured more fully than the fitted ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import exported, fit

from mamiss import Flexible, MamissError

WITHOUT = Flexible(indicators=False)


def patients(seed, n):
    """All their values, and the same with b missing for half the cases and a tenth of the rest."""
    rng = np.random.default_rng(seed)
    full = pd.DataFrame({"a": rng.normal(size=n), "b": rng.lognormal(size=n)})
    full["g"] = rng.choice(["p", "q", "r"], n)
    full["risk"] = expit(-0.3 + 0.7 * full["a"] - 0.5 * np.log(full["b"]))
    full["y"] = 1 * (rng.random(n) < full["risk"])
    return full, full.assign(b=full["b"].mask(rng.random(n) < 0.1 + 0.4 * full["y"]))


def test_fully_measured_rows_get_their_rate(tmp_path):
    full, data = patients(0, 1500)
    learning, res = (
        fit("y ~ a + b + g", data, family="binomial", candidates=own)
        for own in ("flexible", WITHOUT)
    )
    assert learning.predict(full).mean() < 0.85 * full["y"].mean()
    assert "indicators=False" in learning.summary().extra_txt
    for rows in (full, full.assign(b=np.nan)):
        assert res.predict(rows).mean() == pytest.approx(full["y"].mean(), rel=0.03)
    assert res.gap_effects.empty
    assert_allclose(exported(res, tmp_path).predict(data), res.predict(), rtol=1e-9)
    assert res.get_prediction(data[:20]).summary_frame().notna().all(axis=None)


def test_gaps_do_not_dilute_a_slope():
    """A single draw in each gap would halve it."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["a", "b"])
    data["y"] = data["a"] + data["b"] + 0.5 * rng.normal(size=1500)
    data["b"] = data["b"].mask(rng.random(1500) < 0.5)
    res = fit("y ~ a + b", data, candidates=WITHOUT)
    assert res.predict({"a": [0, 0], "b": [-1, 1]}).diff()[1] == pytest.approx(2, rel=0.07)


def test_no_order_or_label_changes_the_fit():
    _, data = patients(2, 200)
    data["g"] = data["g"].mask(data.index % 7 == 0)
    options = {"family": "binomial", "candidates": WITHOUT}
    found = fit("y ~ a + b + g", data, **options).predict(data)
    other = data[::-1].assign(b=-1000 * data["b"], g=data["g"].replace("p", "z"), y=1 - data["y"])
    expected = 1 - fit("y ~ g + b + a", other, **options).predict(other)
    assert_allclose(found, expected[::-1], rtol=1e-5)
    with pytest.raises(MamissError, match="indicators"):
        Flexible(indicators="no")
