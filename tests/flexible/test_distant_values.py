"""The warning for new rows far outside the fitted range, from results and from their file.

Any warning that a test does not expect is an error.
"""

import numpy as np
import pandas as pd
import pytest
from support import fit

from mamiss import MamissWarning, load_predictor
from mamiss.design.ranges import warn_of_distant_values


def patients(n_rows, seed):
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, n_rows)
    data = pd.DataFrame({"age": age, "days": 365 * rng.uniform(20, 80, n_rows)})
    data["cost"] = rng.lognormal(0, 1, n_rows)
    data["t"] = rng.uniform(1, 2, n_rows)
    return data.assign(y=age / 30 + rng.normal(size=n_rows))


@pytest.fixture(scope="module")
def res():
    formula = "y ~ age + I(age**2) + days + cost + offset(t)"
    return fit(formula, patients(60, 0), candidates="flexible")


@pytest.fixture(scope="module", params=["results", "file"])
def predictor(request, res, tmp_path_factory):
    if request.param == "results":
        return res
    path = tmp_path_factory.mktemp("files") / "fit.json"
    res.export(path)
    return load_predictor(path)


@pytest.mark.parametrize(
    ("name", "factor", "n_wrong", "n_rows"),
    [
        ("age", 365, 40, 40),
        ("age", 365, 3, 40),
        ("age", 365, 1, 1),
        ("age", 12, 40, 40),
        ("days", 1 / 365, 40, 40),
        ("days", 1 / 365, 3, 40),
        ("days", 1 / 365, 1, 1),
        ("days", 1 / 30, 40, 40),
    ],
)
def test_wrong_units_are_named_and_counted_once(predictor, name, factor, n_wrong, n_rows):
    new = patients(n_rows, 1)
    new.loc[: n_wrong - 1, name] *= factor
    message = f"'{name}' lies far outside .* in {n_wrong} rows? of {n_rows},"
    with pytest.warns(MamissWarning, match=message) as warnings:
        predictor.predict(new)
    assert len(warnings) == 1


def test_held_out_rows_gaps_and_offsets_get_no_warning(predictor):
    new = patients(2000, 2)
    assert new["cost"].max() > 2 * patients(60, 0)["cost"].max()
    predictor.predict(new)
    predictor.predict(new[:1].assign(age=90.0, days=0.0))
    predictor.predict(new[:50].assign(age=83.0, days=np.nan, t=1e6))


def test_validation_does_not_warn_of_an_outlier_that_it_holds_out():
    data = patients(40, 3)
    data.loc[0, "age"] *= 365
    fit("y ~ age", data, candidates="flexible").validate(folds=2)


def test_a_part_of_the_rows_in_other_units_and_a_negative_code_are_distant():
    values = np.r_[np.full(70, 1.0), np.full(30, 88.0)]
    with pytest.warns(MamissWarning, match="30 rows of 100"):
        warn_of_distant_values("creatinine", values, 0.4, 11.9)
    with pytest.warns(MamissWarning, match="1 row of 71"):
        warn_of_distant_values("creatinine", np.r_[values[:70], -9], 0.4, 11.9)
