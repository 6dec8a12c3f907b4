"""Planning only plans, plans once, and its tables are those of the manual."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import MODEL, fit, panel, simulate

from mamiss import Impute, MamissWarning, ModelAverage
from mamiss.missing import summary
from mamiss.missing.balancing import strategy as balancing
from mamiss.missing.imputation.compatible.state import State
from mamiss.missing.imputation.strategy import Imputing
from mamiss.models.registry import MODELS
from mamiss.planning.auto.candidates import CANDIDATES
from mamiss.planning.auto.gaps import BALANCING, STRATEGIES
from mamiss.planning.auto.method import IMPLIED_METHODS, METHODS
from mamiss.planning.request import FitOptions
from mamiss.planning.resolve import make_setup

MANUAL = Path(__file__).parents[2] / "docs" / "automatic.md"
CLASSICAL = {"cov_type": "nonrobust"}  # which rules out balancing


def test_the_manual_has_every_row_with_its_reason():
    tables = (STRATEGIES, BALANCING, CANDIDATES, IMPLIED_METHODS, METHODS)
    rows = [numbered for table in tables for numbered in enumerate(table, 1)]
    printed = re.findall(r"^\| (\d+) \| .* \|(.*)\|$", MANUAL.read_text("utf-8"), re.MULTILINE)
    for (number, row), (printed_number, reason) in zip(rows, printed, strict=True):
        fixed_parts = re.split(r"\{.*?\}", row.reason)
        assert int(printed_number) == number
        assert re.fullmatch(".+".join(map(re.escape, fixed_parts)), reason.strip())


def _unwanted(*arguments, **keywords):
    raise AssertionError("Planning did the work of a later stage.")


@pytest.mark.parametrize(
    ("options", "method", "strategy"),
    [
        ({}, "arm", "impute"),
        ({"missing": Impute("em")}, "auto", "impute"),
        ({"missing": "impute", "candidates": "stepwise"}, [0.5, 0.5], "impute"),
        ({"missing": "balance"}, "auto", "balance"),
        ({"missing": "available", "candidates": "regularized"}, "auto", "available"),
    ],
)
def test_planning_runs_no_imputer_and_fits_no_candidate(options, method, strategy, monkeypatch):
    model = ModelAverage.from_formula(MODEL, simulate(gaps="b"), **options)
    for kind in MODELS:
        monkeypatch.setattr(kind, "fit", _unwanted)
    monkeypatch.setattr(State, "__init__", _unwanted)
    monkeypatch.setattr(Imputing, "sample", _unwanted)
    monkeypatch.setattr(balancing, "balance_rows", _unwanted)
    monkeypatch.setattr(summary, "balance_rows", _unwanted)
    request = FitOptions(method, False, None, None, "auto", None, None, None)
    setup = make_setup(model._dataset, model._choices, request)
    assert setup.plan.strategy.label.startswith(strategy)


def test_the_weights_that_judged_balancing_serve_the_fit(monkeypatch):
    monkeypatch.setattr(balancing, "balance_rows", _unwanted)
    assert fit(MODEL, simulate(400, gaps="b")).diagnostics["missing"] == "balance"


def assert_cannot_be_imputed(res, strategy):
    assert res.diagnostics["missing"] == strategy
    assert "and the data cannot be imputed" in " ".join(res.summary().extra_txt.split())


@pytest.mark.parametrize(("name", "strategy"), [("b", "available"), ("y", "drop")])
def test_a_response_that_is_constant_in_groups_is_not_imputed(name, strategy, monkeypatch):
    monkeypatch.setattr(State, "__init__", _unwanted)
    data = panel(firms=30)
    data["y"] = data.groupby("firm")["y"].transform("mean")
    data.loc[data.index[::7], name] = np.nan
    assert_cannot_be_imputed(fit(MODEL, data, groups="firm", fit_options=CLASSICAL), strategy)


def test_a_term_that_rejects_every_start_is_not_imputed():
    data = simulate()
    data["top"] = data["a"] + np.exp(data["b"])
    data.loc[:4, "top"] = np.nan
    formula = "y ~ c + np.log(top - a)"
    assert fit(formula, data, fit_options=CLASSICAL).diagnostics["missing"].startswith("impute")
    data.loc[0, "a"] = data["top"].max() + 1
    assert_cannot_be_imputed(fit(formula, data, fit_options=CLASSICAL), "available")


def with_a_rare_level(lacking):
    """Two rows have a level of their own, and lack this column."""
    data = simulate(200).assign(firm=lambda d: d.index // 10)
    data["kind"] = np.array(["p", "r", "s"])[data.index % 3]
    data["y"] += data["a"] * np.sin(data["firm"]) + np.cos(data["firm"])
    data["d"] = data["c"] + np.sin(data.index)
    data.loc[:1, "kind"] = "q"
    data.loc[:1, lacking] = np.nan
    return data


@pytest.mark.parametrize("rest", ["[d ~ c]", "a + (1 + a | firm)"])
def test_the_model_is_coded_without_a_level_that_only_dropped_rows_have(rest):
    data, formula = with_a_rare_level("b"), f"y ~ kind + b + {rest}"
    assert_allclose(fit(formula, data, missing="drop").params, fit(formula, data[2:]).params)


def test_the_imputer_keeps_a_level_that_only_rows_without_a_response_have():
    data = with_a_rare_level("y")
    data.loc[[50, 70, 120], "b"] = np.nan
    formula, options = ["y ~ kind + a + b | firm"], {"missing": Impute(m=2)}
    with pytest.warns(MamissWarning, match=r"'kind\[T.q\]'"):
        res = fit(formula, data, fit_options={"rng": 0}, **options)
    without = fit(formula, data[2:], fit_options={"rng": 0}, **options)
    assert np.isnan(res.params["kind[T.q]"])
    assert (abs(res.params.drop("kind[T.q]") - without.params) < without.bse / 3).all()
