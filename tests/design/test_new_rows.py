"""Rows to predict that cannot be read as the fit's were."""

import numpy as np
import pandas as pd
import pytest
from support import MODEL, fit, simulate

from mamiss import Impute, MamissError, MamissWarning, ModelAverage


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        (
            "y ~ g",
            {"g": ["p", "Q"]},
            "'g' has levels that the fit has not seen: 'Q'. Did you mean 'q'",
        ),
        ("y ~ C(np.sign(a))", {"a": [0.0]}, "has not seen: 0.0"),
        ("y ~ a + b", {"a": [1.0]}, "'b', which is not a column"),
        ("y ~ a", {"a": ["1,5"]}, "'a' is mostly numbers"),
        ("y ~ a", {"a": ["high"]}, "'a' held numbers"),
        ("y ~ a", {"a": [np.inf]}, "'a' has infinite"),
        ("y ~ I(a - a.mean())", {"a": [1, 2]}, "depends on the other rows"),
        ("y ~ I(a > a.median())", {"a": [1, 2]}, "depends on the other rows"),
        ("y ~ pd.qcut(a, 3)", {"a": [1, 2, 3]}, "depends on the other rows"),
    ],
)
def test_new_rows(formula, new, message):
    res = ModelAverage.from_formula(formula, simulate(), eval_env={"pd": pd}).fit()
    with pytest.raises(MamissError, match=message):
        res.predict(new)


@pytest.mark.parametrize("wording", [float, int, str, "grade {}".format])
def test_no_number_is_proposed_for_another(wording):
    data = simulate().assign(grade=[wording(21 + 10 * (row % 2)) for row in range(150)])
    with pytest.raises(MamissError, match="has not seen") as caught:
        fit("y ~ C(grade)", data).predict({"grade": [wording(1)]})
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize("missing", ["available", Impute(m=2)], ids=str)
@pytest.mark.parametrize("term", ["bs(v, df=4)", "np.log(3 - v)"])
def test_one_row_beyond_a_term_costs_only_its_own_prediction(term, missing):
    data = simulate(gaps="b")
    res = fit([f"y ~ a + {term}", f"y ~ a + b + {term}"], data, missing=missing)
    new = data.assign(v=data["v"].mask(data.index == 4, 9.0))
    with pytest.warns(MamissWarning, match=r"NaN for 1 row of 150 in which .*rows 4; v = 9.0"):
        found = res.get_prediction(new).summary_frame()
    assert found.loc[4].isna().all()
    np.testing.assert_allclose(found["mean"].drop(4), res.predict(data).drop(4))


def test_a_missing_exposure_is_named_as_the_cause():
    data = simulate(family="poisson")
    res = fit(MODEL, data, family="poisson", exposure="t")
    with pytest.warns(MamissWarning, match="1 row of 2 whose offset or exposure is missing"):
        res.predict(data[:2].assign(t=[1, np.nan]))


def test_an_absent_column_says_how_to_mark_it_as_missing():
    res, new = fit(MODEL, simulate()), simulate().drop(columns="b")
    with pytest.raises(MamissError, match="'b', which is not a column") as caught:
        res.predict(new)
    exec(str(caught.value).split("missing: ")[1].rstrip("."), {"new": new, "np": np})
    assert res.predict(new).notna().all()
