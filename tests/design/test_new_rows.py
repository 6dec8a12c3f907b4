"""Rows to predict that cannot be read as the fit's were."""

import numpy as np
import pandas as pd
import pytest
from support import fit, simulate

from mamiss import MamissError, ModelAverage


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
