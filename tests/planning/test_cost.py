"""What "auto" does when fits are dear, and that it changes little."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import fit

from mamiss import Impute
from mamiss.arrays import largest_within_budget
from mamiss.fitting.glm.approach import SinglePrecisionNewton
from mamiss.inference.prediction import reduced
from mamiss.planning.auto import candidates

NAMES = [f"x{j}" for j in range(8)]
RIGHT = " + ".join(NAMES)


def scattered(rows=500, share=0.05, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 8)) + 0.6 * rng.normal(size=(rows, 1))
    eta, (g, s) = X @ [0.6, 0.4, 0.3, 0.2, 0.1, 0, 0, 0], np.divmod(np.arange(rows), 5)
    data = pd.DataFrame(np.where(rng.random(X.shape) < share, np.nan, X), columns=NAMES)
    return data.assign(
        g=g,
        s=s,
        y=eta + rng.normal(size=rows)[g] + rng.normal(size=rows),
        hit=1 * (rng.random(rows) < expit(eta)),
        time=rng.exponential(np.exp(-eta)),
        event=rng.random(rows) < 0.7,
        count=rng.poisson(np.exp(1 + eta / 3)),
        level=np.digitize(eta + rng.logistic(size=rows), [-1, 1]),
    )


def _unwanted(*given):
    raise AssertionError("The moves were fitted.")


def changes_little(one, other):
    assert (abs(one.params - other.params) < other.bse / 3).all()


@pytest.mark.slow
def test_sets_of_rows_and_folds_count_towards_the_cost():
    panel, options = f"y ~ {RIGHT} | g + s", {"groups": "g", "missing": "available"}
    assert fit(panel, scattered(share=0), **options).diagnostics["candidates"] == "all subsets"
    res = fit(panel, scattered(), **options)
    assert res.diagnostics["candidates"] == "stepwise"
    assert "256 sets of rows, in each of 10 folds" in " ".join(str(res.summary()).split())
    changes_little(res, fit(panel, scattered(), candidates="all", **options))


@pytest.mark.slow
def test_imputations_and_the_kind_of_model_count_too():
    def chosen(formula, m):
        res = fit(formula, scattered(1500), missing=Impute(m=m), fit_options={"rng": 0})
        return res.diagnostics["candidates"]

    cox = f"Surv(time, event) ~ {RIGHT}"
    assert chosen(f"y ~ {RIGHT}", 12) == chosen(cox, 1) == "all subsets"
    assert chosen(cox, 12) == "stepwise"


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("hit ~ {}", "binomial"),
        ("hit ~ {} + (1 | g)", "binomial"),
        ("Surv(time, event) ~ {}", "gaussian"),
        ("level ~ {}", "ordinal"),
        ("level ~ {}", "multinomial"),
        ("count ~ {} | s", "poisson"),
    ],
)
def test_a_search_by_wald_tests_is_close_to_one_by_refits(formula, family, monkeypatch):
    data, options = scattered(800, 0), {"family": family, "fit_options": {"se": "calibrated"}}
    exact = fit(formula.format(RIGHT), data, candidates="stepwise", **options)
    monkeypatch.setattr(candidates, "BUDGET", 0)
    monkeypatch.setattr(import_module("mamiss.candidates.stepwise"), "_Refitted", _unwanted)
    rough = fit(formula.format(RIGHT), data, **options)
    assert "Wald tests" in " ".join(str(rough.summary()).split())
    changes_little(rough, exact)


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_wald_tests_do_not_judge_a_term_that_separates(monkeypatch):
    data = scattered(400, 0).assign(x7=lambda d: d["hit"] * (d["s"] < 2))
    exact = fit(f"hit ~ {RIGHT}", data, family="binomial", candidates="stepwise")
    monkeypatch.setattr(candidates, "BUDGET", 0)
    rough = fit(f"hit ~ {RIGHT}", data, family="binomial")
    assert list(rough.weights.index) == list(exact.weights.index)


def test_a_prediction_never_searches_more_widely_than_its_fit():
    data = scattered(9000, 0)
    res = fit(f"hit ~ {RIGHT}", data, family="binomial")
    assert res.diagnostics["candidates"] == "stepwise"
    # Without x0, the subsets would be few enough to list.
    rest = "hit ~ " + " + ".join(NAMES[1:])
    assert fit(rest, data, family="binomial").diagnostics["candidates"] == "all subsets"
    same = fit([rest], data, family="binomial").predict(data[:50])
    found = res._predictor.averages.inference_for(
        res._setup.plan.space.allowed & (np.arange(9) != 1), "revised"
    )
    assert len(found.estimates[0].terms) <= len(res.weights) + 2
    assert_allclose(res.predict(data[:50].assign(x0=np.nan)), same, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [4e8, 1e7])
def test_shortlists_and_single_candidates_predict_nearly_as_well(budget, monkeypatch):
    data, new = scattered(1000, 0.06), scattered(4000, 0.06, seed=1)
    options = {"groups": "g", "missing": "available"}
    whole = fit(f"y ~ {RIGHT}", data, candidates="all", **options).predict(new)
    monkeypatch.setattr(reduced, "BUDGET", budget)
    res = fit(f"y ~ {RIGHT}", data, **options)
    found = res.predict(new)
    assert not np.allclose(found, whole)
    assert res._predictor.averages._reduced._fits_one_candidate == (budget < 1e8)
    assert ((found - new["y"]) ** 2).mean() < 1.01 * ((whole - new["y"]) ** 2).mean()
    assert_allclose(res.get_prediction(new[:40]).predicted_mean, found[:40])


def test_patterns_that_are_equally_common_stay_or_go_together():
    sizes, costs = np.array([3, 9, 3, 1, 5]), np.ones(5)
    kept = [largest_within_budget(sizes, costs, budget).sum() for budget in range(6)]
    assert kept == [0, 1, 2, 2, 4, 5]


@pytest.mark.parametrize(("formula", "family"), [("hit", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize("share", [0, 0.03])
def test_starts_in_single_precision_leave_no_trace(formula, family, share, monkeypatch):
    data = scattered(300, share).assign(w=lambda d: 1 + d["s"], x1=lambda d: np.exp(2 * d["x1"]))
    options = {"family": family, "var_weights": "w", "offset": data["s"] / 9, "candidates": "all"}
    quick = fit(f"{formula} ~ {RIGHT}", data, **options)
    monkeypatch.setattr(SinglePrecisionNewton, "of", lambda *given: None)
    plain = fit(f"{formula} ~ {RIGHT}", data, **options)
    assert_allclose(quick.candidate_params, plain.candidate_params, rtol=1e-9, atol=1e-11)
    assert_allclose(quick.bse, plain.bse, rtol=1e-6)
