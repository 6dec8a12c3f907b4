"""The draws do not depend on the backend of joblib."""

import cloudpickle
import joblib
import numpy as np
import pytest
from support import MODEL, fit, imputed, simulate

from mamiss import Impute, parallel


@pytest.mark.parametrize("backend", ["loky", "threading", "sequential"])
@pytest.mark.slow
def test_backends(backend):
    missing = Impute(lambda frame, rng: frame.fillna(rng.normal()), m=2)
    res = imputed(MODEL, simulate(gaps=["b"]), missing)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        boot = res.bootstrap(11, rng=0)
    assert boot.draws.equals(res.bootstrap(11, rng=0).draws)


@pytest.mark.parametrize("missing", ["available", "ipw", "impute", Impute("em", m=2)], ids=str)
def test_workers_are_sent_no_column_that_the_model_does_not_use(missing, monkeypatch):
    sent, dispatch = [], parallel._dispatch

    def spy(task, *rest):
        sent.append(cloudpickle.dumps(task))
        return dispatch(task, *rest)

    monkeypatch.setattr(parallel, "_dispatch", spy)
    data = simulate(gaps="b").assign(name="a name to keep private", secret=np.pi)
    res = fit("y ~ a + b + np.log(v) + center(c)", data, missing=missing, var_weights=data["t"])
    res.bootstrap(2)
    assert sent and not any(b"keep private" in own or b"secret" in own for own in sent)
