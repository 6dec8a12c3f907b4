"""What an outside imputer sees, and the checks on what it returns."""

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import MODEL, assert_same, imputed, simulate

from mamiss import Impute, MamissError, MamissWarning


def drawing(**options):
    return IterativeImputer(sample_posterior=True, max_iter=2, **options)


@pytest.mark.parametrize(
    "imputer",
    [
        make_pipeline(StandardScaler(), drawing()),
        make_column_transformer((drawing(), [1, 3]), remainder="passthrough"),
        lambda frame: (frame - frame.mean()).fillna(0),
        lambda frame: frame.fillna(0).sort_values("a", ignore_index=True),
        lambda frame: frame.fillna(0).to_numpy()[:, ::-1],
    ],
)
def test_changed_or_moved_cells_are_refused(imputer):
    with pytest.raises(MamissError, match="changed observed values of 'a'"):
        imputed(MODEL, simulate(gaps=["b"]), Impute(imputer, m=2))


def test_bounds_hold_on_the_users_scale():
    data = simulate().assign(x=lambda d: np.exp(d["a"] / 2 - 2), sex=[1, 2] * 75)
    data.loc[::3, ["x", "sex"]] = np.nan
    missing = Impute(drawing(min_value=[0.02, 1, -np.inf], max_value=[0.2, 2, np.inf]), m=2)
    filled = imputed("y ~ np.log(x) + sex", data, missing).imputations[0][::3]
    assert filled["x"].between(0.02, 0.2).all()
    assert set(filled["sex"]) == {1, 2}


def test_a_fitted_imputer_is_cloned():
    data = simulate(gaps=["b"])
    used = drawing(random_state=0).fit(data[["a", "b"]])
    assert_same(*(imputed(MODEL, data, Impute(own, m=3)) for own in (used, drawing())))
    assert used.n_features_in_ == 2


def test_an_imputer_that_only_jitters_is_pointed_out():
    missing = Impute(IterativeImputer(imputation_order="random", tol=0.1), m=3)
    with pytest.warns(MamissWarning, match="sample_posterior=True"):
        imputed(MODEL, simulate(gaps=["b", "c"]), missing)
