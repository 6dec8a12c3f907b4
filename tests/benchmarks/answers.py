"""Checks of what the timed calls return."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from baselines import left_out_errors, loop, mixedlm, negative_binomial, refit, sampled_loop
from calls import CARD, PANEL, average, feols, with_covariates
from frames import card, clustered, scattered, simulate
from numpy.testing import assert_allclose

from mamiss import Impute, ModelAverage, Shift


def same_logits(data, res):
    """Each candidate is a logit on the complete rows, under their weights."""
    fits, rows = [], data.dropna().assign(Intercept=1.0)
    for label in res.weights[res.weights > 0].index:
        exog = rows[["Intercept", *([] if label == "1" else label.split(" + "))]]
        model = sm.GLM(rows["y"], exog, sm.families.Binomial(), var_weights=res.row_weights)
        fits.append(model.fit(tol=1e-12))
    params = pd.DataFrame([fit.params for fit in fits]).reindex(columns=res.params.index).fillna(0)
    assert_allclose(res.params, res.weights[res.weights > 0].to_numpy() @ params, rtol=1e-7)


def near_the_search(data, values, **options):
    """Rows that lack the strongest covariate, beside the whole procedure without it."""
    rows = data[data["x1"].isna() & (data.isna().sum(axis=1) == 1)]
    exact = average(data.drop(columns="x1"), "auto", **options).predict(rows)
    assert values.notna().all() and (values[rows.index] - exact).std() < 0.1 * exact.std()


def same_draws(data, boot, **options):
    """The first replications, from copied rows in the order drawn."""
    seed = np.random.default_rng(0).integers(2**63)
    differences = []
    for number in range(10):
        rows = np.random.default_rng((seed, number, 3)).integers(len(data), size=len(data))
        again = average(
            data.iloc[rows].reset_index(drop=True), "auto", missing="balance", **options
        )
        # Copies can make a rare value seem never to have some variable. A new fit then leaves its
        # rows out, whereas a replication keeps the rows of the original fit.
        if again.nobs == len(data):
            differences.append((boot.draws.iloc[number] - again.params) / boot.bse)
    assert differences
    assert_allclose(differences, 0, atol=1e-5)


def same_as_feols(data, res, effects):
    weights = res.weights[res.weights > 0]
    fits = [
        feols(f"y ~ {label} | {effects}", data, fixef_rm="none").coef() if label != "1" else {}
        for label in weights.index
    ]
    params = pd.DataFrame(map(dict, fits)).reindex(columns=res.params.index).fillna(0)
    assert_allclose(res.params, weights.to_numpy() @ params, rtol=1e-5, atol=1e-9)


def same_as_clustered(data, boot):
    """A coefficient that is never shrunk spreads as its clustered standard error says."""
    errors = feols(PANEL, data, vcov={"CRV1": "nr"}).se()
    assert_allclose(boot.bse["hours"], errors["hours"], rtol=0.15)


def same_as_sample(data, res, one):
    for label, (slopes, _, loglike) in sampled_loop(data, one).items():
        params = res.candidate_params.loc[label]
        params = params[2] if params.index.nlevels > 1 else params  # the last equation
        assert_allclose(params[label.split(" + ")], slopes, atol=1e-4)
        row = res.candidate_table.loc[label]
        extra = {negative_binomial: 1, mixedlm: 2}.get(one, 0)
        assert_allclose(row["criterion"], 2 * (row["columns"] + extra - loglike), rtol=1e-6)


def predicts_new_rows(data, res):
    new = data[:200].drop(columns="y").fillna(0.0) / 2
    assert (res.predict(new) - new @ (1 / np.arange(1, 21))).abs().mean() < 0.1


def recovers_the_truth(data, res):
    assert (abs(res.params[1:] - 0.5 / np.arange(1, 9)) < 0.3).all()
    assert 0.2 < res.diagnostics["group_variance"] < 0.9


def recovers_the_effects(data, res):
    assert (abs(res.params[1:] - 0.5 / np.arange(1, 8)) < 0.2).all()
    assert 0.5 < res.variance_components["std"].iloc[0] < 0.9


def same_as_loop(data, res, family=None):
    params, bse = loop(data, family)
    assert_allclose(res.params, params, rtol=1e-6)
    assert_allclose(res.bse, bse, rtol=1e-4 if family else 1e-8)  # the GLM loop stops early


def same_average(res, fits):
    params = pd.DataFrame([fit.params for fit in fits]).reindex(columns=res.params.index).fillna(0)
    assert_allclose(res.params, res.weights.to_numpy() @ params, rtol=1e-7, atol=1e-12)


def optimal_jackknife(data, res):
    """Statsmodels' fits give the same average, and no candidate can lower the criterion."""
    weights = None if res.propensity is None else 1 / res.propensity.probabilities
    fits = [refit(data, label, weights) for label in res.weights.index]
    same_average(res, fits)
    errors = pd.concat([left_out_errors(fit) for fit in fits], axis=1, join="inner").to_numpy()
    error = errors @ res.weights.to_numpy()
    assert (error @ errors).min() > (1 - 1e-9) * error @ error


def same_candidates(data, res):
    """A million refits would take minutes, so the leading and some random ones stand in."""
    table, aic = res.candidate_table, res.diagnostics["method"] == "AIC"
    variance = refit(data, table.index[-1]).scale
    for label in [*table["weight"].nlargest(100).index, *table.sample(100, random_state=0).index]:
        fit = refit(data, label)
        value = fit.aic + 2 if aic else fit.ssr + 2 * variance * len(fit.params)
        assert_allclose(table.loc[label, "criterion"], value, rtol=1e-9)
        assert_allclose(res.candidate_params.loc[label, fit.params.index], fit.params, atol=1e-9)
    assert_allclose(res.params, res.weights @ res.candidate_params, rtol=1e-9)


def same_pooled(data, res):
    each = [loop(frame[data.columns])[0] for frame in res.imputations]
    assert_allclose(res.params, np.mean(each, axis=0), rtol=1e-8)


def same_as_its_frames(data, res):
    each = [average(frame[data.columns], "auto").params for frame in res.imputations]
    assert_allclose(res.params, np.mean(each, axis=0), rtol=1e-6)


def same_spread(data, boot):
    """Resampling by hand gives the same standard errors, within Monte Carlo error."""
    resamples = (data.sample(frac=1, replace=True, random_state=seed) for seed in range(500))
    draws = [average(rows, "jackknife", CARD, candidates="patterns").params for rows in resamples]
    assert_allclose(boot.bse, np.std(draws, axis=0), rtol=0.2)


def same_in_a_fold(data, validation):
    held = validation.folds[0] == 0
    expected = average(data[~held], "auto", CARD).predict(data[held])
    assert_allclose(validation.predictions[held], expected, rtol=1e-8)


def beats_screening(data, res):
    new = simulate(data.shape[1] - 1, 5000)[len(data) :]
    fits = res, average(data, "jackknife", se="buckland")
    ours, screened = (np.mean((new["y"] - own.predict(new)) ** 2) for own in fits)
    assert ours < screened


def same_for_another_seed(data, res):
    assert_allclose(res.model.fit("bic", rng=1).importance, res.importance, atol=0.02)


def near_the_full_data(data, res, text, shape, **options):
    """The slopes are within two errors of the model with all terms, before the gaps."""
    full = scattered(shape[0], 0.0, *shape[2:])
    union = average(full, [1.0], [with_covariates(text, full)], **options)
    slopes = union.params.filter(regex="^x")
    assert ((res.params - slopes) / res.bse).abs().max() < 2


def _interval_when_imputed(missing, rng):
    model = ModelAverage.from_formula(CARD, card(3010), always="educ", missing=missing)
    return model.fit(rng=rng).conf_int().loc["educ"]


def same_as_imputed_fit(_, sensitivity):
    limits = sensitivity.table.loc["impute", ["lower", "upper"]].astype(float)
    assert_allclose(limits, _interval_when_imputed("impute", rng=0))


def same_as_shifted_fit(_, tipping):
    """The curve's last point is a fit with that shift."""
    amount = tipping.table.index[-1]
    missing = Impute(shift={"IQ": Shift(amount, "educ > 12")})
    limits = tipping.table.loc[amount, ["lower", "upper"]]
    assert_allclose(limits, _interval_when_imputed(missing, tipping.rng))


def same_as_statsmodels(_, specifications):
    data = clustered(3000)
    assert len(specifications.table) == 2048
    for terms, estimate in specifications.table["coef"].iloc[::100].items():
        assert_allclose(estimate, smf.ols(f"y ~ {terms}", data).fit().params["x1"])
