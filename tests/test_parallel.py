"""Every joblib backend gives the same draws."""

import joblib
import pytest
from support import MODEL, imputed, simulate

from mamiss import Impute


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_backends(backend):
    missing = Impute(lambda frame, rng: frame.fillna(rng.normal()), m=2)
    res = imputed(MODEL, simulate(gaps=["b"]), missing)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        boot = res.bootstrap(11, rng=0)
    assert boot.draws.equals(res.bootstrap(11, rng=0).draws)
