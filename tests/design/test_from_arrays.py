"""The constructor that takes arrays."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, simulate

from mamiss import ModelAverage


def test_the_array_constructor_adds_no_intercept_and_keeps_a_constant():
    data = simulate(gaps=["b"])
    X = data[["a", "b", "c"]].to_numpy()
    res = ModelAverage(data["y"].to_numpy(), np.column_stack([X, np.full(len(X), 2.0)])).fit()
    expected = fit(MODEL, data)
    assert list(res.params.index) == ["x1", "x2", "x3", "const"]
    assert_allclose(res.params.iloc[[3, 0, 1, 2]] * [2, 1, 1, 1], expected.params, atol=1e-10)
    assert_allclose(res.bse.iloc[[3, 0, 1, 2]] * [2, 1, 1, 1], expected.bse)
    assert_allclose(res.predict(np.column_stack([X, np.full(len(X), 2.0)])), expected.fittedvalues)
    bare = ModelAverage(data["y"], data[["a", "c"]], always=["a"]).fit()
    assert list(bare.weights.index) == ["a", "a + c"]
    assert_allclose(bare.candidate_params.iloc[1], sm.OLS(data["y"], data[["a", "c"]]).fit().params)


def test_masked_arrays_in_the_array_constructor():
    data = simulate(gaps=["y", "b"]).assign(one=1.0)
    y, X = (
        np.ma.masked_equal(data[c].fillna(-99).to_numpy(), -99)
        for c in ("y", ["one", "a", "b", "c"])
    )
    assert_same(ModelAverage(y, X).fit(), fit(MODEL, data))
