"""Times and labels mean to the results and to a file what they meant in the fit."""

import datetime
import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import exported, fit

from mamiss import MamissError, MamissWarning
from mamiss.export.times import describe_time_type
from mamiss.intake.times import TimeType
from mamiss.intake.variables import find_levels

NEW_YORK = "America/New_York"
N_ROWS = 72
GROUP = np.arange(N_ROWS) % 4


def rows_with(**columns):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, N_ROWS))
    return pd.DataFrame({"x": x, "y": x + GROUP + noise, "h": np.arange(N_ROWS) % 3, **columns})


def through_csv(rows, **options):
    return pd.read_csv(io.StringIO(rows.to_csv()), **options)


def through_json(rows):
    text = rows.to_json(date_format="iso", date_unit="ns", double_precision=15)
    return pd.DataFrame(json.loads(text)).reset_index(drop=True)


def instants(zone):
    """Times at every hour of the day, in summer and in winter."""
    return pd.date_range("2021-01-01", periods=N_ROWS, freq="127h", tz="UTC").tz_convert(zone)


@pytest.mark.parametrize(
    "zone", [NEW_YORK, datetime.timezone(datetime.timedelta(hours=5.5))], ids=["named", "fixed"]
)
def test_new_dates_are_read_in_the_zone_of_the_fit(zone, tmp_path):
    rows = rows_with(t=instants(zone))
    res = fit(["y ~ t.dt.hour + I(t > '2021-07-15 03:00')"], rows[::2])
    intercept, late, hourly = res.params
    expected = intercept + hourly * rows["t"].dt.hour + late * (rows["t"] > "2021-07-15 03:00")

    in_utc = rows.assign(t=instants("UTC"))
    for source in (res, exported(res, tmp_path)):
        for new in (rows, in_utc, through_csv(rows), through_json(rows)):
            assert_allclose(source.predict(new), expected)


@pytest.mark.parametrize("right", ["t.dt.hour", "C(t)", "x | t", "x | t^h"])
@pytest.mark.parametrize(
    ("fitted_zone", "new_zone", "remedy"),
    [(NEW_YORK, None, r"tz_localize\(zone\)"), (None, "UTC", r"tz_localize\(None\)")],
)
def test_dates_with_and_without_a_zone_are_not_mixed(
    right, fitted_zone, new_zone, remedy, tmp_path
):
    rows, new = (rows_with(t=instants(zone)[GROUP]) for zone in (fitted_zone, new_zone))
    res = fit([f"y ~ {right}"], rows)
    for source in (res, exported(res, tmp_path, identifiers=True)):
        for spelling in (new, through_csv(new)):
            with pytest.raises(MamissError, match=f"Column 't' had .*{remedy}"):
                source.predict(spelling)


def test_a_zone_without_a_name_is_refused():
    class OwnZone(datetime.tzinfo):
        def utcoffset(self, instant):
            return None if instant is None else datetime.timedelta(hours=instant.month % 2)

    with pytest.raises(MamissError, match="'t' cannot be exported.*tz_convert"):
        describe_time_type("t", TimeType("aware", zone=OwnZone()))


LABELS = {
    "durations": pd.to_timedelta([1, 10**17 + 1, -1_500_000_001, 86_400 * 10**9]),
    "dates": pd.date_range("2021-01-01", periods=4, freq="1500000001ns"),
    "days": [datetime.date(2021, 1, day) for day in (1, 2, 3, 4)],
    "repeated hour": pd.date_range("2021-11-07 00:30", periods=4, freq="h", tz=NEW_YORK),
    "years": pd.period_range("2020", periods=4, freq="Y"),
    "weeks": pd.period_range("2020-01-01", periods=4, freq="W"),
    "fiscal quarters": pd.period_range("2020Q1", periods=4, freq="Q-MAR"),
    "intervals": pd.interval_range(0.0, 2.0, periods=4),
    "tuples": pd.Index([(1, "a"), (1, "b"), (2.5, "a"), (2.0, "a")], tupleize_cols=False),
    "long integers": [2**60, 2**60 + 1, -(2**60), 7],
    "booleans": [True, False, True, False],
    "floats": [1.0, 2.0, 0.1, 1e-7],
    "numerals": ["1.0", "2.0", "2.5", "-3.0"],
}


@pytest.mark.parametrize("kind", LABELS)
def test_a_group_is_found_however_its_label_is_spelt(kind, tmp_path):
    rows = rows_with(g=pd.Series(LABELS[kind]).array[GROUP])
    spellings = [rows, through_csv(rows)]
    if kind in ("floats", "long integers", "booleans", "years"):
        spellings.append(through_csv(rows, dtype={"g": str}))
    if kind in ("durations", "dates", "days", "repeated hour"):
        spellings.append(through_json(rows))
    if kind == "tuples":  # their text is not read
        spellings = [rows]

    for effect in ("g", "g^h"):
        res = fit([f"y ~ x | {effect}"], rows)
        for source in (res, exported(res, tmp_path, identifiers=True)):
            for new in spellings:
                assert_allclose(source.predict(new), res.fittedvalues)


@pytest.mark.parametrize("kind", [kind for kind in LABELS if kind not in ("tuples", "floats")])
def test_a_level_is_found_in_the_text_of_a_file(kind, tmp_path):
    rows = rows_with(g=pd.Categorical(pd.Series(LABELS[kind]).array[GROUP]))
    res = fit(["y ~ x + C(g)"], rows)
    text = through_csv(rows, dtype={"g": str} if kind == "long integers" else None)
    for source in (res, exported(res, tmp_path)):
        for new in (rows, text):
            assert_allclose(source.predict(new), res.fittedvalues)


@pytest.mark.parametrize("kind", ["durations", "numerals"])
def test_random_effects_and_strata_find_their_groups(kind, tmp_path):
    rows = rows_with(g=pd.Series(LABELS[kind]).array[GROUP]).eval("time = exp(y)")
    new = through_csv(rows)
    mixed = fit(["y ~ x + (1 | g)"], rows)
    predictor = exported(mixed, tmp_path, identifiers=True)
    assert_allclose(predictor.predict(new, random_effects=True), mixed.fittedvalues)

    cox = fit(["Surv(time) ~ x + strata(g)"], rows)
    expected = cox.predict_survival(rows, 0.5)
    for source in (cox, exported(cox, tmp_path)):
        assert_allclose(source.predict_survival(new, 0.5), expected)


def test_periods_and_intervals_match_the_text_that_early_files_hold():
    labels = [pd.Period("2020-01-31"), pd.Period("2020-02"), pd.Interval(0.0, 1.0)]
    assert find_levels([str(label) for label in labels], labels).tolist() == [0, 1, 2]


def test_texts_that_spell_one_number_stay_apart(tmp_path):
    rows = rows_with(g=np.array(["250", "250.0", "7.0", "8"], dtype=object)[GROUP])
    with pytest.warns(MamissWarning, match="treated as different"):
        res = fit(["y ~ x | g"], rows)
    for source in (res, exported(res, tmp_path, identifiers=True)):
        assert_allclose(source.predict(rows), res.fittedvalues)
        with pytest.raises(MamissError, match="250.0 of 'g' could be any of '250', '250.0'"):
            source.predict({"x": 0.0, "g": 250.0})
        with pytest.warns(MamissWarning, match="effects the fit has not estimated"):
            assert source.predict({"x": 0.0, "g": "7"}).isna().all()


@pytest.mark.parametrize(
    ("kind", "label"), [("durations", "5"), ("dates", "01/02/2021"), ("years", "2020-06")]
)
def test_a_time_that_cannot_be_read_is_no_new_group(kind, label, tmp_path):
    res = fit(["y ~ x | g"], rows_with(g=LABELS[kind][GROUP]))
    for source in (res, exported(res, tmp_path, identifiers=True)):
        with pytest.raises(MamissError, match=f"Column 'g' held .* now holds '{label}'"):
            source.predict({"x": 0.0, "g": label})


def test_labels_that_a_file_would_not_recognise_are_refused(tmp_path):
    labels = pd.Series([("a", None), ("b", None), ("c", None), ("d", None)]).array[GROUP]
    res = fit(["y ~ x | g"], rows_with(g=labels))
    with pytest.raises(MamissError, match=r"levels of 'g' cannot be exported.*astype\(str\)"):
        res.export(tmp_path / "model.json", identifiers=True)


def test_a_kind_of_row_that_the_fit_left_out_is_known_by_its_text(tmp_path):
    rows = rows_with(g=pd.Categorical(LABELS["intervals"][GROUP]))
    rows = pd.concat([rows] * 3, ignore_index=True)
    is_left_out = rows["g"] == LABELS["intervals"][3]
    res = fit("y ~ x + g", rows.assign(x=rows["x"].mask(is_left_out)))
    for source in (res, exported(res, tmp_path)):
        for new in (rows, through_csv(rows)):
            with pytest.warns(MamissWarning, match="the fit left out all such rows"):
                assert source.predict(new).isna().equals(is_left_out.rename(None))
