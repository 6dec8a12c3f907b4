"""Cross-validated weights, against refits by statsmodels."""

import sys

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import MODEL, assert_optimal, assert_same, fit, imputed, matrix, panel, terms_of

from mamiss import CV, IPW, Impute, MamissError
from mamiss.weighting.partitions import partitions

cv = sys.modules["mamiss.weighting.criteria.cv"]


def literal(res, data, weights):
    """Each candidate is refitted on its own rows, and the complete ones are scored."""
    family, scored = res.model.family, data.dropna()
    etas = np.zeros((len(res.weights), len(scored)))
    for eta, label in zip(etas, res.weights.index, strict=True):
        names = terms_of(label)
        own = data.dropna(subset=names) if res.propensity is None else scored
        for fold in set(scored["fold"]):
            rest, held = own[own["fold"] != fold], (scored["fold"] == fold).to_numpy()
            model = sm.GLM(rest["y"], matrix(rest, names), family, var_weights=weights[rest.index])
            eta[held] = matrix(scored[held], names) @ model.fit(tol=1e-13, method="newton").params
    y, prior = scored["y"].to_numpy(), weights[scored.index].to_numpy()
    return lambda w: family.deviance(y, family.link.inverse(w @ etas), prior)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("missing", ["available", IPW("a")], ids=["available", "ipw"])
def test_the_weights_minimise_the_literal_criterion(family, missing):
    data = panel(0, family, gaps="bc").assign(fold=lambda d: d["firm"] % 4)
    res = fit(MODEL, data, CV("fold"), family=family, missing=missing, var_weights="v")
    weights = data["v"] / (1 if res.propensity is None else res.propensity.probabilities)
    assert_optimal(res, literal(res, data, weights))


def test_effects_within_groups_are_estimated_on_the_held_out_rows():
    data = panel(firms=30).assign(fold=lambda d: d["firm"] % 5)
    res = fit(f"{MODEL} | firm", data, CV("fold"), groups="firm")
    names = ["y", "a", "b", "c"]
    within = data[names] - data.groupby("firm")[names].transform("mean")
    assert_optimal(res, literal(res, within.assign(fold=data["fold"]), data["v"] ** 0))


def test_one_fold_for_each_row_is_the_jackknife():
    data = panel(1, gaps="c")
    assert_same(fit(MODEL, data, CV(len(data))), fit(MODEL, data, "jackknife"), 1e-6)


def test_folds_need_no_seed_and_ignore_the_order_of_rows():
    data = panel(2, firms=40)
    for groups in (None, "firm"):
        res = fit(MODEL, data, "cv", groups=groups)
        other = fit(MODEL, data[::-1], "cv", groups=groups, fit_options={"rng": 5})
        assert_same(res, other)
        assert np.isnan(res.diagnostics["seed"])


def test_every_imputation_has_the_folds_that_you_give():
    data = panel(3, gaps="b")
    method = CV(data["firm"].to_numpy() % 5)
    res = imputed(MODEL, data, Impute(m=3), method)
    each = [fit(MODEL, frame, method).weights for frame in res.imputations]
    assert_allclose(res.weights, np.mean(each, axis=0), atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_repeats_minimise_the_mean_of_the_literal_criteria(family, monkeypatch):
    data, dealt = panel(0, family, gaps="b"), []

    def recorded(*arguments):
        dealt.extend(partitions(*arguments))
        return dealt

    monkeypatch.setattr(cv, "partitions", recorded)
    res = fit(MODEL, data, CV(3, repeats=2), family=family, missing="available")
    assert len(dealt) == 2 and (dealt[0] != dealt[1]).any()
    assert all(np.ptp(np.bincount(own[own >= 0])) <= 1 for own in dealt)
    each = [literal(res, data.assign(fold=own), data["v"] ** 0) for own in dealt]
    assert_optimal(res, lambda w: np.mean([criterion(w) for criterion in each]))
    assert "3, dealt 2 times" in res.summary().as_text()


def test_groups_stay_whole():
    data = panel(firms=30)
    assert_same(
        fit(MODEL, data, CV(50), groups="firm"), fit(MODEL, data, CV("firm"), groups="firm")
    )
    with pytest.raises(MamissError, match="splits some groups"):
        fit(MODEL, data, CV("year"), groups="firm")


@pytest.mark.parametrize("folds", [1, 2.5, None, True])
def test_a_number_of_folds_is_an_integer_of_at_least_two(folds):
    with pytest.raises(MamissError, match="folds"):
        CV(folds)
