"""The defaults where gaps or groups have a known cause: dropout, lags, censoring, own trends."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import MODEL, assert_same, censored, fit, imputed, panel, simulate

from mamiss import CV, Impute, MamissError, MamissWarning

EDGE = "at the end of a series"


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


def series(rows=160, seed=0):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "z": np.cumsum(noise) / 4, "level": 50 + np.cumsum(x + 0.5)})


@pytest.mark.parametrize(
    ("response", "term", "lost"),
    [
        ("level.shift(-4)", "x", 4),
        ("np.log(level).diff(4).shift(-4)", "x", 4),
        ("level", "x.shift(1)", 1),
        ("level.pct_change()", "x.shift(3)", 3),
        ("level.shift(-2)", "x.rolling(6).mean()", 7),
    ],
)
def test_rows_lost_at_an_edge_are_left_out_and_counted(response, term, lost):
    data = series()
    made = data.assign(y=eval(response, {"np": np}, data), w=eval(term, {}, data))
    res = fit(f"{response} ~ {term} + z", data)
    assert res.diagnostics["rows_left_out"] == {EDGE: lost}
    assert_allclose(res.params, fit("y ~ w + z", made.dropna()).params)
    assert res.propensity is None and "predicts which" not in res.summary().as_text()
    assert res.fittedvalues.notna().all()  # the last rows are the forecast


def test_each_series_of_a_panel_has_its_own_edge_and_real_gaps_stay():
    data, term = panel(firms=40), "a.groupby(firm).shift()"
    data.loc[[20, 50], "a"] = np.nan
    res = fit(f"y ~ {term} + b + C(year)", data)
    assert res.diagnostics["missing"] == "balance"
    assert res.diagnostics["rows_left_out"] == {EDGE: 40}
    assert len(res.params) == 7  # the first year is gone, so the second is the reference
    assert fit(f"y ~ {term} + b", data, missing="available").nobs == len(data)


def test_gaps_that_only_happen_to_be_at_an_edge_are_kept():
    data = panel(gaps="b", firms=60)
    assert fit(MODEL, data.sort_values("b")).nobs == len(data)
    data = panel(firms=60).assign(b=lambda d: d["b"].mask(d.index < 9))
    assert fit(MODEL, data).nobs == len(data)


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


def visits(people=40, waves=6):
    data = simulate(people * waves)
    return data.assign(id=data.index // waves, wave=data.index % waves)


def test_the_last_rows_of_a_sorted_file_are_no_edge():
    data = simulate(300).sort_values("g", ignore_index=True)
    data["b"] = (data["b"] + 3 * pd.factorize(data["g"])[0]).mask(data.index >= 280)
    ordered, shuffled = (fit(MODEL, own) for own in (data, data.sample(frac=1, random_state=0)))
    assert ordered.nobs == 300
    assert_allclose(ordered.params, shuffled.params)


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
@pytest.mark.parametrize("formula", ["lead ~ x + z", "z ~ lag + level"])
def test_the_source_of_a_stored_shift_is_not_read(formula):
    data = series().assign(lead=lambda d: d["level"].shift(-4), lag=lambda d: d["x"].shift(2))
    res = fit(formula, data)
    assert_same(res, fit(formula, data[re.findall(r"\w+", formula)]))
    assert EDGE not in res.diagnostics["rows_left_out"]


def test_a_visit_that_is_blank_after_dropout_is_pointed_out():
    data = visits()
    data.loc[(data["id"] % 3 == 0) & (data["wave"] > 2), ["y", "wave"]] = np.nan
    with pytest.raises(MamissError, match="'wave' never repeats within 'id'.*planned values"):
        fit(["y ~ a + wave"], data, groups="id")
    with pytest.warns(MamissWarning, match="'wave' never repeats within 'id'"):
        imputed(["y ~ a + wave"], data, Impute(m=2), groups="id")


def test_empty_cells_of_a_small_table_get_no_sandwich():
    data = pd.DataFrame({"r": np.repeat(list("pqrs"), 4), "c": np.tile(list("tuvw"), 4)})
    data["n"] = np.r_[np.nan, np.random.default_rng(0).poisson(20, 15)]
    res = fit(["n ~ r + c"], data, family="poisson")
    expected = smf.glm("n ~ r + c", data, family=sm.families.Poisson()).fit()
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-5)
