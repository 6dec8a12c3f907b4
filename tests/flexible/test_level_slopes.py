"""The flexible candidates whose slopes differ by the levels of a factor."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from support import fit

from mamiss import Flexible, load_predictor
from mamiss.flexible.kinds import KINDS

FORMULA = "y ~ a + b + c + g"


def sites(n_rows, seed, n_levels=12):
    """Each site has its own slopes, which average zero. The noise has variance one."""
    slopes = np.random.default_rng(0).normal(0, 0.7, (n_levels, 3))
    slopes -= slopes.mean(axis=0)
    rng = np.random.default_rng([seed, 1])
    X = rng.normal(size=(n_rows, 3))
    site = np.arange(n_rows) % n_levels
    data = pd.DataFrame(X, columns=["a", "b", "c"]).assign(g=[f"site {k}" for k in site])
    data["truth"] = (X * slopes[site]).sum(axis=1)
    return data.assign(y=data["truth"] + rng.normal(size=n_rows))


def test_slopes_by_level_predict_better_and_are_exported(monkeypatch, tmp_path):
    data = sites(240, 0)
    new = sites(2000, 1)
    res = fit(FORMULA, data, candidates="flexible")
    assert res.kind_weights.idxmax() == "slopes by level"
    res.export(tmp_path / "fit.json")
    assert_allclose(load_predictor(tmp_path / "fit.json").predict(new), res.predict(new), atol=1e-8)

    monkeypatch.setattr(
        "mamiss.flexible.average.KINDS",
        {name: kind for name, kind in KINDS.items() if name != "slopes by level"},
    )
    without = fit(FORMULA, data, candidates="flexible")
    errors = [((r.predict(new) - new["truth"]) ** 2).mean() for r in (res, without)]
    assert errors[0] < 0.9 * errors[1]


def test_the_kind_needs_a_factor_and_interactions():
    data = sites(60, 0, n_levels=3)
    numbers = fit("y ~ a + b", data, candidates="flexible")
    additive = fit(FORMULA, data, candidates=Flexible(interactions=False))
    assert "slopes by level" not in {*numbers.kind_weights.index, *additive.kind_weights.index}


def test_too_many_slopes_are_dropped_by_whole_columns_whatever_the_labels(monkeypatch):
    monkeypatch.setattr("mamiss.flexible.basis._MAX_LEVEL_SLOPES", 10)
    data = sites(80, 0, n_levels=4)
    res = fit(FORMULA, data, candidates="flexible")
    assert len(res._estimate.basis.positions_of("level slopes")) == 8
    relabelled = data.assign(g=data["g"].replace("site 0", "site 9"))
    other = fit("y ~ g + c + b + a", relabelled, candidates="flexible")
    assert_allclose(other.fittedvalues, res.fittedvalues, atol=1e-6)
