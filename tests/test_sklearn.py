"""The estimators for scikit-learn."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import fit, graded, simulate

from mamiss import Impute, MamissWarning
from mamiss.sklearn import ModelAverageClassifier, ModelAverageRegressor

COLUMNS, FORMULA = ["a", "b", "g"], "y ~ a + b + g"


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ModelAverageRegressor, ModelAverageClassifier])
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_scikit_learn_s_own_checks_pass(kind):
    found = check_estimator(kind(), on_fail=None, on_skip=None)
    assert [
        (own["check_name"], own["exception"]) for own in found if own["status"] == "failed"
    ] == []
    assert len(found) > 40


def test_every_container_gives_the_formula_s_fit():
    data = simulate(gaps="bg").set_axis(np.arange(150)[::-1])
    X, expected = data[COLUMNS], fit(FORMULA, data, candidates="flexible").predict()
    polars = pl.DataFrame(X.astype(object).where(X.notna(), None).to_dict("list"))
    named = X.set_axis(["y", "b + c", "g (h)"], axis=1)
    for given in (
        X,
        X.astype({"g": "category"}),
        X.to_numpy(),
        X.to_numpy().tolist(),
        polars,
        named,
    ):
        assert_allclose(ModelAverageRegressor().fit(given, data["y"]).predict(given), expected)
    assert X.equals(data[COLUMNS])


def test_the_classifier_keeps_its_labels_and_exposes_the_results():
    data = simulate(family="binomial", gaps="b")
    labels = data["y"].map({0: "well", 1: "ill"})
    model = ModelAverageClassifier(candidates="auto").fit(
        data[COLUMNS], labels, sample_weights=data["v"]
    )
    expected = fit(FORMULA, data, family="binomial", sample_weights="v")
    assert model.classes_.tolist() == ["ill", "well"]
    assert_allclose(model.predict_proba(data[COLUMNS])[:, 0], expected.predict(), rtol=1e-6)
    assert_allclose(model.results_.params, -expected.params, atol=1e-6)
    assert (model.predict(data[COLUMNS]) == np.where(expected.predict() > 0.5, "ill", "well")).all()


@pytest.mark.parametrize("candidates", ["auto", "flexible"])
def test_several_classes_make_a_multinomial_model(candidates):
    data = graded(gaps="b").astype({"y": str})
    model = ModelAverageClassifier(candidates=candidates).fit(data[COLUMNS], data["y"])
    expected = fit(FORMULA, data, family="multinomial", candidates=candidates).predict()
    assert model.classes_.tolist() == expected.columns.tolist() == ["high", "low", "medium"]
    assert_allclose(model.predict_proba(data[COLUMNS]), expected)
    assert (model.predict(data[COLUMNS]) == expected.idxmax(axis=1)).all()


def test_pipelines_and_searches():
    data, folds = simulate(gaps="b"), KFold(3)
    X, y = data[COLUMNS], data["y"]
    scaled = make_column_transformer((StandardScaler(), ["a", "b"]), remainder="passthrough")
    plain = cross_val_score(ModelAverageRegressor(), X, y, cv=folds)
    assert_allclose(
        cross_val_score(make_pipeline(scaled, ModelAverageRegressor()), X, y, cv=folds), plain
    )
    grid = {"terms": [".", "b"], "candidates": ["auto"]}
    search = GridSearchCV(ModelAverageRegressor(), grid, cv=folds, error_score="raise").fit(X, y)
    assert search.best_params_["terms"] == "." and "a" in search.best_estimator_.results_.params
    ours = search.best_estimator_.results_.validate(np.arange(150) // 50).predictions
    assert_allclose(cross_val_predict(search.best_estimator_, X, y, cv=folds), ours)


@pytest.mark.parametrize("candidates", ["auto", "flexible"])
def test_what_a_fold_lacks_does_not_stop_it(candidates):
    data = simulate()
    X = data[COLUMNS].assign(late=pd.Series([1.0, 2.0], [148, 149]))
    X.loc[149, "g"] = "new"
    with pytest.warns(MamissWarning, match="No value is observed in 'late'"):
        model = ModelAverageRegressor(candidates=candidates).fit(X[:100], data["y"][:100])
    with pytest.warns(MamissWarning, match="has not seen: 'new'"):
        assert_allclose(model.predict(X[149:]), model.predict(X[149:].assign(g=None)))


def test_no_random_state_means_numpy_s_global_one(monkeypatch):
    data = simulate(60, gaps="b")

    def slope(global_seed, random_state=None):
        monkeypatch.setattr(np.random.mtrand, "_rand", np.random.RandomState(global_seed))
        model = ModelAverageRegressor(
            candidates="all", missing=Impute("em", m=2), random_state=random_state
        )
        return model.fit(data[["a", "b"]], data["y"]).results_.params["a"]

    assert slope(1) == slope(1) != slope(2)
    assert slope(1) == slope(2, np.random.RandomState(1))
    assert slope(1, 7) == slope(2, 7)


def test_a_dummy_that_only_the_test_rows_switch_on_is_a_gap():
    data = simulate()
    X = data[["a", "b"]].assign(rare=1.0 * (data.index == 149))
    with pytest.warns(MamissWarning, match="Removed 'rare'"):
        model = ModelAverageRegressor(candidates="auto").fit(X[:100], data["y"][:100])
    with pytest.warns(MamissWarning, match="'rare' count as gaps"):
        assert_allclose(model.predict(X[148:]), fit("y ~ a + b", data[:100]).predict(X[148:]))
