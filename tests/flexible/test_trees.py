"""Boosted trees among the flexible candidates.

To be quick, these tests let trees join from the first row, and allow few rounds and few centres of
kernels. ``tests/whole/test_switches.py`` has the rule by which trees join.
"""

import json
import pickle
import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from support import fit

from mamiss import Flexible, MamissError, load_predictor
from mamiss.export.file import checksum
from mamiss.flexible import kernels
from mamiss.flexible.trees import candidates
from mamiss.flexible.trees.bins import Bins
from mamiss.flexible.trees.boosting import LEAF_STEP, nested_trees
from mamiss.flexible.trees.candidates import TREE_KINDS
from mamiss.flexible.trees.forest import Forest
from mamiss.flexible.trees.ordering import deal_folds

TERMS = "a + b + c + d + g"


@pytest.fixture(scope="module", autouse=True)
def trees_on_few_rows():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "_PHASE_IN_ROWS", (0, 1))
        patch.setattr(kernels, "_MAX_CENTRES", 20)
        for kind in TREE_KINDS:
            patch.setitem(candidates.MAX_ROUNDS, kind, 40)
        yield


def steps(rows, seed=0):
    """A truth of sharp steps and a line, which smooth candidates blur. The noise has sd 1/2."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, rows))
    g = rng.choice(["p", "q", "r"], rows)
    truth = 2.0 * (a > 0.3) * (b > -0.5) - 1.5 * (a < -0.5) * (g == "q") + 0.3 * b
    columns = {"a": a, "b": b, "c": np.where(rng.random(rows) < 0.2, np.nan, c), "g": g}
    columns |= {"d": rng.choice(["no", "yes"], rows), "truth": truth}
    return pd.DataFrame(columns).assign(y=truth + rng.normal(0, 0.5, rows))


def flexible(data, formula=f"y ~ {TERMS}", **options):
    return fit(formula, data, "auto", **{"candidates": "flexible", **options})


def tree_weight(res):
    return res.kind_weights.filter(TREE_KINDS).sum()


def error(res, new, scale=np.asarray):
    return np.mean((scale(res.predict(new, which="linear")) - scale(new["truth"])) ** 2)


def walk(tree, cuts, coordinates, rows):
    """Yield each leaf of a nested tree with its rows, by walking down as the format describes."""
    if not isinstance(tree, list):
        yield tree, rows
        return
    cut, left, right = tree
    is_above = coordinates[rows, cuts[0][cut]] > cuts[1][cut]
    yield from walk(left, cuts, coordinates, rows[~is_above])
    yield from walk(right, cuts, coordinates, rows[is_above])


def exported(res, path):
    res.export(path)
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def res():
    return flexible(steps(1000))


NEW = steps(1000, seed=1)


def test_a_forest_predicts_what_lightgbm_does():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(1500, 3)), rng.choice([-0.2, 1.8], 1500)])
    X[0] = [-1, 1, -1, 1.8]  # so some columns are reversed and some are not
    y = np.sin(3 * X[:, 0]) * X[:, 1] + X[:, 3] + rng.normal(size=1500)
    bins = Bins.learn(X, np.ones(1500, dtype=bool))
    settings = {"num_leaves": 63, "min_data_in_leaf": 3, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(1.0 * bins.codes, y), 150)

    trees = nested_trees(booster.model_to_string(), bins)
    forest = Forest.from_nested(trees, bins.cuts, LEAF_STEP)
    leaves = booster.predict(1.0 * bins.codes, pred_leaf=True, num_threads=1)
    values = np.array([[booster.get_leaf_output(t, k) for k in range(63)] for t in range(150)])
    rounded = np.rint(values / LEAF_STEP) * LEAF_STEP
    assert_allclose(forest(X), rounded[np.arange(150), leaves].sum(axis=1), rtol=0, atol=1e-12)
    assert_allclose(forest(X), booster.predict(1.0 * bins.codes, num_threads=1), atol=0.005)

    assert [forest.nested(t) for t in range(150)] == trees
    assert_array_equal(np.sort(forest.count_rows(X)[-1]), np.sort(np.bincount(leaves[:, -1])))
    assert forest(X[:0]).shape == (0,)


def test_trees_learn_steps_that_ridges_blur(res):
    without = flexible(steps(1000), candidates=Flexible(trees=False))
    assert tree_weight(res) > 0.9 and tree_weight(without) == 0
    assert error(res, NEW) < 0.5 * error(without, NEW)
    actual = np.mean((res.predict(NEW) - NEW["y"]) ** 2)
    assert res.diagnostics["held_out_deviance"] == pytest.approx(actual, rel=0.15)


def test_an_additive_fit_has_no_trees():
    additive = flexible(steps(300), candidates=Flexible(interactions=False))
    assert not additive.kind_weights.index.isin(TREE_KINDS).any()
    with pytest.raises(MamissError, match="trees="):
        Flexible(trees="no")


def test_order_units_labels_and_unused_columns_change_nothing(res):
    def recoded(data):
        return data.assign(
            a=1000 * data["a"] + 77,
            b=-data["b"] / 3,
            g=data["g"].map({"p": "z", "q": "y", "r": "x"}),
            d=data["d"].map({"no": "b", "yes": "a"}),
            y=5 - 0.37 * data["y"],
            unused=1.0,
        )

    shuffled = recoded(steps(1000)).sample(frac=1, random_state=0)
    other = flexible(shuffled, "y ~ g + d + c + b + a")
    assert_allclose((5 - other.predict(recoded(NEW))) / 0.37, res.predict(NEW), atol=1e-7)
    assert_array_equal(pickle.loads(pickle.dumps(res)).predict(NEW), res.predict(NEW))


def test_a_fold_holds_out_whole_groups_whatever_their_labels():
    rng = np.random.default_rng(0)
    groups, ranks = rng.integers(40, size=400), rng.permutation(400)
    folds = deal_folds(ranks, groups, 5)
    assert (pd.Series(folds).groupby(groups).nunique() == 1).all() and len(set(folds)) == 5
    assert_array_equal(deal_folds(ranks, rng.permutation(40)[groups], 5), folds)


def test_trees_get_no_credit_for_memorising_groups():
    """The covariates name the group, and the response is the group's noise."""
    data = steps(100).assign(y=np.random.default_rng(1).normal(size=100), firm=range(100))
    data = data.loc[data.index.repeat(8)].reset_index(drop=True)
    data["y"] += np.random.default_rng(2).normal(0, 0.3, 800)
    by_group, by_row = flexible(data, groups="firm"), flexible(data)
    assert by_group.candidate_table["deviance"].min() > 0.85 * data["y"].var()
    assert by_row.candidate_table["deviance"].filter(TREE_KINDS).min() < 0.3 * data["y"].var()


def test_a_held_out_response_does_not_reach_its_own_fold(res):
    """Each fold starts from a ridge that was fitted again, without its held-out rows."""
    starts = []
    boost = candidates.boost

    def spy(bins, folds, rounded_starts, *rest):
        starts.append((folds, rounded_starts))
        return boost(bins, folds, rounded_starts, *rest)

    # One row is alone in a level, and its response is far out. Only a fit that saw it can know.
    data = steps(400)
    data.loc[0, ["g", "y"]] = ["single", 8.0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "boost", spy)
        flexible(data, always="g")
    for fold, start in zip(*starts[-1], strict=True):
        assert (abs(start[0] - 8) < 0.1) == (0 in fold.training)


def test_the_file_predicts_alike_by_its_own_description(res, tmp_path):
    trees = exported(res, tmp_path / "m.json")["predictor"]["flexible"]["trees"]
    assert_allclose(load_predictor(tmp_path / "m.json").predict(NEW), res.predict(NEW), atol=1e-9)

    estimate = res._estimate
    versions = estimate.versions(estimate.sample.design)
    cuts, total = (trees["places"], trees["thresholds"]), np.zeros(1000)
    for forest in trees["forests"]:
        for tree in forest["trees"]:
            for leaf, rows in walk(tree, cuts, versions.coordinates(True), np.arange(1000)):
                total[rows] += forest["coefficient"] * forest["step"] * leaf
    of_trees = estimate.basis.groups["trees"]
    assert_allclose(total, estimate.basis(versions)[:, of_trees] @ estimate.params[of_trees])


def test_no_leaf_or_cut_gives_a_row_away(tmp_path):
    """Heavy weights and copies both let LightGBM's own limit pass leaves of under five rows."""
    data = steps(500).assign(w=np.random.default_rng(0).lognormal(0, 1, 500))
    copies = data.loc[data.index.repeat(np.where(data.index < 10, 12, 1))].reset_index(drop=True)

    def fewest_rows_in_a_leaf():
        res = flexible(copies, sample_weights="w")
        trees = exported(res, tmp_path / "m.json")["predictor"]["flexible"]["trees"]
        versions = res._estimate.versions(res._estimate.sample.design)
        X = versions.coordinates(ranked=True)[~copies.duplicated()]
        cuts = (trees["places"], trees["thresholds"])
        counts = [
            len(rows)
            for forest in trees["forests"]
            for tree in forest["trees"]
            for _, rows in walk(tree, cuts, X, np.arange(500))
        ]
        return min(counts), X, np.array(cuts[0]), np.array(cuts[1])

    fewest, X, places, thresholds = fewest_rows_in_a_leaf()
    assert fewest >= 5
    for place in set(places):
        values, own = np.unique(X[:, place]), np.sort(thresholds[places == place])
        revealing = np.r_[values, (values[1:] + values[:-1]) / 2]
        assert np.abs(own[:, None] - revealing).min() > 1e-9
        assert np.bincount(np.searchsorted(own, X[:, place])).min() >= 5

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Forest, "pruned", lambda forest, is_kept: forest)
        assert fewest_rows_in_a_leaf()[0] < 5


def comb(depth):
    return [0, 1, comb(depth - 1)] if depth else 1


@pytest.mark.parametrize(
    "tree", [[10**6, 1, 2], [0, 1], [0, 1.5, 2], [0, 2**40, 1], comb(63), None]
)
def test_a_malformed_tree_is_refused(res, tmp_path, tree):
    document = exported(res, tmp_path / "m.json")
    document["predictor"]["flexible"]["trees"]["forests"][0]["trees"][0] = tree
    document["checksum"] = checksum(document["predictor"])
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(MamissError, match="damaged"):
        load_predictor(tmp_path / "m.json")


def test_without_lightgbm_a_fit_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(MamissError, match=r"libomp.*Flexible\(trees=False\)"):
        flexible(steps(200))
    flexible(steps(200), candidates=Flexible(trees=False))


@pytest.mark.slow
def test_reading_a_file_needs_no_lightgbm(res, tmp_path):
    res.export(tmp_path / "m.json")
    row = {"a": [1.0], "b": [0.0], "c": [None], "d": ["no"], "g": ["q"]}
    code = (
        "import sys; sys.modules['lightgbm'] = None; import mamiss; "
        f"print(mamiss.load_predictor(sys.argv[1]).predict({row}).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "m.json"])
    assert float(printed) == pytest.approx(res.predict(row).item(), abs=1e-9)


def test_the_summary_effects_and_errors_include_the_trees(res, monkeypatch):
    text = " ".join(res.summary().as_text().split())
    assert "trees after ridge" in text and "5 folds" in text and "nan" not in text
    assert res.importance[["c", "d"]].max() < 0.15 < res.importance[["a", "b", "g"]].min()
    assert np.isnan(res.diagnostics["df"]) and res.weights["trees"] >= 0

    # The step in b is 2 P(a > 0.3) = 0.764, at a density of 0.352. The few rounds of the other
    # tests would stop short of it.
    for kind in TREE_KINDS:
        monkeypatch.setitem(candidates.MAX_ROUNDS, kind, 200)
    effect = flexible(steps(1000)).get_margeff("b")
    assert effect.margeff["b"] == pytest.approx(0.3 + 0.764 * 0.352, abs=0.1)
    assert 0.5 / np.sqrt(1000) < effect.margeff_se["b"] < 0.1
    limits = res.get_prediction(NEW).conf_int()
    assert np.mean((limits[0] < NEW["truth"]) & (NEW["truth"] < limits[1])) > 0.9


def test_a_very_rare_dummy_and_gap_keep_their_importance():
    """Four rows of 12,000 have each. They lie among the others, where thinning drops them."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 12_000))
    data = pd.DataFrame({"x": x, "rare": 1.0 * (np.arange(12_000) < 4), "z": z})
    data.loc[4:7, "z"] = np.nan
    data["y"] = x + data["rare"] - data["z"].isna() + rng.normal(0, 0.01, 12_000)
    res = flexible(data, "y ~ x + rare + z", candidates=Flexible(interactions=False))
    spread = np.sqrt(4 / 12_000)
    assert res.importance["rare"] == pytest.approx(spread, rel=0.1)
    assert res.gap_effects.loc["z", "importance"] == pytest.approx(spread, rel=0.1)
    assert res.gap_effects.loc["z", "shift"] == pytest.approx(-1, abs=0.1)


def of_family(name, rows, seed=0):
    """The data, the formula and the options of a model whose linear predictor is `truth`."""
    data, rng = steps(rows, seed), np.random.default_rng([seed, 1])
    eta, formula, options = data["truth"], f"y ~ {TERMS}", {"family": name}
    if name == "binomial":
        data["truth"] = 2 * eta
        data["y"] = 1.0 * (rng.random(rows) < expit(2 * eta))
    elif name in ("poisson", "negativebinomial"):
        data["years"] = rng.uniform(0.2, 5, rows)
        frailty = 1.0 if name == "poisson" else rng.gamma(4, 1 / 4, rows)
        data["y"] = rng.poisson(data["years"] * np.exp(eta) * frailty)
        data["truth"] += np.log(data["years"])
        options["exposure"] = "years"
    elif name == "weighted":
        data["w"] = rng.choice([0.05, 4.0], rows)
        data["y"] = eta + rng.normal(size=rows) / np.sqrt(data["w"])
        options = {"var_weights": "w"}
    elif name == "cox":
        data["site"] = rng.integers(2, size=rows)
        time, end = rng.exponential(np.exp(-eta - data["site"])), rng.exponential(3, rows)
        data = data.assign(time=np.minimum(time, end), event=time < end, truth=eta - eta.mean())
        formula, options = f"Surv(time, event) ~ {TERMS} + strata(site)", {}
    elif name == "multinomial":
        chances = softmax(np.column_stack([0 * eta, 2 * eta, -2 * eta]), axis=1)
        codes = (rng.random((rows, 1)) > chances.cumsum(axis=1)).sum(axis=1)
        data = data.assign(y=np.array(["u", "v", "w"])[codes], truth=chances[:, 1])
    return data, formula, options


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binomial", "poisson", "negativebinomial", "weighted", "cox"])
def test_trees_serve_each_family_with_offsets_and_weights(name, tmp_path):
    # A binary response tells less than the others, so it gets more rows.
    data, formula, options = of_family(name, 4000 if name == "binomial" else 2000)
    new, _, _ = of_family(name, 1000, seed=1)
    res = flexible(data, formula, **options)
    without = flexible(data, formula, candidates=Flexible(trees=False), **options)
    # Log odds near certainty can hardly be estimated, so a logit is judged by its probabilities.
    scale = expit if name == "binomial" else np.asarray
    assert error(res, new, scale) < 0.7 * error(without, new, scale)

    res.export(tmp_path / "m.json")
    assert_allclose(load_predictor(tmp_path / "m.json").predict(new), res.predict(new), rtol=1e-9)
    limits = res.get_prediction(new, which="linear").conf_int()
    assert np.mean((limits[0] < new["truth"]) & (new["truth"] < limits[1])) > 0.85

    shuffled = data.sample(frac=1, random_state=0)
    if name == "binomial":  # The labels of the response are swapped too.
        swapped = flexible(shuffled.assign(y=1 - shuffled["y"]), formula, **options)
        assert_allclose(1 - swapped.predict(new), res.predict(new), rtol=1e-6)
    elif name in ("poisson", "cox"):
        other = flexible(shuffled, formula, **options)
        assert_allclose(other.predict(new), res.predict(new), rtol=1e-6)


@pytest.mark.slow
def test_trees_serve_a_response_with_levels_whatever_their_labels(tmp_path):
    data, formula, options = of_family("multinomial", 1500)
    new, _, _ = of_family("multinomial", 1000, seed=1)
    res = flexible(data, formula, **options)
    without = flexible(data, formula, candidates=Flexible(trees=False), **options)
    errors = [np.mean((r.predict(new)["v"] - new["truth"]) ** 2) for r in (res, without)]
    assert errors[0] < 0.7 * errors[1]

    relabelled = flexible(data.replace({"y": {"u": "z"}}), formula, **options)
    assert_allclose(relabelled.predict(new)[["z", "v", "w"]], res.predict(new), atol=1e-6)
    res.export(tmp_path / "m.json")
    assert_allclose(load_predictor(tmp_path / "m.json").predict(new), res.predict(new), atol=1e-9)
    assert (res.get_margeff("a").margeff_se > 0).all(axis=None)


@pytest.mark.slow
def test_survival_curves_are_not_biased_by_what_the_trees_memorised(tmp_path):
    data, formula, _ = of_family("cox", 3000)
    new, _, _ = of_family("cox", 1000, seed=1)
    truth = np.exp(-0.5 * np.exp(NEW["truth"] + new["site"]))
    res = flexible(data, formula)
    curves = res.predict_survival(new, times=[0.5])
    assert abs(curves.to_numpy().mean() - truth.mean()) < 0.015

    res.export(tmp_path / "m.json")
    loaded = load_predictor(tmp_path / "m.json")
    assert_allclose(loaded.predict_survival(new, times=[0.5]), curves, atol=1e-9)

    res._estimate.memorised[:] = 0  # This is Breslow's estimate from the fitted predictors.
    assert res.predict_survival(new, times=[0.5]).to_numpy().mean() < truth.mean() - 0.015


@pytest.mark.slow
def test_validation_and_the_bootstrap_repeat_the_trees(res):
    boot = res.bootstrap(2, rng=0)
    assert boot.weights[list(TREE_KINDS)].sum(axis=1).min() > 0.5
    assert "trees" in boot.summary().as_text()
    # Without trees the held-out deviance is over 0.4, even from all the rows.
    assert np.mean((res.validate(2).predictions - steps(1000)["y"]) ** 2) < 0.35
