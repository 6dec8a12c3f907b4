"""Both sides of each threshold in the manual's table.

Either the summary says which side a fit is on, or the two sides give nearly the same answer.
"""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import skew
from support import MODEL, censored, fit, imputed, simulate

from mamiss import Flexible, Impute
from mamiss.missing.imputation.compatible import discrete

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")]
QUICK = {"missing": Impute(m=2), "fit_options": {"rng": 0}}


def lacking(data, name, rows):
    chosen = np.random.default_rng(0).permutation(len(data))[:rows]
    return data.assign(**{name: data[name].mask(np.isin(np.arange(len(data)), chosen))})


def columns(rows, count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, count))).add_prefix("x")
    return data.assign(y=data["x0"] + rng.normal(size=rows))


def blocks(groups, size):
    data = simulate(groups * size)
    return data.assign(firm=data.index // size)


def twins(rows):
    """Each complete row stands for one other."""
    return pd.concat([simulate(rows), simulate(rows).assign(b=np.nan)], ignore_index=True)


def steep(slope):
    data = simulate(2000)
    lost = np.random.default_rng(1).random(2000) < expit(slope * data["a"] - 2).clip(0, 0.95)
    return data.assign(b=data["b"].mask(lost))


def rare_kind(complete):
    data = simulate(300)
    return data.assign(rare=1 * (data.index < 4), b=data["b"].mask(data.index < 4 - complete))


def first_rows_lack(rows, elsewhere=0):
    """The first rows are a level that never has b, and so many of the others lack it too."""
    data = simulate(300).assign(kind=lambda d: np.where(d.index < rows, "first", d["g"]))
    return data.assign(b=data["b"].mask((data.index < rows) | (data.index >= 300 - elsewhere)))


def firms_lack(firms, trait):
    """Five firms never have b, and so many others have it."""
    data = blocks(firms + 5, 6)
    b = data.groupby("firm")["b"].transform("first") if trait else data["b"]
    return data.assign(b=b.mask(data["firm"] < 5))


def dummy_lacks(rows):
    data = simulate(400).assign(dummy=lambda d: 1 * (d.index < rows))
    return data.assign(b=data["b"].mask(data["dummy"] == 1))


def highest_lack(rows):
    data = simulate(300)
    rank = data["a"].rank(ascending=False)
    return data.assign(b=data["b"].mask((rank <= rows) | (rank % 2 == 1)))


def leavers(shift):
    """Every other firm lacks its last response, and lies so much higher."""
    data = blocks(60, 4)
    y = data["y"] + shift * (data["firm"] % 2)
    return data.assign(y=y.mask(data.index % 8 == 7))


def cells(count):
    a = np.linspace(-1, 1, count)
    return {"a": a, "y": np.rint(np.exp(3 + a) + 4 * (-1) ** np.arange(count))}


def values(count):
    """b takes this many values where it is observed."""
    return lacking(simulate(400).assign(b=lambda d: pd.qcut(d["b"], count, labels=False)), "b", 60)


def heaped(count):
    data = simulate(400)
    return data.assign(b=data["b"].mask(data.index < count, 0.123).mask(data.index >= 300))


def two_humps(rows):
    data = simulate(rows + 30)
    return lacking(data.assign(b=0.2 * data["b"] + 9 * (data.index % 5 == 0)), "b", 30)


def outliers(size):
    data = lacking(simulate(300), "b", 60)
    return data.assign(y=data["y"] + size * (data.index % 50 == 0))


def peaking_at(largest):
    data = lacking(simulate(), "v", 30)
    return data.assign(v=data["v"] * largest / data["v"].max())


def trait(varies):
    data = blocks(40, 4)
    own = data.groupby("firm")["b"].transform("first") + varies * (data.index % 4 == 0)
    return data.assign(b=own.mask(data["firm"] % 5 == 4))


def sampled(noise):
    data = lacking(simulate(300, family="binomial"), "b", 60)
    return data.assign(w=(5 - 4 * data["y"]) * data["v"] ** noise)


def counts(times):
    return simulate(400, family="poisson").assign(y=lambda d: d["y"] * times)


# What the summary says on one side alone, and a fit from each side, that one first.
STATED = {
    "complete cases a column": (
        "Missing: impute",
        lambda side: fit(MODEL, twins([59, 61][side])),
    ),
    "effective complete rows": (
        "are unlike the others",
        lambda side: fit(MODEL, steep([3.0, 1.5][side])),
    ),
    "never complete": (
        "of a kind that is never complete",
        lambda side: fit(f"{MODEL} + rare", rare_kind(complete=2 * side)),
    ),
    "rows of a block": (
        "which never have 'b'",
        lambda side: fit(f"{MODEL} + kind", first_rows_lack([5, 4][side])),
    ),
    "a block beyond chance": (
        "which never have 'b'",
        lambda side: fit(f"{MODEL} + kind", first_rows_lack(6, [60, 150][side])),
    ),
    "an abrupt end": (
        "where 'a' is above",
        lambda side: fit(MODEL, highest_lack([21, 13][side])),
    ),
    "groups that have a variable": (
        "which never have 'b'",
        lambda side: fit(MODEL, firms_lack([29, 30][side], False), groups="firm", **QUICK),
    ),
    "groups that have a trait": (
        "which never have 'b'",
        lambda side: fit(MODEL, firms_lack([14, 15][side], True), groups="firm", **QUICK),
    ),
    "a small block": (
        "'b' is left out of every candidate",
        lambda side: fit(f"{MODEL} + dummy", dummy_lacks([20, 19][side])),
    ),
    "dropout beside effects": (
        "Missing: impute",
        lambda side: fit(f"{MODEL} | firm", leavers([1.0, 0.0][side]), groups="firm"),
    ),
    "few gaps beside effects": (
        "Missing: balance",
        lambda side: fit(f"{MODEL} | firm", lacking(blocks(50, 4), "b", [10, 11][side])),
    ),
    "few gaps in a mixed model": (
        "Missing: available",
        lambda side: fit(f"{MODEL} + (1 | firm)", lacking(blocks(50, 4), "b", [10, 11][side])),
    ),
    "two complete rows a column": (
        "Missing: impute",
        lambda side: fit(
            "y ~ .", lacking(columns(20, 5), "x1", [9, 8][side]), candidates="patterns"
        ),
    ),
    "sandwich of a table": (
        "Covariance: HC3",
        lambda side: fit("y ~ a", cells([17, 16][side]), family="poisson"),
    ),
    "sandwich of a mixed model": (
        "Covariance: cluster",
        lambda side: fit(f"{MODEL} + (1 | firm)", blocks([30, 29][side], 4)),
    ),
    "dropout": (
        "Missing: impute",
        lambda side: fit(MODEL, lacking(blocks(37, 4), "y", [4, 3][side]), groups="firm"),
    ),
    "penalised propensity": (
        "scad logit",
        lambda side: fit(MODEL, lacking(simulate(), "y", [19, 20][side]), "hrcp"),
    ),
    "wide": (
        "Candidates: screened",
        lambda side: fit("y ~ .", columns([39, 40][side], 29), "jackknife"),
    ),
    "wide, by default": (
        "Candidates: regularized",
        lambda side: fit("y ~ .", columns([14, 15][side], 10)),
    ),
    "too wide to regularize": (
        "Candidates: screened",
        lambda side: fit("y ~ .", columns(30, [1000, 999][side])),
    ),
    "too wide to sample": (
        "Candidates: screened",
        lambda side: fit("y ~ .", columns([26, 27][side], 25), "bic"),
    ),
    "subsets": ("Candidates: stepwise", lambda side: fit("y ~ .", columns(199, [13, 12][side]))),
    "sampled": (
        "Candidates: sampled",
        lambda side: fit("y ~ .", columns(99, [13, 12][side]), "aic"),
    ),
    "limit on size": (
        "Subsets were limited",
        lambda side: fit("y ~ .", columns([30, 31][side], 24), "aic"),
    ),
    "table": (
        "Candidates: all subsets",
        lambda side: fit(
            "y ~ x + z",
            {"y": [2, 2, 3 - side, 1], "x": [0, 1, 0, 0], "z": list("ppqr")},
            family="poisson",
        ),
    ),
    "terms of single groups": (
        "belongs to single groups",
        lambda side: fit(
            "y ~ a + treated",
            blocks(40, 4).assign(treated=lambda d: 1 * (d["firm"] <= side)),
            groups="firm",
        ),
    ),
    "leaving out each group": (
        r"Folds: +40\b",
        lambda side: fit(
            "y ~ a + b + c + v + t + g",
            blocks(40 + side, 30).assign(y=lambda d: d["y"] > 0),
            groups="firm",
            family="binomial",
        ),
    ),
    "no counts": (
        "holds no counts",
        lambda side: fit(MODEL, counts([1.001, 1][side]), family="poisson"),
    ),
    "overdispersion": (
        "deviance divided by that ratio",
        lambda side: fit(MODEL, counts([2, 1][side]), family="poisson"),
    ),
    "few values": (
        "'b' among the observed",
        lambda side: fit(MODEL, values([40, 41][side]), **QUICK),
    ),
    "heap": ("'b' among the observed", lambda side: fit(MODEL, heaped([15, 14][side]), **QUICK)),
    "mixture": ("mixture of errors", lambda side: fit(MODEL, two_humps([100, 99][side]), **QUICK)),
    "heavy tails": ("heavy-tailed", lambda side: fit(MODEL, outliers([8, 1][side]), **QUICK)),
    "share": (
        "as a share of at most 100",
        lambda side: fit("y ~ a + v", peaking_at([50.1, 49.9][side]), **QUICK),
    ),
    "trait": (
        "once for each group",
        lambda side: fit(MODEL, trait(side), groups="firm", **QUICK),
    ),
    "groups' means": (
        "the groups' means",
        lambda side: fit(MODEL, lacking(blocks([20, 19][side], 4), "b", 9), groups="firm", **QUICK),
    ),
    "correlated effects": (
        "correlated group effects",
        lambda side: fit(MODEL, lacking(blocks([12, 11][side], 6), "b", 9), groups="firm", **QUICK),
    ),
    "strata": (
        "the strata as groups",
        lambda side: fit(
            "Surv(time, event) ~ a + b + strata(s)",
            censored(gaps="b").assign(s=lambda d: d["firm"] % [16, 15][side]),
            **QUICK,
        ),
    ),
    "sampling weights": (
        "logarithm of the sampling weights",
        lambda side: fit(MODEL, sampled(1 - side), family="binomial", sample_weights="w", **QUICK),
    ),
}


@pytest.mark.parametrize("switch", STATED)
def test_the_summary_says_which_side(switch):
    phrase, fitted = STATED[switch]
    texts = (" ".join(fitted(side).summary().as_text().split()) for side in (0, 1))
    assert [bool(re.search(phrase, text)) for text in texts] == [True, False]


def assert_close(formula, data, one, other):
    """Within a third of the error that dropping rows would leave; two seeds differ by a tenth."""
    moved = (one.params - other.params) / smf.ols(formula, data).fit().bse
    assert abs(moved).max() < 1 / 3


def skewed_to(target):
    data = simulate(300)
    power = brentq(lambda k: skew(np.exp(k * data["a"])) - target, 0.01, 2)
    return lacking(data.assign(a=np.exp(power * data["a"])), "b", 100)


def test_the_kind_of_bend_matters_little():
    sides = skewed_to(0.99), skewed_to(1.01)
    one, other = (imputed([MODEL], data, Impute(m=40)) for data in sides)
    assert_close(MODEL, sides[0], one, other)
    new = sides[0].assign(a=np.nan)
    assert np.std(one.predict(new) - other.predict(new)) < 0.05 * new["y"].std()


def test_the_family_of_transforms_matters_little():
    data = lacking(simulate(300), "b", 100)
    sides = (data.assign(b=data["b"] - data["b"].min() + end) for end in (1e-3, -1e-3))
    one, other = (imputed([MODEL], own, Impute(m=40)) for own in sides)
    assert_close(MODEL, data, one, other)


def test_scores_for_many_levels_matter_little(monkeypatch):
    data = simulate(600).assign(
        g=lambda d: pd.qcut(d["a"] + d["v"] + d["y"], 6, labels=list("pqrstu"))
    )
    data, formula = lacking(data.astype({"g": object}), "g", 150), f"{MODEL} + g"
    one = imputed([formula], data, Impute(m=40))
    monkeypatch.setattr(discrete, "_MOST_SLOPES", 20)
    assert_close(formula, data, one, imputed([formula], data, Impute(m=40)))


def test_strata_of_weights_in_the_classic_imputers_matter_little():
    data = simulate(200)
    sides = [lacking(data, "b", rows) for rows in (80, 81)]  # 120 complete rows make two strata
    fits = (imputed([MODEL], own, Impute("em", m=100), var_weights="v") for own in sides)
    assert_close(MODEL, sides[0], *fits)


@pytest.mark.parametrize("complete", [23, 40, 99])
def test_one_more_row_moves_the_imputer_little(complete):
    """At the sizes where its ridges come in. A row at the means changes only the count."""
    data, formula = columns(complete + 30, 6), "y ~ " + " + ".join(f"x{j}" for j in range(6))
    data = lacking(data.assign(x1=data["x1"] + data["x0"] ** 2), "x1", 30)
    more = pd.concat([data, data.dropna().mean().to_frame().T], ignore_index=True)
    assert_close(formula, data, *(imputed([formula], own, Impute(m=100)) for own in (data, more)))


def test_a_data_set_after_every_sweep_changes_little():
    data, found = simulate(1000), []
    for gaps in (150, 151):
        frame = data.assign(b=data["b"].mask(data.index < gaps))
        found.append(fit([MODEL], frame, missing="impute", fit_options={"rng": 0}))
    assert [res.diagnostics["imputation_sweeps"] for res in found] == [30, 70]
    assert (abs(found[0].params - found[1].params) < found[0].bse / 3).all()
    assert (abs(found[0].bse / found[1].bse - 1) < 0.1).all()


def stepped(rows):
    data = columns(rows, 2)
    return data.assign(y=3.0 * (data["x0"] > 0) * (data["x1"] > 0) + 0.3 * (data["y"] - data["x0"]))


def test_trees_join_without_a_jump():
    """They would take all the weight, and move predictions by over a third of the noise."""
    data = stepped(6000)
    sizes = (3000, 3010, 4500, 6000)
    fits = [fit("y ~ x0 + x1", data[:rows], candidates="flexible") for rows in sizes]
    weights = [res.kind_weights.filter(like="trees").sum() for res in fits]
    assert weights == pytest.approx([0, 1 / 300, 0.5, 1], abs=0.002)
    assert ["trees" in res.summary().as_text() for res in fits[:2]] == [False, True]

    moves = []
    for res in fits[1::2]:
        without = fit("y ~ x0 + x1", data[: res.nobs], candidates=Flexible(trees=False))
        moves.append((res.predict(data) - without.predict(data)).std())
    assert moves[0] < 0.01 and moves[1] > 0.1


def test_trees_join_gradually_as_the_groups_grow():
    data, weights = stepped(3600), []
    for groups in (5, 6, 20):
        grouped = data.assign(firm=data.index % groups)
        res = fit("y ~ x0 + x1", grouped, candidates="flexible", groups="firm")
        weights.append(res.kind_weights.filter(like="trees").sum())
    assert weights == pytest.approx([0, 0.2 / 15, 0.2], abs=0.002)
