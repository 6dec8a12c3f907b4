"""Rows that a lag or a lead loses at the end of a series."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, panel, simulate

EDGE = "at the end of a series"


def series(rows=160, seed=0):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "z": np.cumsum(noise) / 4, "level": 50 + np.cumsum(x + 0.5)})


@pytest.mark.parametrize(
    ("response", "term", "lost"),
    [
        ("level.shift(-4)", "x", 4),
        ("np.log(level).diff(4).shift(-4)", "x", 4),
        ("level", "x.shift(1)", 1),
        ("level.pct_change()", "x.shift(3)", 3),
        ("level.shift(-2)", "x.rolling(6).mean()", 7),
    ],
)
def test_rows_lost_at_an_edge_are_left_out_and_counted(response, term, lost):
    data = series()
    made = data.assign(y=eval(response, {"np": np}, data), w=eval(term, {}, data))
    res = fit(f"{response} ~ {term} + z", data)
    assert res.diagnostics["rows_left_out"] == {EDGE: lost}
    assert_allclose(res.params, fit("y ~ w + z", made.dropna()).params)
    assert res.propensity is None and "predicts which" not in res.summary().as_text()
    assert res.fittedvalues.notna().all()  # the last rows are the forecast


def test_each_series_of_a_panel_has_its_own_edge_and_real_gaps_stay():
    data, term = panel(firms=40), "a.groupby(firm).shift()"
    data.loc[[20, 50], "a"] = np.nan
    res = fit(f"y ~ {term} + b + C(year)", data)
    assert res.diagnostics["missing"] == "balance"
    assert res.diagnostics["rows_left_out"] == {EDGE: 40}
    assert len(res.params) == 7  # the first year is gone, so the second is the reference
    assert fit(f"y ~ {term} + b", data, missing="available").nobs == len(data)


def test_gaps_that_only_happen_to_be_at_an_edge_are_kept():
    data = panel(gaps="b", firms=60)
    assert fit(MODEL, data.sort_values("b")).nobs == len(data)
    data = panel(firms=60).assign(b=lambda d: d["b"].mask(d.index < 9))
    assert fit(MODEL, data).nobs == len(data)


def test_the_last_rows_of_a_sorted_file_are_no_edge():
    data = simulate(300).sort_values("g", ignore_index=True)
    data["b"] = (data["b"] + 3 * pd.factorize(data["g"])[0]).mask(data.index >= 280)
    ordered, shuffled = (fit(MODEL, own) for own in (data, data.sample(frac=1, random_state=0)))
    assert ordered.nobs == 300
    assert_allclose(ordered.params, shuffled.params)


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
@pytest.mark.parametrize("formula", ["lead ~ x + z", "z ~ lag + level"])
def test_the_source_of_a_stored_shift_is_not_read(formula):
    data = series().assign(lead=lambda d: d["level"].shift(-4), lag=lambda d: d["x"].shift(2))
    res = fit(formula, data)
    assert_same(res, fit(formula, data[re.findall(r"\w+", formula)]))
    assert EDGE not in res.diagnostics["rows_left_out"]
