"""Imputation of rows that come in groups, or from a survey."""

import clustered
import numpy as np
import pytest
from lab import Lab, by_cell
from support import MODEL, assert_same, imputed, panel

from mamiss import Impute, MamissError


def test_a_trait_of_the_group_is_imputed_once_or_copied():
    data = panel(firms=60)
    truth = data.groupby("firm")["b"].transform("first")
    data["b"] = truth.mask((data["firm"] < 15) | (data["year"] == 2))
    res = imputed(MODEL, data, Impute(m=3), groups="firm")
    for frame in res.imputations:
        assert (frame.groupby(data["firm"])["b"].nunique() == 1).all()
        assert frame["b"][data["firm"] >= 15].equals(truth[data["firm"] >= 15])
    assert not res.imputations[0].equals(res.imputations[1])


@pytest.mark.parametrize(("formula", "groups"), [(MODEL, "firm"), (f"{MODEL} | firm", None)])
def test_gaps_are_filled_near_their_groups_values(formula, groups):
    data = panel(firms=60)
    truth = data["b"] + 5 * np.random.default_rng(0).normal(size=60)[data["firm"]]
    gaps = data["year"] == data["firm"] % 6
    res = imputed(formula, data.assign(b=truth.mask(gaps)), Impute(m=5), groups=groups)
    errors = np.mean([frame["b"] for frame in res.imputations], axis=0) - truth
    assert errors[gaps].std() < 2  # without the groups it would be five


def test_your_function_is_told_the_structure():
    seen = []

    def fill(frame):
        seen.extend(frame.columns)
        return frame.fillna(0.0)

    options = {"groups": "firm", "sample_weights": "w"}
    imputed(f"{MODEL} | year", panel(firms=30, gaps="b"), Impute(fill, m=1), **options)
    assert {"_groups", "_sample_weights", "_effect1"} <= set(seen)


def test_a_response_that_is_constant_in_groups_is_refused():
    data = panel(firms=30, gaps="b").assign(y=lambda d: d.groupby("firm")["y"].transform("mean"))
    with pytest.raises(MamissError, match="constant within groups"):
        imputed(MODEL, data, "impute", groups="firm")


@pytest.mark.slow
def test_imputation_removes_the_bias_of_dropping_rows():
    settings = ["clusters, skewed", "panel", "survey, slopes differ by stratum"]
    draws = Lab(quick=False, n_jobs=1).simulate(clustered.imputation, 25, setting=settings)
    excess = by_cell(draws["impute", "bias"] - draws["full", "bias"])
    assert (excess.mean().abs() < 3 * excess.sem()).all()
    assert draws["impute", "coverage"].mean() > 0.87  # three errors below 0.95
    assert draws["drop", "bias"].mean() < -0.05


def test_with_effects_a_missing_response_is_left_out_and_counted():
    data, formula = panel(firms=30, gaps="y"), f"{MODEL} | firm + year"
    res = imputed(formula, data, Impute(m=2), "aic", groups="firm")
    assert res.diagnostics["rows_left_out"] == {"response missing": data["y"].isna().sum()}
    assert_same(res, imputed(formula, data, "drop", "aic", groups="firm"))
    assert res.imputations[0].index.equals(data.dropna().index)
    helped = imputed(formula, data, Impute(m=2, auxiliary=["t"]), groups="firm")
    assert helped.nobs == len(data)
    assert "slopes that differ between groups" in " ".join(helped.summary().as_text().split())
