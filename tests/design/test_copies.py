"""Copies of a row are held out together, and rows that agree by chance are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from mamiss import MamissWarning, ModelAverage
from mamiss.design import copies as copies_module
from mamiss.design.copies import find_copies
from mamiss.fitting.effects.levels import nested
from mamiss.inference.validation.folds import make_folds

MODEL = "y ~ a + b + c + d"


def noise(n_rows, *, levels=None, cases=None):
    """Covariates are normal or have so many levels. The response is normal, or has such cases."""
    rng = np.random.default_rng(0)
    shape = (n_rows, 4)
    X = rng.normal(size=shape) if levels is None else rng.integers(levels, size=shape)
    y = rng.normal(size=n_rows) if cases is None else 1.0 * (rng.random(n_rows) < cases)
    return pd.DataFrame(X, columns=[*"abcd"]).assign(y=y, id=np.arange(n_rows))


def repeated(data, times):
    return data.loc[data.index.repeat(times)].reset_index(drop=True)


def uneven(n_rows):
    return np.random.default_rng(1).integers(1, 7, n_rows)


def copies_of(data, formula=MODEL, **options):
    design = ModelAverage.from_formula(formula, data, **options)._dataset.design
    return find_copies(design, design.structure.groups)


def flexible(data, **options):
    return ModelAverage.from_formula(MODEL, data, candidates="flexible", **options).fit()


def is_same_grouping(codes, others):
    return nested(codes, np.asarray(others)) and nested(np.asarray(others), codes)


@pytest.fixture
def naive(monkeypatch):
    """Return a function after whose call no copies are found."""
    return lambda: monkeypatch.setattr(copies_module, "_has_equal_rows", lambda *_: False)


# Which rows are copies


@pytest.mark.parametrize(
    "times", [uneven(100), np.where(np.arange(100) < 15, 2, 1), np.r_[30, np.ones(99, dtype=int)]]
)
@pytest.mark.parametrize("formula", [MODEL, "y ~ cr(a, df=4) + b + c", "Surv(t, e) ~ a + b"])
def test_a_merge_is_undone_despite_gaps_weights_and_unused_columns(formula, times):
    data = noise(100).assign(t=lambda d: np.exp(d["y"]), e=lambda d: d["d"] > -0.5)
    data = repeated(data.assign(b=data["b"].mask(data.index % 4 == 1)), times)
    data = data.assign(unused=data.index, w=1.0 + data.index % 3)
    assert is_same_grouping(copies_of(data, formula, sample_weights="w").units, data["id"])


def test_rows_that_differ_in_their_offset_or_event_are_no_copies():
    twice = repeated(noise(50), 2).assign(t=lambda d: np.exp(d["y"]), e=lambda d: d.index % 2)
    assert copies_of(twice).n_copies == 50
    assert copies_of(twice, offset="e").units is None
    assert copies_of(twice, "Surv(t, e) ~ a + b").units is None


def test_no_order_units_or_labels_change_the_copies():
    data = noise(300, levels=6, cases=0.4)
    data = repeated(data, uneven(300))
    other = data.assign(a=5 - 1e6 * data["a"], y=1 - data["y"]).sample(frac=1, random_state=0)
    units = copies_of(data).units[other.index]
    assert is_same_grouping(units, copies_of(other, "y ~ d + c + b + a").units)


@pytest.mark.parametrize(("levels", "n_rows"), [(2, 2000), (4, 300), (5, 1000), (8, 3000)])
@pytest.mark.parametrize("slope", [0, 1, 4])
def test_coarse_rows_agree_by_chance(levels, n_rows, slope):
    rng = np.random.default_rng(2)
    data = noise(n_rows, levels=levels)
    total = data[[*"abcd"]].sum(axis=1)
    eta = slope * (total - total.mean()) / total.std()
    for y in (rng.random(n_rows) < expit(eta - 1), np.round(eta + data["y"])):
        table = data.assign(y=1.0 * y)
        assert table.duplicated([*"abcdy"]).mean() > 0.05
        assert copies_of(table).units is None


@pytest.mark.parametrize("deaths", [[2, 6, 10, 14, 18], [0, 0, 10, 20, 20], [0, 0, 0, 20, 20]])
def test_deaths_at_five_doses_are_different_cases(deaths):
    died = np.arange(20) < np.array(deaths)[:, None]
    data = pd.DataFrame({"dose": np.repeat(np.arange(5.0), 20), "y": 1.0 * died.ravel()})
    copies = copies_of(data, "y ~ dose + I(dose**2)")
    assert copies.units is None
    assert "taken for different cases" in copies.remarks_on_chance[0]


# Both sides of each threshold


@pytest.mark.parametrize(("n_cells", "n_copies"), [(9, 0), (10, 2 * 10 * 3)])
def test_a_common_multiple_needs_twenty_kinds(n_cells, n_copies):
    table = pd.DataFrame({"a": np.repeat(np.arange(n_cells), 3), "y": [0, 1, 1] * n_cells})
    assert copies_of(repeated(table, 3), "y ~ a").n_copies == n_copies


@pytest.mark.parametrize(("n_pairs", "n_copies"), [(6, 0), (7, 7)])
@pytest.mark.parametrize("levels", [None, 2])
def test_pairs_must_exceed_the_margin(levels, n_pairs, n_copies):
    """With coarse covariates only the response shows them, and less clearly."""
    if levels and n_copies:
        n_pairs = n_copies = 10
    data = repeated(noise(100, levels=levels), 1 + (np.arange(100) < n_pairs))
    assert copies_of(data).n_copies == n_copies


@pytest.mark.parametrize(("times", "n_copies"), [(7, 0), (8, 7)])
def test_one_row_must_repeat_beyond_the_margin(times, n_copies):
    data = repeated(noise(100), np.r_[times, np.ones(99, dtype=int)])
    assert copies_of(data).n_copies == n_copies


@pytest.mark.parametrize("levels", [4, 6])
def test_only_the_oversampled_response_has_copies(levels):
    data = noise(300, levels=levels, cases=0.2)
    assert copies_of(data).units is None
    data = repeated(data, np.where(data["y"] == 1, 1 + uneven(300), 1))
    units = copies_of(data).units
    assert nested(data["id"].to_numpy(), units)
    assert pd.Series(units[data["y"] == 0]).is_unique


def test_groups_are_joined_unless_copies_chain_too_many():
    data = repeated(noise(60), 2)
    firm = data["id"] // 3
    within = copies_of(data.assign(g=firm), groups="g")
    assert within.n_copies == 0 and is_same_grouping(within.units, firm)

    relabelled = copies_of(data.assign(g=2 * firm + data.index % 2), groups="g")
    assert relabelled.n_copies == 60 and is_same_grouping(relabelled.units, firm)
    assert "Groups that share a row" in relabelled.remark

    chain = data.assign(g=(data.index + 1) // 4)
    assert is_same_grouping(copies_of(chain, groups="g").units, chain["g"])
    with pytest.warns(MamissWarning, match="link too many groups"):
        ModelAverage.from_formula("y ~ a", chain, groups="g").fit().validate(2)


# What holds them out


def test_a_flexible_fit_treats_copies_as_groups(naive):
    data = repeated(noise(60), uneven(60))
    res, grouped = flexible(data), flexible(data, groups="id")
    assert_allclose(res.predict(data), grouped.predict(data), atol=1e-8)
    assert_allclose(res.get_margeff().margeff_se, grouped.get_margeff().margeff_se, rtol=1e-6)
    assert f"{len(data) - 60} rows are copies" in " ".join(str(res.summary()).split())
    assert res.diagnostics["held_out_deviance"] > 0.9 * res.diagnostics["null_deviance"]

    naive()
    diagnostics = flexible(data).diagnostics
    assert diagnostics["held_out_deviance"] < 0.5 * diagnostics["null_deviance"]


@pytest.mark.parametrize("options", [{}, {"strata": "half"}])
def test_copies_do_not_shrink_the_errors_of_scores(options, naive):
    data = noise(100).assign(half=lambda d: d["id"] % 2)

    def validation(frame):
        return ModelAverage.from_formula("y ~ a", frame, **options).fit().validate(3)

    error = validation(data).scores_se["deviance"]
    copied = validation(repeated(data, 4))
    assert copied.scores_se["deviance"] == pytest.approx(error, rel=0.1)
    assert "300 rows are copies" in " ".join(str(copied.summary()).split())
    naive()
    assert validation(repeated(data, 4)).scores_se["deviance"] < 0.6 * error


def test_given_folds_are_kept_with_a_warning_if_they_split_copies():
    data = repeated(noise(40), 2)
    dataset = ModelAverage.from_formula(MODEL, data)._dataset

    def folds_of(folds):
        return make_folds(dataset, folds=folds, repeats=1, rng=None, time=None)

    split = folds_of(np.arange(80) % 2)
    assert is_same_grouping(split.labels[0], np.arange(80) % 2)
    assert "split some of them" in split.warnings[0]
    assert not folds_of(data["id"].to_numpy() % 2).warnings
    assert nested(data["id"].to_numpy(), folds_of(10).labels[0])


@pytest.mark.slow
def test_oversampled_noise_validates_as_noise(naive):
    data = noise(200, cases=0.25)
    data = repeated(data, np.where(data["y"] == 1, 4, 1))
    # With 50 cases, the AUC of noise has a standard deviation of about 0.06.
    assert flexible(data, family="binomial").validate(5).scores["auc"] == pytest.approx(
        0.5, abs=0.15
    )
    naive()
    assert flexible(data, family="binomial").validate(5).scores["auc"] > 0.7


@pytest.mark.slow
def test_the_bootstrap_draws_a_row_with_its_copies():
    data = repeated(noise(60), 4)
    errors = [flexible(data, groups=g).bootstrap(10, rng=0).bse for g in (None, "id")]
    assert_allclose(*errors, rtol=1e-6)
