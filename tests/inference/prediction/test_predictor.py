"""Predictions for rows with gaps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, fit, simulate

from mamiss import Impute, MamissError, MamissWarning

NEW = pd.DataFrame(
    {"a": [1, 1, 1, np.nan], "b": [2, np.nan, np.nan, 2], "c": [-1, -1, np.nan, -1]},
    index=list("wxyz"),
)


@pytest.mark.parametrize("candidates", ["auto", "patterns", "nested", "stepwise"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_available_repeats_the_procedure_without_the_missing_terms(family, candidates):
    data = simulate(family=family, gaps=["b", "c"])
    options = {"family": family, "candidates": candidates, "missing": "available"}
    res = fit(MODEL, data, always="a", **options)
    found = res.get_prediction(NEW).summary_frame().filter(like="mean")
    assert_allclose(res.predict(NEW), found["mean"])
    for label, terms in zip("wxy", ["a + b + c", "a + c", "a"], strict=True):
        reduced = fit(f"y ~ {terms}", data, always="a", **options)
        expected = reduced.get_prediction(NEW.loc[[label]]).summary_frame().filter(like="mean")
        assert_allclose(found.loc[[label]], expected, rtol=1e-7)


def test_a_gap_that_the_fit_never_saw_is_averaged_over():
    """In least squares that is the same as fitting without the term."""
    data = simulate()
    prediction = fit([MODEL], data).get_prediction(NEW)
    for label, terms in zip("xyz", ["a + c", "a", "b + c"], strict=True):
        expected = smf.ols(f"y ~ {terms}", data).fit().predict(NEW.loc[[label]])
        assert_allclose(prediction.predicted_mean[label], expected, rtol=1e-5)


def test_a_list_keeps_its_usable_formulas_and_own_weights_are_rescaled():
    data = simulate(gaps=["b"])
    res = fit(["y ~ a", "y ~ a + c", "y ~ a + b"], data, [0.1, 0.3, 0.6], missing="available")
    found = res.predict(NEW)
    small, large = (smf.ols(f, data).fit().predict(NEW.fillna(0)) for f in ("y ~ a", "y ~ a + c"))
    assert_allclose(found["x"], 0.25 * small["x"] + 0.75 * large["x"])
    # Every formula needs a, so its gap is averaged over.
    assert np.isfinite(found["z"])


@pytest.mark.parametrize("missing", ["drop", "ipw"])
def test_other_strategies_give_nan_and_one_warning(missing):
    res = fit(MODEL, simulate(gaps=["b"]), missing=missing)
    with pytest.warns(MamissWarning, match="NaN for 3 rows of 4") as caught:
        assert res.predict(NEW).isna().tolist() == [False, True, True, True]
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_zero_fills_with_zero():
    res = fit(MODEL, simulate(gaps=["b"]), missing="zero")
    assert_allclose(res.predict(NEW), res.params.iloc[0] + NEW.fillna(0) @ res.params[1:])


def test_imputation_fills_by_regression_on_the_rows_other_covariates():
    res = fit(MODEL, simulate(gaps=["b"]), missing=Impute(m=3), fit_options={"rng": 0})
    b = smf.ols("b ~ a + c", pd.concat(res.imputations)).fit().predict(NEW.loc[["x"]])
    assert_allclose(res.predict(NEW)["x"], res.predict(NEW.loc[["x"]].assign(b=b)), rtol=1e-6)
    pd.testing.assert_series_equal(res.predict(NEW), res.predict(NEW.assign(y=99.0)))
    assert res.get_prediction(NEW).summary_frame().notna().all().all()


@pytest.mark.parametrize("missing", ["auto", "zero", "impute"])
def test_fitted_values_cover_every_row_of_the_data(missing):
    data = simulate(gaps=["y", "b"]).set_axis(np.arange(150)[::-1])
    res = fit(MODEL, data, missing=missing)
    assert res.fittedvalues.index.equals(data.index)
    assert_allclose(res.fittedvalues, res.predict(data))
    assert res.fittedvalues.notna().all()
    assert_allclose(res.resid, data["y"] - res.fittedvalues)


def test_offsets_for_new_rows():
    data = simulate(family="poisson")
    res, new = fit(MODEL, data, family="poisson", exposure=data["t"].to_numpy()), NEW.iloc[:2]
    with pytest.raises(MamissError, match="fitted with an exposure"):
        res.predict(new)
    assert_allclose(res.predict(new, exposure=[2, 3]), res.predict(new, exposure=1) * [2, 3])
    assert_allclose(res.predict(exposure=1) * data["t"], res.fittedvalues)
    assert_allclose(np.exp(res.predict(which="linear")), res.fittedvalues)


def test_one_row_as_a_series_or_dict_and_no_rows():
    data = simulate()
    res = fit("y ~ a + g", data)
    assert_allclose(res.predict(data.loc[5]), res.fittedvalues[5])
    assert_allclose(res.predict(data.loc[5].to_dict()), res.fittedvalues[5])
    assert len(res.predict(data.iloc[:0])) == 0
