"""Responses that are missing because people left a study."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import assert_same, fit, imputed, simulate

from mamiss import Impute, MamissError, MamissWarning


def trial(people=400, seed=0):
    """Four visits; controls leave after a high score. The effect after the first is -3."""
    rng = np.random.default_rng(seed)
    person, visit = np.divmod(np.arange(4 * people), 4)
    data = pd.DataFrame({"id": person, "visit": visit, "treated": person % 2})
    data["effect"] = data["treated"] * (visit > 0)
    y = 20 + 5 * rng.normal(size=people)[person] - 3 * data["effect"] + rng.normal(0, 3, len(data))
    leaves = (rng.random(len(y)) < expit((y - 24) / 2)) & (data["treated"] == 0)
    return data.assign(y=y.mask(leaves.groupby(person).cumsum() - leaves > 0))


@pytest.mark.slow
def test_dropout_is_imputed():
    data, formula = trial(), "y ~ C(visit) + treated + effect"
    options = {"groups": "id", "always": "C(visit) + treated + effect"}
    res = fit(formula, data, **options)
    assert_same(res, fit(formula, data, missing="impute", fit_options={"rng": 0}, **options))
    assert "responses are missing in groups that have others" in res.summary().extra_txt
    error = 3 * np.sqrt(2 * (1 + 1 / 3) / 200)  # of the effect, had nobody left
    assert abs(res.params["effect"] + 3) < 3 * error
    with pytest.warns(MamissWarning, match="drop out after a bad result.*missing='impute'"):
        assert abs(fit(formula, data, missing="drop", **options).params["effect"] + 3) > 3 * error
    # A gap in a covariate does not hide it.
    data = data.assign(z=pd.Series(np.sin(data.index)).mask(data.index % 50 == 0))
    assert fit(f"{formula} + z", data, **options).diagnostics["missing"].startswith("impute")


def visits(people=40, waves=6):
    data = simulate(people * waves)
    return data.assign(id=data.index // waves, wave=data.index % waves)


def test_a_visit_that_is_blank_after_dropout_is_pointed_out():
    data = visits()
    data.loc[(data["id"] % 3 == 0) & (data["wave"] > 2), ["y", "wave"]] = np.nan
    with pytest.raises(MamissError, match="'wave' never repeats within 'id'.*planned values"):
        fit(["y ~ a + wave"], data, groups="id")
    with pytest.warns(MamissWarning, match="'wave' never repeats within 'id'"):
        imputed(["y ~ a + wave"], data, Impute(m=2), groups="id")
