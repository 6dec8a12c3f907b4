"""Blanks that stand for a value which is known."""

import pytest
from support import censored, fit, panel

from mamiss import MamissError, MamissWarning


@pytest.mark.parametrize("missing", ["drop", "available", "impute"])
def test_censored_rows_without_a_time(missing):
    data = censored().assign(time=lambda d: d["time"].where(d["event"] == 1))
    with pytest.raises(MamissError, match="lack 'time' all have the same value of 'event'"):
        fit("Surv(time, event) ~ a + b", data)
    with pytest.warns(MamissWarning, match="'event' predicts which rows lack 'time'.*last seen"):
        fit("Surv(time, event) ~ a + b", data, missing=missing)
    fit(
        "Surv(time, event) ~ a + b",
        censored(gaps="").assign(time=lambda d: d["time"].mask(d.index % 7 == 0)),
    )


@pytest.mark.parametrize(("formula", "groups"), [(" + (1 | firm)", None), ("", "firm")])
def test_a_trait_recorded_once(formula, groups):
    data = panel(firms=40)
    data["trait"] = data["c"].mask(data.duplicated("firm"))
    advice = r"data\['trait'\] = data.groupby\('firm'\)\['trait'\].transform\('first'\)"
    with pytest.raises(MamissError, match=f"{advice}.*name a strategy"):
        fit(f"y ~ a + trait{formula}", data, groups=groups)
    with pytest.warns(MamissWarning, match=f"'trait' is recorded in at most one row.*{advice}"):
        fit(
            [f"y ~ a + trait{formula}"],
            data,
            [1],
            groups=groups,
            missing="drop" if groups else "impute",
        )
    data["trait"] = data.groupby("firm")["trait"].transform("first")
    assert fit(f"y ~ a + trait{formula}", data, groups=groups).nobs == len(data)
