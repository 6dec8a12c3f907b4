"""Terms give the columns that patsy gives, with the levels of the usable rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, simulate


@pytest.mark.parametrize(
    "right",
    [
        "a * g - 1", "0 + g:h", "g / a", "(a + b + g) ** 2 - a:b",
        "a:g + b:h + c", "g:h", "-1 + a",
        "C(g, Treatment('q')) * h", "C(g, Poly) + C(h, Sum)", "C(g, levels=['r', 'q', 'p'])",
        "bs(a, df=4):h + standardize(b)", "te(cr(a, df=3), cr(b, df=3)) - 1",
        "I(a - 1e-3) + I(g == 'p')",
        "np.where(a > 0, 'up', 'down') + Q('b')", "a + b - a + 0 + 1",
    ],
)  # fmt: skip
def test_columns_and_their_names_are_those_of_patsy(right):
    data = simulate().assign(h=lambda d: d["v"] > 1.2)
    X = patsy.dmatrix(right, data, return_type="dataframe")
    res = fit([f"y ~ {right}"], data)
    assert list(res.params.index) == list(X.columns)
    assert_allclose(res.params, np.linalg.lstsq(X, data["y"], rcond=None)[0], rtol=1e-7)
    assert_allclose(res.predict(data[:3]), X[:3] @ res.params)


@pytest.mark.parametrize("level", ["first", "s"])
@pytest.mark.parametrize(("gap", "missing"), [("b", "drop"), ("y", "available")])
def test_a_level_seen_only_in_rows_that_cannot_be_used(level, gap, missing):
    data = simulate(gaps=[gap])
    data.loc[data.index[data[gap].isna()][:4], "g"] = level
    res = fit("y ~ a + b + g", data, missing=missing)
    assert_same(res, fit("y ~ a + b + g", data.dropna()))
    assert res.model.exog_names == list(res.params.index)


@pytest.mark.parametrize(
    ("recode", "level"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "unused", "ill"]), "ill"),
    ],
)
def test_a_response_with_two_levels(recode, level):
    data = simulate(family="binomial")
    res = fit(MODEL, data.assign(y=recode(data["y"])), family="binomial")
    assert_same(res, fit(MODEL, data, family="binomial"))
    assert f"y = {level}" in res.summary().as_text()
