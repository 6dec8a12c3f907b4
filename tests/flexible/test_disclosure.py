"""Attempts to read rows of the data back from the exported file of a small flexible fit."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import fit

from mamiss import load_predictor
from mamiss.flexible.kernels import _cluster_means

NUMBERS = ["age", "income", "dose"]
FORMULA = "y ~ age + income + dose + flag + g"


def patients(n_rows=33):
    """Row 0 alone has the level "rare", row 1 alone the flag, and row 2 alone a dose."""
    rng = np.random.default_rng(0)
    rows = np.arange(n_rows)
    data = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, n_rows),
            "income": rng.lognormal(10, 0.5, n_rows),
            "dose": 37.25 * (rows == 2),
            "flag": 1.0 * (rows == 1),
            "g": np.where(rows == 0, "rare", np.where(rows % 2, "p", "q")),
        }
    )
    return data.assign(y=data["age"] / 20 * (rows % 2) + rng.normal(size=n_rows))


def with_outlier():
    data = patients()
    data.loc[3, "income"] = 98_765_432.1
    return data


SAMPLES = {
    "33 rows": patients,
    "all copied": lambda: pd.concat([patients()] * 6, ignore_index=True),
    "some copied": lambda: pd.concat([patients(), *[patients()[:4]] * 6], ignore_index=True),
    "an outlier": with_outlier,
}


def export(res, folder):
    """Return the content of a fit's file, and the predictor that it loads as."""
    path = folder / "fit.json"
    res.export(path)
    return json.loads(path.read_text())["predictor"], load_predictor(path)


@pytest.fixture(scope="module", params=SAMPLES)
def exported(request, tmp_path_factory):
    data = SAMPLES[request.param]()
    res = fit(FORMULA, data, candidates="flexible")
    return data, res, *export(res, tmp_path_factory.mktemp("files"))


def numbers_in(entry):
    if isinstance(entry, dict):
        entry = list(entry.values())
    if isinstance(entry, list):
        return [number for part in entry for number in numbers_in(part)]
    return [entry] if isinstance(entry, float) else []


def position_of(name, res):
    """Return the positions of a term's columns among the inputs."""
    inputs = res._estimate.basis.inputs
    terms = res._estimate.sample.design.term_of
    names = res._estimate.sample.design.names
    term = next(t for t, column in zip(terms, names, strict=True) if column.split("[")[0] == name)
    return np.flatnonzero(inputs.term_of_column == term)


def test_no_number_in_the_file_is_a_value_of_few_rows(exported):
    data, _, content, _ = exported
    values = data[NUMBERS].to_numpy().ravel()
    stored = np.array(numbers_in(content))
    assert not np.isclose(stored[:, None], values[values != 0], rtol=1e-7, atol=0).any()


def test_the_scaling_does_not_give_a_value_that_one_row_has(exported):
    _, res, content, _ = exported
    (dose,) = position_of("dose", res)
    for version in ("values", "ranks"):
        filling = content["flexible"][version]
        step = 2 * filling["scale"][dose] / filling["unit"][dose]
        assert step != pytest.approx(37.25, rel=0.01)


def test_no_centre_is_a_row(exported):
    _, res, content, _ = exported
    versions = res._estimate.versions(res._estimate.sample.design)
    assert content["flexible"]["kernels"]
    for kernel in content["flexible"]["kernels"]:
        scales = np.array(kernel["scales"])
        points = (versions.coordinates(kernel["ranked"]) * scales)[:, scales > 0]
        assert cdist(points, kernel["centres"]).min() > 1e-3


def age_of_marked_row(filling, loadings, age, n_rows):
    """Return the age of the one row in which a combination of the inputs is not zero.

    The covariance of such a combination d with x is ``d_i (x_i - mean(x)) / n``, and its mean is
    ``d_i / n``. The normal model adds a ridge of three rows.
    """
    scale = np.array(filling["scale"])
    covariance = np.array(filling["covariance"]) * np.outer(scale, scale) * (n_rows + 3) / n_rows
    weights, constant = loadings
    mean = weights @ filling["centre"] + constant
    return filling["centre"][age] + weights @ covariance[:, age] / mean


def test_the_covariances_do_not_give_the_age_of_a_row_that_stands_out(exported):
    data, res, content, _ = exported
    filling = content["flexible"]["values"]
    column = np.eye(len(filling["centre"]))
    (age,) = position_of("age", res)
    p, q, rare = position_of("g", res)
    attacks = [
        (0, (column[rare], 0)),
        (0, (-column[p] - column[q], 1)),
        (1, (column[position_of("flag", res)[0]], 0)),
        (2, (column[position_of("dose", res)[0]], 0)),
    ]
    if data["income"].max() > 1e7:
        attacks.append((3, (column[position_of("income", res)[0]], 0)))
    for row, loadings in attacks:
        # The file yields only the mean age, which is far from that of each of these rows.
        assert abs(data["age"][row] - data["age"].mean()) > 2
        guess = age_of_marked_row(filling, loadings, age, len(data))
        assert guess == pytest.approx(data["age"].mean())


def test_no_product_has_an_input_of_one_row(exported):
    _, res, content, _ = exported
    lone_inputs = [position_of(name, res)[-1] for name in ("g", "flag", "dose")]
    assert not np.isin(content["flexible"]["products"]["pairs"], lone_inputs).any()


def test_the_file_and_the_fitted_values_agree_with_the_results(exported):
    data, res, _, predictor = exported
    assert_allclose(res.predict(data), res.fittedvalues, atol=1e-9)
    new = data.assign(age=data["age"] * 1.3, dose=20.0).mask(np.eye(*data.shape, dtype=bool))
    assert_allclose(predictor.predict(new), res.predict(new), atol=1e-8)


def test_every_cluster_has_five_points_and_an_outlier_does_not_stop_the_cuts():
    x = np.r_[np.random.default_rng(0).normal(size=99), 1e4]
    # A faint column for each point shows which points a mean was taken over.
    means = _cluster_means(np.column_stack([x, 1e-6 * np.eye(100)]))
    sizes = np.count_nonzero(means[:, 1:], axis=1)
    assert sizes.sum() == 100 and sizes.min() >= 5 and sizes.max() < 10


def test_a_person_s_visits_make_no_centre():
    people = np.random.default_rng(0).normal(size=(12, 3))
    means = _cluster_means(np.repeat(people, 8, axis=0))
    assert len(means) >= 4 and cdist(people, means).min() > 0.01


def test_a_table_of_counts_keeps_the_ranks_of_its_doses():
    """Its rows agree by chance. Counted once, they would be too few to place any knot."""
    step = np.arange(240) % 6
    has_died = np.random.default_rng(0).random(240) < (step + 1) / 7
    data = pd.DataFrame({"dose": 10.0**step, "y": 1.0 * has_died})
    res = fit("y ~ dose", data, family="binomial", candidates="flexible")
    doses, ranks = res._estimate.basis.inputs.knots[0]
    assert_allclose(doses, 10.0 ** np.arange(6))
    assert_allclose(ranks, (np.arange(6) + 0.5) / 6)


def test_ranges_enclose_the_data_closely_and_follow_the_units(tmp_path):
    def range_of_age(data):
        content, _ = export(fit("y ~ age + income", data, candidates="flexible"), tmp_path)
        return np.array(content["variables"][0]["range"])

    data = patients()
    low, high = range_of_age(data)
    assert 0 < data["age"].min() - low < 5 and 0 < high - data["age"].max() < 5
    turned = data[::-1].assign(age=7 - 365 * data["age"], unused=np.arange(33))
    assert_allclose(range_of_age(turned), [7 - 365 * high, 7 - 365 * low])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "term", ["bs(x, df=4)", "bs(x, df=4, lower_bound=0, upper_bound=9)", "np.sqrt(x)"]
)
def test_a_range_ends_where_its_term_does(term, dtype, tmp_path):
    x = np.r_[0.01, np.linspace(1, 8, 31), 8.99].astype(dtype)
    res = fit(f"y ~ {term}", patients().assign(x=x), candidates="flexible")
    content, predictor = export(res, tmp_path)
    low, high = content["variables"][0]["range"]
    if term != "bs(x, df=4)":  # Its own knots hold the extremes.
        assert 0 <= low < x.min() and high > x.max()
    new = pd.DataFrame({"x": np.array([0, 4, 5, 12], dtype=dtype)})
    assert res.predict(new).notna().all()
    assert_allclose(predictor.predict(new), res.predict(new), atol=1e-5)
