"""How rows and groups are dealt into the folds that set the weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import MODEL, fit, panel

from mamiss import CV, MamissWarning


def states(seed=0):
    """Those with rising trends adopt a policy, which does nothing."""
    rng = np.random.default_rng(seed)
    s, t = np.divmod(np.arange(40 * 15), 15)
    trend = 0.2 * rng.normal(size=40)
    post = 1.0 * ((trend[s] > 0) & (t >= rng.integers(4, 11, 40)[s]))
    return pd.DataFrame({"s": s, "t": t, "post": post, "y": trend[s] * t + rng.normal(0, 0.5, 600)})


@pytest.mark.filterwarnings("ignore:Removed", "ignore:.*rests on a single group")
@pytest.mark.parametrize("trends", ["C(s):t", "C(s, Sum):center(t)"])
def test_each_groups_own_trend_is_not_judged_by_holding_the_group_out(trends):
    formula, options = f"y ~ post + {trends} | s + t", {"groups": "s", "always": "post"}
    res = fit(formula, states(), **options)
    union = fit(formula, states(), always=f"post + {trends}")
    assert abs(res.params["post"] - union.params["post"]) < union.bse["post"]
    assert "belongs to single groups" in res.summary().extra_txt
    with pytest.warns(MamissWarning, match="belongs to single groups.*always="):
        assert fit(formula, states(), "cv", **options).params["post"] > 0.5


def test_a_level_that_one_group_holds_among_many_keeps_the_folds():
    data = panel(firms=40).assign(region=lambda d: np.minimum(d["firm"], 36) // 9)
    data.loc[data["firm"] == 0, "region"] = 9
    with pytest.warns(MamissWarning, match="rests on a single group"):
        res = fit(["y ~ a + C(region)"], data, groups="firm")
    assert res.diagnostics["method"] == "CV"


def test_repeated_folds_are_less_noisy():
    """Each sample's weights, beside those from leaving out every group, which have no noise."""
    moves = []
    for seed in range(6):
        data = panel(seed, firms=150, years=3)
        exact = fit(MODEL, data, CV("firm"), groups="firm").importance
        found = (fit(MODEL, data, how, groups="firm").importance for how in ("cv", CV(repeats=1)))
        moves.append([((own - exact) ** 2).sum() for own in found])
    repeated, once = np.mean(moves, axis=0)
    assert repeated < once / 2


@pytest.mark.slow
@pytest.mark.parametrize("firms", [31, 150])
@pytest.mark.parametrize(
    ("family", "formula", "gaps", "method", "missing"),
    [
        ("gaussian", MODEL, "", "auto", "auto"),
        ("binomial", f"{MODEL} + g", "b", "auto", "available"),
        ("binomial", f"{MODEL} + g", "b", "cv", "balance"),
        ("poisson", f"{MODEL} | firm", "", "auto", "auto"),
    ],
)
def test_other_labels_for_groups(family, formula, gaps, method, missing, firms):
    data, rng = panel(0, family, gaps, firms), np.random.default_rng(0)
    names = np.array([f"firm {k}" for k in rng.permutation(firms)])
    other = data.assign(firm=names[data["firm"]], c=1000 * data["c"] + 5)
    other = other.sample(frac=1, random_state=0).reset_index(drop=True)
    res, again = (
        fit(formula, own, method, family=family, groups="firm", missing=missing)
        for own in (data, other)
    )
    assert_allclose(again.weights, res.weights, atol=1e-6)
    assert res.diagnostics["folds"] == (31 if firms == 31 else 10)


@pytest.mark.parametrize("missing", ["available", "balance"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_another_index_for_single_rows(family, missing):
    data = panel(1, family, "b", firms=40)
    other = data.sample(frac=1, random_state=0).reset_index(drop=True)
    other["g"] = other["g"].map({"p": "z", "q": "y", "r": "x"})
    res, again = (
        fit(f"{MODEL} + g", own, CV(5), family=family, missing=missing) for own in (data, other)
    )
    assert_allclose(again.weights, res.weights, atol=1e-6)
