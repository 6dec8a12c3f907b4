"""Marginal effects on a subset, where the variable that picks it may be imputed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mamiss import Impute, MamissError, MamissWarning, ModelAverage

FORMULA = "y ~ t * x"


@pytest.fixture(scope="module")
def data():
    """The treatment is unknown mostly where x is high, which is where its effect is large."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    t = 1.0 * (x + rng.normal(size=400) > 0)
    frame = pd.DataFrame({"x": x, "t": t, "y": t * (0.5 + x) + rng.normal(size=400)})
    frame["site"] = np.arange(400) % 4
    return frame.assign(t=frame["t"].mask(x + 2 * rng.normal(size=400) > 1))


@pytest.fixture(scope="module")
def res(data):
    model = ModelAverage.from_formula([FORMULA], data, missing=Impute(m=4))
    return model.fit(cov_type="nonrobust", rng=0)


def test_each_data_set_averages_over_its_own_treated_rows(data, res):
    each = []
    for frame in res.imputations:
        mean = frame.loc[frame["t"] == 1, "x"].mean()
        test = smf.ols(FORMULA, frame).fit().t_test([0, 1, 0, mean])
        each.append((test.effect.item(), test.sd.item() ** 2))
    values, variances = np.transpose(each)
    expected = values.mean(), np.sqrt(variances.mean() + 1.25 * values.var(ddof=1))

    frames = [frame.assign(on=frame["t"] == 1) for frame in res.imputations]
    supplied = ModelAverage.from_formula([FORMULA], frames).fit(cov_type="nonrobust")
    for fit, subset in (
        (res, "t == 1"),
        (res, "`t` > 0.5"),
        (supplied, "t == 1"),
        (supplied, "on"),
    ):
        effect = fit.get_margeff("t", subset=subset)
        assert_allclose([effect.margeff["t"], effect.margeff_se["t"]], expected)
    with pytest.raises(MamissError, match="no fixed mask"):
        supplied.get_margeff("t", subset=data["t"] == 1)


def test_a_mask_of_an_imputed_variable_is_refused(data, res):
    treated = data["t"] == 1
    for mask in (treated, ~treated, treated & (data["site"] > 0), data.index[treated]):
        with pytest.raises(MamissError, match=r"'t', which is imputed.*subset=\"t == 1\""):
            res.get_margeff("t", subset=mask)


def test_a_mask_of_an_imputed_number_is_refused(data):
    gapped = data.dropna().assign(x=lambda d: d["x"].mask(d.index % 7 == 0))
    res = ModelAverage.from_formula([FORMULA], gapped, missing=Impute("em", m=2)).fit(rng=0)
    for mask in (gapped["x"] > 0, gapped["x"].between(-1, 0), gapped["x"].abs() > 1):
        with pytest.raises(MamissError, match="'x', which is imputed"):
            res.get_margeff("t", subset=mask)


def test_a_mask_of_other_columns_equals_its_condition(data, res):
    for mask, condition in ((data["site"] == 1, "site == 1"), (data["x"] < -1, "x < -1")):
        effects = [res.get_margeff("t", subset=subset).margeff for subset in (mask, condition)]
        assert_allclose(*effects)
    assert np.isfinite(res.get_margeff("t", subset=data["t"].notna()).margeff["t"])


def test_rows_for_which_a_condition_is_unknown_are_counted(data):
    data = data.dropna().assign(site=lambda d: d["site"].mask(np.arange(len(d)) < 9))
    res = ModelAverage.from_formula([FORMULA], data).fit()
    with pytest.warns(MamissWarning, match="unknown for 9 rows with gaps in 'site'"):
        effect = res.get_margeff("t", subset="site != 0").margeff
    assert_allclose(effect, res.get_margeff("t", subset=data["site"] > 0).margeff)


@pytest.mark.parametrize("condition", ["treated == 1", "t = 1", "t ==", "x", "1 == 1", ""])
def test_a_condition_that_picks_no_rows_of_its_own_is_refused(res, condition):
    with pytest.raises(MamissError, match="Write a condition as in|must be boolean"):
        res.get_margeff("t", subset=condition)
