"""Rows that are at risk on (start, stop]."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components
from support import assert_same, buckland, censored, entering_late, fit

from mamiss import Impute, MamissError, MamissWarning
from mamiss.models.cox.comparisons import linked_sets

WHOLE, SPLIT = "Surv(time, event) ~ a + b + c", "Surv(start, time, event) ~ a + b + c"


def in_pieces(data, cut=4):
    """Each person's time is cut in two, which changes no risk set."""
    data = data.assign(id=range(len(data)), start=-1)
    first = data.assign(
        time=data["time"].clip(upper=cut), event=data["event"] * (data["time"] <= cut)
    )
    return pd.concat([first, data[data["time"] > cut].assign(start=cut)], ignore_index=True)


@pytest.mark.parametrize("strata", ["", " + strata(g)"])
@pytest.mark.parametrize("method", ["aic", "bic"])
def test_cutting_the_times_changes_nothing(method, strata):
    data = censored(1)
    pieces = in_pieces(data)
    res = buckland(WHOLE + strata, data, method, fit_options={"cov_type": "HC0"})
    cut = buckland(SPLIT + strata, pieces, method, groups="id")
    assert_allclose([cut.params, cut.bse], [res.params, res.bse], rtol=1e-6)
    assert_allclose(cut.resid.groupby(pieces["id"]).sum(), res.resid, atol=1e-7)
    curves = (own.predict_survival(data[:3], [2, 9], alpha=0.05) for own in (cut, res))
    assert_allclose(*curves, rtol=1e-6)


def test_a_trend_that_every_row_shares_at_each_time_changes_nothing():
    """Hazards then span 50 orders of magnitude, and differences of running sums would be noise."""
    pieces = in_pieces(censored(2))
    moved = pieces.assign(a=pieces["a"] + 50 * pieces["start"])
    assert_same(fit([SPLIT], moved), fit([SPLIT], pieces), rtol=1e-6)


def test_concordance_compares_only_with_those_at_risk():
    data = entering_late(3)
    found = fit(SPLIT, data).validate(2)
    risk, (start, time, event) = (
        found.hazard_ratios.to_numpy(),
        data[["start", "time", "event"]].to_numpy().T,
    )
    later = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    ahead, died = risk[:, None] > risk, event[:, None] == 1
    expected = ahead[died & later & (start < time[:, None])].mean()
    assert_allclose(found.scores["concordance"], expected)
    assert abs(ahead[died & later].mean() - expected) > 1e-3


def test_with_groups_a_trait_is_imputed_once():
    pieces, options = (
        in_pieces(censored(4, "b")),
        {"missing": Impute(m=2), "fit_options": {"rng": 0}},
    )
    for frame in fit(SPLIT, pieces, groups="id", **options).imputations:
        assert frame["b"].groupby(pieces["id"]).nunique().max() == 1
    with pytest.warns(MamissWarning, match="Name the person's column in groups="):
        fit(SPLIT, pieces, **options)
    assert "start where others stop" in fit(SPLIT, pieces).summary().as_text()
    assert "start where others stop" in fit(SPLIT, pieces.assign(event=1)).summary().as_text()
    assert "start where others stop" not in fit(SPLIT, entering_late()).summary().as_text()


def test_a_stop_at_or_before_its_start_names_the_rows():
    data = entering_late().rename(index="r{}".format)
    data.loc[["r5", "r8"], "start"] = data.loc[["r5", "r8"], "time"] + [0, 2]
    with pytest.raises(MamissError, match=r"at or before its start in 2 rows \(rows 'r5', 'r8'"):
        fit(SPLIT, data)


def test_a_row_without_a_start_is_counted_and_r_s_keywords_are_read():
    data = entering_late()
    res = fit(SPLIT, data.assign(start=data["start"].mask(data.index < 3)), missing="drop")
    assert res.diagnostics["rows_left_out"] == {"response missing": 3}
    keywords = "Surv(start, time2=time, event=event, type='counting') ~ a + b + c"
    assert_same(fit(keywords, data[3:]), res)
    with pytest.raises(MamissError, match="interval censoring"):
        fit("Surv(start, time, event, type='interval') ~ a", data)
    with pytest.raises(MamissError, match=r"Surv\(start, stop, event == 2\)"):
        fit(SPLIT, data.assign(event=data["event"] + 1))


def test_a_column_that_is_constant_in_every_risk_set_is_removed():
    data = censored().eval("time = time + 1")
    cut = data["time"].median()
    early = data.assign(
        start=0.0, stop=data["time"].clip(upper=cut), event=data["event"] * (data["time"] <= cut)
    )
    late = data[data["time"] > cut].assign(start=cut, stop=lambda rows: rows["time"])
    split = pd.concat([early.assign(u=0.0), late.assign(u=1.0)], ignore_index=True)
    unseen = data[:5].assign(start=0.0, stop=1e-3 * data["time"].min(), event=0, u=1.0)
    with_unseen = pd.concat([data.assign(start=0.0, stop=data["time"], u=0.0), unseen])

    expected = fit(["Surv(time, event) ~ a + b"], data)
    for frame in (split, with_unseen.reset_index(drop=True)):
        with pytest.warns(MamissWarning, match="Removed 'u': constant in each risk set"):
            res = fit(["Surv(start, stop, event) ~ a + b + u"], frame)
        assert_allclose(res.params[["a", "b"]], expected.params)
        assert res.bse.isna().tolist() == [False, False, True]


@pytest.mark.parametrize("seed", range(10))
def test_linked_sets_are_the_components_of_shared_risk_sets(seed):
    rng = np.random.default_rng(seed)
    strata, start = rng.integers(2, size=30), rng.integers(25, size=30).astype(float)
    stop, has_event = start + rng.integers(1, 4, 30), rng.random(30) < 0.6
    times = stop[has_event]
    at_risk = (start[:, None] < times) & (times <= stop[:, None])
    at_risk &= strata[:, None] == strata[has_event]
    _, expected = connected_components(at_risk @ at_risk.T, directed=False)

    codes = linked_sets(strata, start, stop, has_event)
    assert ((codes[:, None] == codes) == (expected[:, None] == expected)).all()
