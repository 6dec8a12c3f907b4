"""The validation of ordinal and multinomial models."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score
from support import MODEL, fit, graded

from mamiss import compare

LEVELS = ["low", "medium", "high"]
both = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


@both
def test_held_out_scores_are_those_of_scikit_learn(family):
    data = graded(12, "b")
    found = fit(MODEL, data, family=family).validate(3)
    y, predicted = data["y"].cat.codes, found.predictions[LEVELS].to_numpy()
    assert_allclose(found.scores["deviance"], 2 * log_loss(y, predicted))
    briers = [brier_score_loss(y == k, predicted[:, k]) for k in range(3)]
    assert_allclose(found.scores["brier"], sum(briers))
    if family == "multinomial":
        assert_allclose(found.scores["auc"], roc_auc_score(y, predicted, multi_class="ovr"))
        eta = np.log(predicted)

        def loss(p):
            return log_loss(y, softmax(p[0] * eta + [0, *p[1:]], axis=1))
    else:
        rank, eta = predicted @ [0, 1, 2], sm.families.links.Logit()(predicted.cumsum(1)[:, :2])
        ahead = np.subtract.outer(rank, rank)[np.subtract.outer(*[y.to_numpy()] * 2) > 0]
        assert_allclose(found.scores["concordance"], np.mean(ahead > 0))

        def loss(p):
            return log_loss(y, np.diff(expit(p[0] * eta + p[1:]), prepend=0, append=1))

    assert_allclose(found.scores["calibration_slope"], minimize(loss, [1, 0, 0]).x[0], atol=1e-3)


def test_validations_are_compared_by_the_names_of_their_levels():
    data = graded(12)
    ordered = fit([MODEL], data, family="ordinal").validate(2)
    other = fit([MODEL], data.astype({"y": str}), family="multinomial").validate(2)
    assert "Deviance, less the best" in compare([ordered, other]).as_text()
