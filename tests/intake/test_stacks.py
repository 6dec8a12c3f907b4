"""Imputations that arrive in one frame, or in frames that do not match."""

import numpy as np
import pandas as pd
import pytest
from support import MODEL, assert_same, fit, simulate

from mamiss import MamissError, MamissWarning

ORIGINAL = simulate(gaps=["b"])[["y", "a", "b", "c", "v"]]
FRAMES = [
    ORIGINAL.fillna({"b": pd.Series(np.random.default_rng(i).normal(size=150))}) for i in range(5)
]


def stack(marker, label=None, original=False):
    frames = [ORIGINAL] * original + FRAMES
    numbered = [f.assign(**{marker: i}) for i, f in enumerate(frames, 1 - original)]
    long = pd.concat(numbered)
    return (long.assign(**{label: long.index + 1}) if label else long).reset_index(drop=True)


def mlong():
    long = stack("_mi_m", "_mi_id", original=True)
    return long[
        (long["_mi_m"] == 0) | long["_mi_id"].isin(np.flatnonzero(ORIGINAL["b"].isna()) + 1)
    ]


EXPORTS = {
    "mice": lambda: stack(".imp", ".id"),
    "mice with the original": lambda: stack(".imp", ".id", original=True),
    "mice, shuffled": lambda: stack(".imp", ".id").sample(frac=1, random_state=0),
    "Stata flong": lambda: stack("_mi_m", "_mi_id", original=True),
    "Stata mlong": mlong,
    "SPSS": lambda: stack("Imputation_", original=True),
    "SPSS with labels": lambda: stack("Imputation_", original=True).assign(
        Imputation_=lambda d: (
            d["Imputation_"].astype(object).replace(0, "Original data").astype("category")
        )
    ),
    "SAS": lambda: stack("_Imputation_"),
    "Amelia": lambda: stack("imp"),
    "numbered from zero": lambda: pd.concat(FRAMES, keys=range(5), names=["imputation", None]),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_a_stack_is_pooled_as_its_frames(export):
    data = EXPORTS[export]()
    expected = fit("y ~ .", FRAMES, var_weights="v")
    for weights in ("v", data["v"].to_numpy()):
        res = fit("y ~ . - v", data, var_weights=weights)
        assert_same(res, expected)
        assert res.diagnostics["missing"] == "impute (yours, m=5)"


def test_subsets_of_a_stack():
    data = stack(".imp", original=True)
    assert_same(
        fit(MODEL, data, subset=data["a"] > 0), fit(MODEL, FRAMES, subset=ORIGINAL["a"] > 0)
    )
    assert_same(fit(MODEL, data, subset=data[".imp"] == 0), fit(MODEL, ORIGINAL))
    assert_same(fit(MODEL, data, subset=data[".imp"] > 2), fit(MODEL, FRAMES[2:]))


def test_an_ordinary_variable_named_like_a_marker():
    data = simulate().assign(imp=np.arange(150) % 2)
    assert fit("y ~ a + imp", data).nobs == 150


def test_an_unmarked_stack_is_pointed_out_and_a_panel_is_not():
    data = pd.concat(FRAMES)
    with pytest.warns(MamissWarning, match="5 imputations of 150 rows") as caught:
        fit(MODEL, data)
    remedy = str(caught[0].message).split("list: ")[1].rstrip(".")
    assert_same(fit(MODEL, eval(remedy, {"data": data})), fit(MODEL, FRAMES))
    assert fit(MODEL, data.assign(y=np.random.default_rng(0).normal(size=750))).nobs == 750


def test_frames_that_do_not_match_are_refused():
    shuffled = [FRAMES[0], FRAMES[1].sort_values("y", ignore_index=True)]
    with pytest.raises(MamissError, match="frame 2 has its rows in another order.*Sort"):
        fit(MODEL, shuffled)
    with pytest.raises(MamissError, match="subset picks different rows"):
        fit(MODEL, [f.assign(keep=f["b"] > 0) for f in FRAMES], subset="keep")
    with pytest.raises(MamissError, match="do not hold the same rows"):
        fit(MODEL, stack(".imp")[:-1])
